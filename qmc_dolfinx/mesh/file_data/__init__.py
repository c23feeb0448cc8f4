"""Arrays in files as functions of space: on cells, on rasters, and at scattered points."""
