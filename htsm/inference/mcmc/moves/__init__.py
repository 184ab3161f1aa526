"""The moves from which kernels are made."""
