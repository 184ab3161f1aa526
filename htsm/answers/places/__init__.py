"""Margins, return levels and fields, at stations and between them."""
