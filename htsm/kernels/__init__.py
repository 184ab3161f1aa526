"""Markov kernels, their adaptation and their starting values."""
