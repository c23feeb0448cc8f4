"""The boundary layers that the flow can make, found without a solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.support.arrays import Floats, Integers


@dataclass(frozen=True)
class Layers:
    """An entry for each side of a wall whose layer is too thin for its cell."""

    facets: Integers
    cells: Integers
    widths: Floats  # the least in any typical flow
    is_outflow: np.ndarray  # whether the flow always makes it by leaving
    is_weak: np.ndarray  # with no flux there, only the gradient of u has a layer

    def __getitem__(self, chosen: Any) -> "Layers":
        return Layers(*(values[chosen] for values in vars(self).values()))


def unresolved_layers(parts: Discretisation, terms: int) -> Layers:
    """The width δ solves ε/δ² = b·n/δ + |b|/L + c: it is ε/b·n at an outflow, √(εL/|b|) along
    the flow, √(ε/c) under a reaction, and large at an inflow.
    """
    domain, problem, dimension = parts.domain, parts.problem, parts.domain.dimension
    conditions = parts.conditions
    walls = np.concatenate([conditions.fixed_facets, *(each for each, _ in conditions.fluxes)])
    walls, cells, opposite = domain.sides(np.sort(walls))
    inward = domain.gradients(cells)[np.arange(len(cells)), opposite]
    heights = 1 / np.linalg.norm(inward, axis=1)

    # For each facet of the reference cell, a point near each of its vertices, and the centre
    near = 0.9 * np.eye(dimension) + 0.1 / dimension
    shares = [np.insert(near, i, 0.0, axis=1) for i in range(dimension + 1)]
    points = np.vstack([*shares, np.full(dimension + 1, 1 / (dimension + 1))])[:, 1:]
    velocity = parts.velocity_at(points.copy()).in_cells(cells)
    with np.errstate(all="ignore"):
        b = np.nan_to_num(velocity.at(parts.typical_flows(terms).T), posinf=0.0, neginf=0.0)
    own = b[:, opposite * dimension + np.arange(dimension)[:, None], np.arange(len(cells))]
    leaving = -np.einsum("ci,ipcn->pcn", inward * heights[:, None], own)
    speeds = np.maximum(np.linalg.norm(own, axis=0), np.linalg.norm(b[:, -1], axis=0))
    rate = speeds / domain.length
    if problem.reaction is not None:
        centre = parts.target.in_cells(parts.target.to_ufl(problem.reaction), points[-1:].copy())
        rate += np.abs(centre.ravel()[cells, None])
    steepness = (leaving + np.sqrt(leaving**2 + 4 * problem.epsilon * rate)) / (2 * problem.epsilon)
    widths = 1 / np.maximum(steepness.max(axis=(0, 2)), 1e-300)

    is_weak = np.zeros(len(cells), dtype=bool)
    for facets, flux in parts.conditions.fluxes:
        is_weak[np.isin(walls, facets)] = str(flux) == "0"
    is_outflow = (leaving > 0.9 * problem.epsilon * steepness).all(axis=(0, 2))
    layers = Layers(walls, cells, widths, is_outflow, is_weak)
    return layers[heights > 2 * parts.grid.degree * widths]


def lie_in(parts: Discretisation, weights: sparse.csr_array, cells: Integers) -> np.ndarray:
    """Which rows have most of their weight on the nodes of these cells."""
    inside = np.zeros(weights.shape[1])
    inside[parts.target.space.dofmap.list[cells]] = 1.0
    return np.asarray(abs(weights) @ (inside - 0.5) > 0)
