"""Readers, checks and preparation of station networks."""
