"""How often to halve each cell, so that the error falls severalfold for few new cells."""

import numpy as np

from qmc_dolfinx.mesh.triangulation import Triangulation, heights
from qmc_dolfinx.support.arrays import Floats, Integers

_GAIN = 5.0  # aimed at from one level to the next
_LEAST_GROWTH, MOST_GROWTH = 1.25, 3.0
_MOST_HALVINGS = 3  # of a cell's size
_FINEST = 2.0**-42  # of the domain's size; below it the coordinates' rounding would show


def bisections(
    mesh: Triangulation, at_vertices: Floats, degree: int, *, is_stalled: bool
) -> Integers:
    """Enough to bring the parts of the error down to a common size.

    While the error `is_stalled`, something is far from resolved, and theory promises too much.
    """
    dimension, corners = mesh.dimension, mesh.corners
    parts = (at_vertices / np.bincount(mesh.cells.ravel()))[mesh.cells].sum(axis=1)
    parts = np.maximum(parts, 1e-300) * (heights(corners) > _FINEST * np.abs(mesh.vertices).max())
    order = (degree + 1) / dimension  # a bisection lowers a cell's error by about 2^order
    with np.errstate(divide="ignore"):
        excess = np.log2(parts / parts.max()) / (1 + order)
    for depth in np.arange(0.05, 100, 0.05):
        times = np.ceil(excess + depth).clip(0, _MOST_HALVINGS * dimension)
        growth, left = np.mean(2**times), parts @ 2 ** (-order * times) / parts.sum()
        if growth >= (MOST_GROWTH - 1 if is_stalled or left > 1 / _GAIN else _LEAST_GROWTH):
            break
    return times.astype(int)
