"""The fit by simulation: a posterior learnt from records simulated like the real one."""
