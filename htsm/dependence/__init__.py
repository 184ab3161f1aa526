"""The parts of X = R g(Z) + nugget."""
