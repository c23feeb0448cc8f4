"""What is solved: the equation, its boundary conditions and its functionals."""
