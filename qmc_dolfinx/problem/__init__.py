"""What is solved: the equation, its mesh, the random field and the functionals."""
