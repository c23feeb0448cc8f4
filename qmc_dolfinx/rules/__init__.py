"""Weights, lattice constructions and point sets. NumPy and SciPy only."""
