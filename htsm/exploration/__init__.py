"""Choosing thresholds and margins before a fit."""
