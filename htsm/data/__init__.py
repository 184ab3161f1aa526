"""The network of stations, and its preparation. It never loads JAX."""
