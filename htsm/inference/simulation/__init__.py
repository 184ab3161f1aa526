"""The fit by simulation: the parameters whose simulated records match the real one's extremes."""
