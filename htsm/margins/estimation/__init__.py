"""The margin-only fit, and its errors."""
