"""The law of X at one site, and at two."""
