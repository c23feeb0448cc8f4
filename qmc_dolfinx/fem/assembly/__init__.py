"""A sample's linear system, as a linear function of a vector of affine coefficients."""
