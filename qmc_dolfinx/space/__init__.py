"""Functions of space: users' expressions, their values on a mesh, and the linear solvers."""
