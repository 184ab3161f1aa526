"""Thresholds, site-wise margins and the censored data that models see."""
