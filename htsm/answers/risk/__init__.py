"""Extremes at many places at once."""
