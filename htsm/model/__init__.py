"""Model functions, the density that they define, and the simulator."""
