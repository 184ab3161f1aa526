"""Losses to a portfolio."""
