"""Stochastic event sets, and their files."""
