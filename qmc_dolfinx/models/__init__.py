"""Maps from parameters (n, s) to values (n, q)."""
