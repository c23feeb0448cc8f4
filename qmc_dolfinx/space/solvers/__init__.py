"""Linear algebra: PETSc's sparse solvers, batches of small dense systems, and POD."""
