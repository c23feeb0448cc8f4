"""Measurements: a map of the lattice's points towards the posterior, and its weights."""
