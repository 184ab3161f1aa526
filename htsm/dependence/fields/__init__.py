"""The Gaussian field Z, exact or by Vecchia's approximation."""
