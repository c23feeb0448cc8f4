"""The finite element model: UFL forms, assembly and PETSc solves."""
