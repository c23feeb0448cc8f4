"""The Darcy flow of a reduced model: the combination of stored flows with the least friction.

Each stored flow is divergence-free, and so is any combination. An inflow is kept by a penalty.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from qmc_dolfinx.expressions.native import LANES
from qmc_dolfinx.fem.darcy import DarcyFlow, FacetData, boundary_data
from qmc_dolfinx.fem.exponential import Exponential
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.reduced.pod import normalised, principal_directions
from qmc_dolfinx.reduced.small_solves import solve_small
from qmc_dolfinx.support.arrays import Floats, Integers

_MOST_FLOWS, _MOST_RESISTANCES, _PLACES = 64, 128, 1024
_PENALTY = 1e7  # against the friction


@dataclass(frozen=True)
class FlowReduction:
    basis: Floats  # (size, n)
    places: Integers  # at which the resistance is looked at
    mixing: Floats  # (m, places): from there to its leading components
    frictions: Floats  # (n, n, m)
    outflows: Floats  # (unknowns of the facets that are not closed, n)
    unknowns: Integers  # those
    penalty: Floats  # (n, n)
    weight: float  # of the penalty


def reduce_flow(flow: DarcyFlow, snapshots: Floats, draw: Draw) -> FlowReduction:
    """From flows (samples, size); the draw only shows how the resistance varies."""
    solver = flow.solver
    basis = principal_directions(normalised(snapshots), _MOST_FLOWS).T.copy()
    fields = principal_directions(normalised(1 / flow.conductivity.at(draw).T), _MOST_RESISTANCES)
    # The best places for interpolation, and random ones that steady the fit
    best = linalg.qr(fields, mode="r", pivoting=True)[1][: len(fields)]
    places = np.union1d(best, np.random.default_rng(0).permutation(fields.shape[1])[:_PLACES])
    local = basis.reshape(*solver.shape[:2], -1)
    frictions = np.stack(
        [basis.T @ (solver.friction(r) @ local).reshape(basis.shape) for r in fields], axis=-1
    )
    outflows, is_inflow = solver.outflows(basis), np.zeros(len(solver.is_free), dtype=bool)
    for data in solver.inflows:
        is_inflow |= (np.diff(data.to_unknowns.indptr) > 0) & solver.is_free
    penalty = outflows[is_inflow].T @ outflows[is_inflow]
    weight = (
        _PENALTY
        * np.trace(np.abs(frictions[..., 0]))
        / (np.trace(penalty) + 1e-300)
        * is_inflow.any()
    )
    unknowns = np.flatnonzero(is_inflow | ~solver.is_free)
    mixing = np.linalg.pinv(fields[:, places].T)
    return FlowReduction(
        basis, places, mixing, frictions, outflows[unknowns], unknowns, penalty, float(weight)
    )


@dataclass(frozen=True)
class ReducedFlow:
    reduction: FlowReduction
    conductivity: Exponential
    heads: list[FacetData]
    inflows: list[FacetData]

    @classmethod
    def of(cls, flow: DarcyFlow, reduction: FlowReduction) -> "ReducedFlow":
        def projected(data: FacetData) -> FacetData:
            rows = reduction.outflows.T @ data.to_unknowns[reduction.unknowns]
            return replace(data, to_unknowns=rows)

        heads, inflows = (
            list(map(projected, each)) for each in (flow.solver.heads, flow.solver.inflows)
        )
        return cls(reduction, flow.conductivity.take(reduction.places), heads, inflows)

    @property
    def size(self) -> int:
        return len(self.reduction.basis)

    @property
    def cost(self) -> float:
        """Nominal seconds a sample."""
        n, _, m = self.reduction.frictions.shape
        return 5e-11 * (
            n * n * (m + n) + self.conductivity.size * (m + 60 + len(self.conductivity.modes))
        )

    def at(self, draw: Draw) -> Floats:
        own, n, count = self.reduction, self.reduction.basis.shape[1], len(draw)
        theta = np.zeros((len(own.mixing) + 1, (-(-count // LANES) | 1) * LANES))
        with np.errstate(all="ignore"):  # a value that is not finite gets the model's limits
            theta[:-1, :count] = own.mixing @ (1 / self.conductivity.at(draw))
            theta[-1] = own.weight * np.abs(theta[0])
            heads, inflows = boundary_data(self.heads, self.inflows, draw.values, n)
            systems = (self._operators @ theta).reshape(n, n + 1, -1)
            systems[:, n, :count] = -heads - theta[-1, :count] * inflows
            return own.basis @ solve_small(systems)[:, :count]

    @cached_property
    def _operators(self) -> Floats:
        """With the penalty as one more friction, and room for the right-hand side."""
        both = np.dstack([self.reduction.frictions, self.reduction.penalty])
        return np.pad(both, ((0, 0), (0, 1), (0, 0))).reshape(-1, both.shape[2])

    def take(self, places: Integers) -> Self:
        return replace(self, reduction=replace(self.reduction, basis=self.reduction.basis[places]))
