"""Code that is compiled at run time and cached: forms, pointwise kernels and C routines."""
