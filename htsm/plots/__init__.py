"""Figures of the data, the answers and the checks."""
