"""The observation primitive, its latent coordinates and the built-in models."""
