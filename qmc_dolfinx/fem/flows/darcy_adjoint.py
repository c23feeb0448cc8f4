"""The slopes of functionals of a Darcy flow by the logarithm a of its conductivity.

Darcy's problem is symmetric. So a functional's adjoint is another flow w through the same ground,
with the factors that the sample already has. Its slope by a at a point is the friction between the
two flows there: the resistance times q · w.
"""

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.flows.darcy_solver import DarcySolver, Seepage


def slopes_by_field(
    solver: DarcySolver, flow: Seepage, on_heads: Floats | None, on_fluxes: Floats | None
) -> Floats:
    """Return the slopes (m, points · cells) of m functionals, for the flow that was solved last.

    A functional has the weights `on_heads`, (m, unknowns), or else `on_fluxes`, (m, cells, nodes ·
    d).
    """
    resistance = flow.resistance
    gradient = solver.at_points(flow.fluxes) * resistance.at_points.T[..., None]
    if resistance.along_axes is not None:
        gradient *= resistance.along_axes
    gradient *= solver.point_volumes[..., None]
    basis = solver.element.basix_element.tabulate(0, solver.points)[0, :, :, 0]
    # The friction at each point of a cell is linear in the cell's own part of w.
    frictions = (basis[..., None] * gradient[:, :, None]).reshape(*gradient.shape[:2], -1)
    slopes = frictions @ solver.adjoint_fluxes(resistance, on_heads, on_fluxes)
    return np.asarray(slopes.T.reshape(slopes.shape[2], -1))
