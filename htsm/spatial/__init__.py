"""Distances, correlation functions and Gaussian fields."""
