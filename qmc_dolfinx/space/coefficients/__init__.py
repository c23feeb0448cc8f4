"""The user's coefficients and selections on a mesh: values, projections and bounds."""
