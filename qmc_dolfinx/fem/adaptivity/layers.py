"""The boundary layers that the flow can make, found without a solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.sampled import in_cells
from qmc_dolfinx.fem.discretisation import Discretisation
from qmc_dolfinx.fem.facet_flows import FacetFlows
from qmc_dolfinx.fem.layout import centre_of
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
    domain, reaction = parts.domain, parts.problem.reaction
    walls, cells, opposite = domain.sides(np.sort(parts.conditions.facets))
    flows = FacetFlows.of(parts, terms, cells, opposite)
    rate, leaving, epsilon = flows.speeds / domain.length, flows.leaving, flows.diffusivity
    if reaction is not None:
        at_centres = in_cells(parts.target, reaction, centre_of(domain.dimension), cells)
        rate += np.abs(at_centres.at(parts.flows.typical(terms)[0].values))
    steepness = (leaving + np.sqrt(leaving**2 + 4 * epsilon * rate)) / (2 * epsilon)
    widths = 1 / np.maximum(steepness.max(axis=(0, 2)), 1e-300)

    is_weak = np.zeros(len(cells), dtype=bool)
    for facets, given in parts.conditions.natural:
        is_weak[np.isin(walls, facets)] = str(given.flux) == "0"
    is_outflow = (leaving > 0.9 * epsilon * steepness).all(axis=(0, 2))
    layers = Layers(walls, cells, widths, is_outflow, is_weak)
    return layers[flows.heights > 2 * parts.grid.degree * widths]


def lie_in(parts: Discretisation, weights: sparse.csr_array, cells: Integers) -> np.ndarray:
    """Which rows have most of their weight on the nodes of these cells."""
    inside = np.zeros(weights.shape[1])
    inside[parts.target.space.dofmap.list[cells]] = 1.0
    return np.asarray(abs(weights) @ (inside - 0.5) > 0)
