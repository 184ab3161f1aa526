"""The latent variables of an observed replicate, given the parameters."""
