"""The posterior density of the latent variables, in the coordinates that samplers move."""
