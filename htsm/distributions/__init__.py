"""Margins, mixtures and their quantiles."""
