"""The reduced model: a few features of the flow, a small dense system, nothing of the mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmc_dolfinx.expressions.native import LANES
from qmc_dolfinx.fem.darcy import DarcyFlow
from qmc_dolfinx.fem.features import Features
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.lattice.weights import Weights
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.reduced.darcy import FlowReduction, ReducedFlow
from qmc_dolfinx.reduced.small_solves import solve_small
from qmc_dolfinx.support.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.support.events import Event


@dataclass(frozen=True)
class Reduction:
    """With θ = (1, mixing · (chosen features − centre)), solve Σ θ_m operators[..., m].

    Vectors and features are ordered by importance, so each leading part is a reduction too.
    """

    features: Integers  # (m,)
    centre: Floats  # (m,)
    mixing: Floats  # (m, m), lower triangular
    operators: Floats  # (n, n + 1, m + 1); the last column is the right-hand side
    outputs: Floats  # (q, n)
    offset: Floats  # (q,): the share of the Dirichlet values
    limits: Floats  # (2, q): far outside all values seen in training
    # (functionals, n + 1, m + 1): like rows of the operators, whose residuals add to the values
    fluxes: Floats | None = None
    darcy: dict[str, Any] | None = None  # the arrays of a FlowReduction

    def truncated(self, vectors: int, features: int) -> "Reduction":
        columns = [*range(vectors), len(self.operators)]
        return replace(
            self,
            features=self.features[:features],
            centre=self.centre[:features],
            mixing=self.mixing[:features, :features].copy(),
            operators=np.ascontiguousarray(self.operators[:vectors, columns, : features + 1]),
            outputs=self.outputs[:, :vectors].copy(),
            fluxes=None if self.fluxes is None else self.fluxes[:, columns, : features + 1].copy(),
        )

    def values(self, coordinates: Floats, theta: Floats, outputs: slice = slice(None)) -> Floats:
        """(q, samples), from the leading coordinates and θ_m of each sample."""
        values = self.outputs[outputs, : len(coordinates)] @ coordinates
        values += self.offset[outputs, None]
        if self.fluxes is not None:
            rows = self.fluxes[..., : len(theta)] @ theta[:, : coordinates.shape[1]]
            products = np.einsum("qns,ns->qs", rows[:, : len(coordinates)], coordinates)
            values[: len(rows)] += rows[:, -1] - products
        return values

    def coefficients(self, chosen: Floats) -> Floats:
        """θ, padded to an odd number of lanes so that its rows do not collide in the cache."""
        count = chosen.shape[1]
        theta = np.zeros((len(self.features) + 1, (-(-count // LANES) | 1) * LANES))
        theta[0] = 1.0
        theta[1:, :count] = self.mixing @ (chosen - self.centre[:, None])
        return theta


def nominal_cost(full: FiniteElementModel, vectors: int, features: int, outputs: int) -> float:
    """Seconds for one reduced sample, point included."""
    size = full.size
    products = (
        features * (size.terms + vectors**2)
        + vectors**3
        + 20 * vectors**2
        + outputs * (2 * vectors + 150)
    )
    flow = features * (size.entries / size.cells) * 4e-9 * size.stabilized
    return 2e-9 * size.terms + 5e-11 * products + flow


def with_reduced_flow(features: Features, darcy: dict[str, Any] | None) -> Features:
    if darcy is None or not isinstance(features.flow, DarcyFlow):
        return features
    return replace(features, flow=ReducedFlow.of(features.flow, FlowReduction(**darcy)))


def features_for(full: FiniteElementModel, reduction: Reduction) -> tuple[Features, Integers]:
    """Just enough of them, and where the reduction's own stand among those."""
    whole = with_reduced_flow(full.discretisation.features(full.terms), reduction.darcy)
    return whole.restricted(reduction.features)


class ReducedModel(Model):
    solves = 0

    def __init__(self, full: FiniteElementModel, reduction: Reduction) -> None:
        self._full, self.reduction = full, reduction
        self.dimension, self.names = full.dimension, full.names
        self.vectors, features = len(reduction.operators), len(reduction.features)
        self.key = f"reduced {fingerprint(reduction.operators, reduction.outputs)}"
        self.cost = nominal_cost(full, self.vectors, features, len(reduction.offset))
        if reduction.darcy:
            self.cost += getattr(self._features[0].flow, "cost", 0.0)

    def evaluate(self, y: Floats) -> Floats:
        reduction, (features, positions) = self.reduction, self._features
        draw = self._full.on_mesh.inputs.draw(y)
        chosen = features.of(draw)[positions]
        theta = reduction.coefficients(chosen)
        n, width, terms = reduction.operators.shape
        systems = (reduction.operators.reshape(-1, terms) @ theta).reshape(n, width, -1)
        values = reduction.values(solve_small(systems)[:, : len(y)], theta)
        # A nearly singular small system would give the correction a tail too heavy to estimate.
        low, high = reduction.limits[..., None]
        np.fmin(np.fmax(values, low, out=values), high, out=values)
        return self._full.discretisation.readout.values(values, draw.values).T

    def build(self) -> None:
        _ = self._features, self._full.discretisation.readout, solve_small(np.ones((1, 2, LANES)))

    def events(self) -> list[Event]:
        return self._full.events()

    def weights(self, rule: str) -> Weights:
        return self._full.weights(rule)

    @cached_property
    def _features(self) -> tuple[Features, Integers]:
        return features_for(self._full, self.reduction)
