"""Transport in time: one factorisation and a small Krylov space give a sample's whole history."""
