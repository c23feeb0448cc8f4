"""Predicts the widths of the boundary layers from the flow and the diffusion, without a solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.facet_flows import FacetFlows
from qmc_dolfinx.fem.flows.medium import centre_of
from qmc_dolfinx.physics.stages import uptake
from qmc_dolfinx.space.coefficients.sampled import InCells, evaluated
from qmc_dolfinx.space.expressions.formula import Values


@dataclass(frozen=True)
class Layers:
    """Boundary layers that are too thin for their cells. Each array has an entry for each facet.

    A facet inside the mesh has one for each side. Indexing selects entries.
    """

    facets: Integers
    cells: Integers
    widths: Floats  # the least in any typical flow
    is_outflow: np.ndarray  # whether the flow always makes it by leaving
    is_weak: np.ndarray  # whether the flux is 0 there, so that only ∇u has a layer

    def __getitem__(self, chosen: Any) -> "Layers":
        return Layers(*(values[chosen] for values in vars(self).values()))


def unresolved_layers(discrete: Discretisation, terms: int) -> Layers:
    """Return the layers that the cells at the boundary do not resolve.

    The width δ solves ε/δ² = b·n/δ + |b|/L + c, for the domain's size L. So it is ε/(b·n) at an
    outflow, √(εL/|b|) along the flow, √(ε/c) under a reaction, and large at an inflow.
    """
    domain = discrete.domain
    walls, cells, opposite = domain.sides(np.sort(discrete.conditions.facets))
    flows = FacetFlows.of(discrete, terms, cells, opposite)
    rate = flows.speeds / domain.length
    leaving = flows.leaving
    epsilon = flows.diffusivity
    for at_centres in discrete.uptakes(cells):
        rate += np.abs(at_centres.at(discrete.flow.typical(terms)[0].values))
    rate += storage_rate(discrete, discrete.flow.typical(terms)[0].values, cells)
    steepness = (leaving + np.sqrt(leaving**2 + 4 * epsilon * rate)) / (2 * epsilon)
    widths = 1 / np.maximum(steepness.max(axis=(0, 2)), 1e-300)

    is_weak = np.zeros(len(cells), dtype=bool)
    for facets, condition in discrete.conditions.natural:
        is_weak[np.isin(walls, facets)] = condition.is_closed
    # Then the outflow makes nearly all of the steepness, and the uptake next to none.
    is_outflow = (leaving > 0.9 * epsilon * steepness).all(axis=(0, 2))
    layers = Layers(walls, cells, widths, is_outflow, is_weak)
    return layers[flows.heights > 2 * discrete.scheme.degree * widths]


def storage_rate(
    discrete: Discretisation, parameters: Values, cells: Integers | None = None
) -> Floats | float:
    """Return R/t at the cells' centres, for the earliest time t that is asked for; 0 if steady.

    Up to that time, the storage term keeps a layer as thin as a reaction of this rate would.
    """
    times = [f.time for f in discrete.problem.functionals if isinstance(f.time, float) and f.time]
    rate = 1 / min([discrete.on_mesh.clock.end, *times])
    places = InCells(centre_of(discrete.domain.dimension), cells)
    stored = [term.coefficient for term in discrete.stage.storage if term.integrand is uptake]
    factors = [evaluated(discrete.lagrange, each.components[0], places) for each in stored]
    return sum(rate * factor.at(parameters) for factor in factors)


def lie_in(discrete: Discretisation, weights: sparse.csr_array, cells: Integers) -> np.ndarray:
    """Say for each row of weights on the nodes whether most of its weight lies in these cells."""
    inside = np.zeros(weights.shape[1])
    inside[discrete.lagrange.space.dofmap.list[cells]] = 1.0
    return np.asarray(abs(weights) @ (inside - 0.5) > 0)
