"""The quantities of interest, as functions of the nodal values of a solution."""
