"""The typical samples' flow and diffusion at some facets."""

from dataclasses import dataclass

import numpy as np

from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.layout import centre_of
from qmc_dolfinx.support.arrays import Floats, Integers


@dataclass(frozen=True)
class FacetFlows:
    """Arrays are (points, facets, samples), with a point near each of a facet's vertices."""

    leaving: Floats  # b·n
    speeds: Floats  # there, or if that is more at the cell's centre
    diffusivity: Floats  # across the facet
    heights: Floats  # (facets,), of the cells

    @classmethod
    def of(
        cls, parts: Discretisation, terms: int, cells: Integers, opposite: Integers
    ) -> "FacetFlows":
        """The facets of these cells that are opposite to these of their vertices."""
        dimension, columns = parts.domain.dimension, np.arange(len(cells))
        inward = parts.domain.gradients(cells)[columns, opposite]
        heights = 1 / np.linalg.norm(inward, axis=1)
        normals = -(inward * heights[:, None]).T
        points = np.vstack(
            [*on_sides(0.9 * np.eye(dimension) + 0.1 / dimension), centre_of(dimension)]
        )
        medium, (draw, flows) = parts.flows.medium(points, cells=cells), parts.flows.typical(terms)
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
    """Barycentric points of a facet, on the reference cell's facet opposite to each vertex."""
    return [np.insert(shares, i, 0.0, axis=1)[:, 1:] for i in range(shares.shape[1] + 1)]
