"""Lattice rules and other point sets; NumPy and SciPy only."""
