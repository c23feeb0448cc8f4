"""Decides how often to bisect each cell, so that the error falls severalfold for few new cells.

The best mesh spreads the error evenly over its cells. So a common target is lowered step by step,
and every cell is bisected until theory puts its error below that target.
"""

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.adaptivity import tuning
from qmc_dolfinx.mesh.triangulation import Triangulation, heights

_FINEST = 2.0**-42  # of the domain's size; below it the coordinates' rounding would show


def bisections(
    mesh: Triangulation, at_vertices: Floats, degree: int, *, is_stalled: bool
) -> Integers:
    """Return the number of bisections for each cell, from the error's parts at the vertices.

    While the error `is_stalled`, something is far from resolved and theory promises too much. Then
    the mesh grows by the most that is allowed.
    """
    dimension = mesh.dimension
    corners = mesh.corners
    errors = (at_vertices / np.bincount(mesh.cells.ravel()))[mesh.cells].sum(axis=1)
    errors = np.maximum(errors, 1e-300) * (heights(corners) > _FINEST * np.abs(mesh.vertices).max())
    order = (degree + 1) / dimension  # a bisection lowers a cell's error by about 2^order
    with np.errstate(divide="ignore"):
        excess = np.log2(errors / errors.max()) / (1 + order)
    # The target is `depth` bisections below the error of the worst cell.
    for depth in np.arange(0.05, 100, 0.05):
        times = np.ceil(excess + depth).clip(0, tuning.MOST_HALVINGS * dimension)
        growth = np.mean(2**times)
        left = errors @ 2 ** (-order * times) / errors.sum()
        needs_more = is_stalled or left > 1 / tuning.GAIN
        # Keeping the mesh conforming adds about as many cells as there were.
        if growth >= (tuning.MOST_GROWTH - 1 if needs_more else tuning.LEAST_GROWTH):
            break
    return times.astype(int)
