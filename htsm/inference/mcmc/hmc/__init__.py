"""The parts of the Hamiltonian transition."""
