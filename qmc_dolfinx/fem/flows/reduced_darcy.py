"""The Darcy flow of a reduced model, which needs no solve on the mesh.

Of all fluxes without divergence, Darcy's has the least friction, ∫ |q|²/conductivity, for the given
heads. So the reduced flux is the combination of some stored fluxes with the least friction. It
conserves mass, as each of them does. A given inflow is enforced by a penalty. The resistance,
1/conductivity, is fitted by its principal components from its values at a few places.

Limits keep it from flows with a thickness, an anisotropy, wells or recharge, and from functionals
of the head.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.flows.base import FlowUnknowns
from qmc_dolfinx.fem.flows.darcy_facets import FacetData, boundary_data
from qmc_dolfinx.fem.flows.darcy_solver import DarcySolver
from qmc_dolfinx.fem.flows.exponential import Exponential
from qmc_dolfinx.problem.random_inputs import Draw
from qmc_dolfinx.space.compiled.native import LANES
from qmc_dolfinx.space.solvers.pod import normalised, principal_directions
from qmc_dolfinx.space.solvers.small_solves import solve_small

# The most stored fluxes, components of the resistance, and places at which it is evaluated. Larger
# numbers make a reduced sample dearer than the corrections that they save;
# benchmarks/sensitivity.py shows the balance.
_MOST_FLOWS = 64
_MOST_RESISTANCES = 128
_PLACES = 1024
# The penalty's weight against the friction. Near 1/√rounding, it costs as many digits as it gains.
_PENALTY = 1e7


@dataclass(frozen=True)
class FlowReduction:
    """The arrays of a reduced flow with n fluxes and m components of the resistance.

    Results store it under these names, so their meanings are part of the format.
    """

    basis: Floats  # (size, n)
    places: Integers  # at which the resistance is looked at
    mixing: Floats  # (m, places): from there to its leading components
    frictions: Floats  # (n, n, m)
    outflows: Floats  # (unknowns of the facets that are not closed, n)
    unknowns: Integers  # the facets' unknowns that the rows of `outflows` belong to
    penalty: Floats  # (n, n)
    weight: float  # of the penalty


def reduce_flow(
    solver: DarcySolver, conductivity: Exponential, snapshots: Floats, draw: Draw
) -> FlowReduction:
    """Return the reduction from solved fluxes (samples, size).

    The samples in `draw` are not solved, and only show how the resistance varies.
    """
    basis = principal_directions(normalised(snapshots), _MOST_FLOWS).T.copy()
    fields = principal_directions(normalised(1 / conductivity.at(draw).T), _MOST_RESISTANCES)
    # The best places for interpolation, and random ones that steady the fit
    best = linalg.qr(fields, mode="r", pivoting=True)[1][: len(fields)]
    places = np.union1d(best, np.random.default_rng(0).permutation(fields.shape[1])[:_PLACES])
    local = basis.reshape(*solver.shape[:2], -1)
    frictions = np.stack(
        [basis.T @ (solver.friction(r) @ local).reshape(basis.shape) for r in fields], axis=-1
    )
    outflows = solver.outflows(basis)
    is_inflow = np.zeros(len(solver.is_free), dtype=bool)
    for data in solver.inflows:
        is_inflow |= (np.diff(data.to_unknowns.indptr) > 0) & solver.is_free
    penalty = outflows[is_inflow].T @ outflows[is_inflow]
    friction = np.trace(np.abs(frictions[..., 0]))
    weight = _PENALTY * friction / (np.trace(penalty) + 1e-300) if is_inflow.any() else 0.0
    unknowns = np.flatnonzero(is_inflow | ~solver.is_free)
    mixing = np.linalg.pinv(fields[:, places].T)
    return FlowReduction(
        basis, places, mixing, frictions, outflows[unknowns], unknowns, penalty, float(weight)
    )


@dataclass(frozen=True)
class ReducedFluxes(FlowUnknowns):
    """Gives q by one small dense solve for each sample."""

    reduction: FlowReduction
    conductivity: Exponential
    heads: list[FacetData]
    inflows: list[FacetData]

    @classmethod
    def of(
        cls, solver: DarcySolver, conductivity: Exponential, reduction: FlowReduction
    ) -> "ReducedFluxes":
        def projected(data: FacetData) -> FacetData:
            rows = reduction.outflows.T @ data.to_unknowns[reduction.unknowns]
            return replace(data, to_unknowns=rows)

        heads, inflows = (list(map(projected, each)) for each in (solver.heads, solver.inflows))
        return cls(reduction, conductivity.take(reduction.places), heads, inflows)

    @property
    def size(self) -> int:
        return len(self.reduction.basis)

    @property
    def cost(self) -> float:  # type: ignore[override]
        """The nominal seconds of one sample."""
        n, _, m = self.reduction.frictions.shape
        return 5e-11 * (
            n * n * (m + n) + self.conductivity.size * (m + 60 + len(self.conductivity.modes))
        )

    def at(self, draw: Draw) -> Floats:
        own = self.reduction
        n = self.reduction.basis.shape[1]
        count = len(draw)
        # `solve_small` takes whole lanes, and the results of the padding are dropped. That their
        # number is odd changes no result.
        theta = np.zeros((len(own.mixing) + 1, (-(-count // LANES) | 1) * LANES))
        with np.errstate(all="ignore"):  # the reduced model clips a value that is not finite
            theta[:-1, :count] = own.mixing @ (1 / self.conductivity.at(draw))
            # The penalty scales with the sample's friction, whose strongest component is the first.
            theta[-1] = own.weight * np.abs(theta[0])
            heads, inflows = boundary_data(self.heads, self.inflows, draw.values, n)
            systems = (self._operators @ theta).reshape(n, n + 1, -1)
            # The load is the work of the heads against the outflows, and the penalty on the
            # outflows plus the given inflows, which count inwards.
            systems[:, n, :count] = -heads - theta[-1, :count] * inflows
            return own.basis @ solve_small(systems)[:, :count]

    @cached_property
    def _operators(self) -> Floats:
        """The frictions and then the penalty, (n (n + 1), m + 1), with room for the load."""
        both = np.dstack([self.reduction.frictions, self.reduction.penalty])
        return np.pad(both, ((0, 0), (0, 1), (0, 0))).reshape(-1, both.shape[2])

    def take(self, places: Integers) -> Self:
        return replace(self, reduction=replace(self.reduction, basis=self.reduction.basis[places]))
