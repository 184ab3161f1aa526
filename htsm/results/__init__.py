"""A fit, its posterior draws, and all that is saved or loaded."""
