"""The seam: maps from parameters (n, s) to values (n, q), and hierarchies of them."""
