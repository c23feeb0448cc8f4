"""The weak forms in UFL, which are the only definition of the discretisation."""
