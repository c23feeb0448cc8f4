"""The velocity and the diffusivity at boundary facets, in a few typical samples.

They show without a solve where the flow enters, and how thin the boundary layers can be.
"""

from dataclasses import dataclass

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.flows.medium import centre_of


@dataclass(frozen=True)
class FacetFlows:
    """The arrays are (points, facets, samples), with a point near each of a facet's vertices."""

    leaving: Floats  # b·n, with the outward normal n
    speeds: Floats  # |b| there, or at the cell's centre if that is more
    diffusivity: Floats  # across the facet
    heights: Floats  # (facets,): the height of each facet's cell

    @classmethod
    def of(
        cls, discrete: Discretisation, terms: int, cells: Integers, opposite: Integers
    ) -> "FacetFlows":
        """Return the flows at some facets, each given by its cell and the opposite local vertex."""
        dimension = discrete.domain.dimension
        columns = np.arange(len(cells))
        inward = discrete.domain.gradients(cells)[columns, opposite]
        heights = 1 / np.linalg.norm(inward, axis=1)
        normals = -(inward * heights[:, None]).T
        points = np.vstack(
            [*on_sides(0.9 * np.eye(dimension) + 0.1 / dimension), centre_of(dimension)]
        )
        medium = discrete.flow.medium(points, cells=cells)
        draw, flows = discrete.flow.typical(terms)
        shape = len(points), len(cells), len(draw)
        with np.errstate(all="ignore"):
            found = [np.broadcast_to(part, shape) for part in medium.velocity(flows, draw.values)]
            b = np.nan_to_num(found, posinf=0.0, neginf=0.0)
            across = np.broadcast_to(medium.diffusivity_along(normals, list(b), draw.values), shape)
        own = opposite * dimension + np.arange(dimension)[:, None], columns
        speeds = np.linalg.norm(b, axis=0)
        leaving = np.einsum("ic,ipcn->pcn", normals, b[:, *own])
        return cls(leaving, np.maximum(speeds[own], speeds[-1]), across[own], heights)


def on_sides(shares: Floats) -> list[Floats]:
    """Return a facet's barycentric points on each side of the reference cell in turn.

    Side i is opposite to vertex i, and its points have the shape (points, d).
    """
    return [np.insert(shares, i, 0.0, axis=1)[:, 1:] for i in range(shares.shape[1] + 1)]
