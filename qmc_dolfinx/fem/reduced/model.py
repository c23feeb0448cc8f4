"""The reduced model, whose samples never touch the mesh.

A sample computes a few affine coefficients, turns them into weights θ (see interpolation.py), adds
up small dense matrices with those weights, and solves for the coordinates of u in a basis of n
vectors. The functionals follow from those coordinates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.core.models.base import Wrapper
from qmc_dolfinx.fem.assembly.affine_coefficients import AffineCoefficients
from qmc_dolfinx.fem.model import FiniteElementModel
from qmc_dolfinx.fem.reduced import tuning
from qmc_dolfinx.space.compiled.native import LANES
from qmc_dolfinx.space.solvers.small_solves import solve_small

_STORED_NAMES = {"affine": "features", "flow": "darcy"}  # which the result file's format fixes


@dataclass(frozen=True)
class Reduction:
    """The arrays of a reduced model with n vectors, m affine coefficients and q linear outputs.

    With θ = (1, mixing · (chosen coefficients − centre)), a sample's system is Σ θ_m operators[...,
    m]. Vectors and coefficients are ordered by importance, so each leading part is a reduction too.
    """

    affine: Integers  # (m,): the numbers of the chosen coefficients
    centre: Floats  # (m,)
    mixing: Floats  # (m, m), lower triangular
    operators: Floats  # (n, n + 1, m + 1); the last column is the right-hand side
    outputs: Floats  # (q, n)
    offset: Floats  # (q,): the share of the Dirichlet values
    limits: Floats  # (2, q): far outside all values seen in training
    # (outputs up to the last flux, n + 1, m + 1): like rows of the operators, whose residuals add
    # to the first outputs
    fluxes: Floats | None = None
    flow: dict[str, Any] | None = None  # the arrays of a reduced flow, if the flow needs one

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Reduction":
        """Read the arrays that a checkpoint holds."""
        own_names = {stored: own for own, stored in _STORED_NAMES.items()}
        return cls(**{own_names.get(name, name): value for name, value in record.items()})

    def as_record(self) -> dict[str, Any]:
        """Return the arrays as a checkpoint holds them."""
        return {_STORED_NAMES.get(name, name): value for name, value in vars(self).items()}

    def truncated(self, vectors: int, affine: int) -> "Reduction":
        """Return the leading part with so many vectors and affine coefficients."""
        columns = [*range(vectors), len(self.operators)]
        return replace(
            self,
            affine=self.affine[:affine],
            centre=self.centre[:affine],
            mixing=self.mixing[:affine, :affine].copy(),
            operators=np.ascontiguousarray(self.operators[:vectors, columns, : affine + 1]),
            outputs=self.outputs[:, :vectors].copy(),
            fluxes=None if self.fluxes is None else self.fluxes[:, columns, : affine + 1].copy(),
        )

    def values(self, coordinates: Floats, theta: Floats, outputs: slice = slice(None)) -> Floats:
        """Return the linear outputs (q, samples), from each sample's coordinates and weights θ."""
        values = self.outputs[outputs, : len(coordinates)] @ coordinates
        values += self.offset[outputs, None]
        if self.fluxes is not None:
            rows = self.fluxes[..., : len(theta)] @ theta[:, : coordinates.shape[1]]
            products = np.einsum("qns,ns->qs", rows[:, : len(coordinates)], coordinates)
            values[: len(rows)] += rows[:, -1] - products
        return values

    def coefficients(self, chosen: Floats) -> Floats:
        """Return θ, (m + 1, padded samples), from the chosen coefficients (m, samples).

        The samples are padded to an odd multiple of LANES, so that rows do not collide in the
        cache.
        """
        count = chosen.shape[1]
        theta = np.zeros((len(self.affine) + 1, (-(-count // LANES) | 1) * LANES))
        theta[0] = 1.0
        theta[1:, :count] = self.mixing @ (chosen - self.centre[:, None])
        return theta


def nominal_cost(full: FiniteElementModel, vectors: int, affine: int, outputs: int) -> float:
    """Return the nominal seconds of one reduced sample, with the making of its point.

    The factors are fitted to timings. They only need to rank models, and to compare with a solve.
    """
    size = full.size
    products = (
        affine * (size.terms + vectors**2)
        + vectors**3
        + 20 * vectors**2
        + outputs * (2 * vectors + 150)
    )
    flow = affine * (size.entries / size.cells) * 4e-9 * size.stabilized
    return 2e-9 * size.terms + 5e-11 * products + flow


def with_reduced_flow(
    affine: AffineCoefficients, trained: dict[str, Any] | None
) -> AffineCoefficients:
    """Return the same coefficients, computed from the reduced flow with these arrays."""
    return replace(affine, flow=affine.flow.reduced(trained)) if affine.flow else affine


def affine_for(
    full: FiniteElementModel, reduction: Reduction
) -> tuple[AffineCoefficients, Integers]:
    """Return the least set of coefficients that includes the chosen ones, and their positions."""
    whole = with_reduced_flow(full.discretisation.affine(full.terms), reduction.flow)
    return whole.restricted(reduction.affine)


class ReducedModel(Wrapper):
    """The cheap approximation of a finite element model that a reduction gives."""

    def __init__(self, full: FiniteElementModel, reduction: Reduction) -> None:
        super().__init__(full)
        self._full = full
        self.solves = 0
        self.reduction = reduction
        self.vectors = len(reduction.operators)
        affine = len(reduction.affine)
        self.key = f"reduced {fingerprint(reduction.operators, reduction.outputs)}"
        self.cost = nominal_cost(full, self.vectors, affine, len(reduction.offset))
        if reduction.flow:
            self.cost += self._affine[0].flow_cost

    def evaluate(self, y: Floats) -> Floats:
        reduction = self.reduction
        affine, positions = self._affine
        draw = self._full.on_mesh.inputs.draw(y)
        chosen = affine.of(draw)[positions]
        theta = reduction.coefficients(chosen)
        n, width, terms = reduction.operators.shape
        systems = (reduction.operators.reshape(-1, terms) @ theta).reshape(n, width, -1)
        values = reduction.values(solve_small(systems)[:, : len(y)], theta)
        # A nearly singular small system would give the correction a tail too heavy to estimate.
        low, high = reduction.limits[..., None]
        np.fmin(np.fmax(values, low, out=values), high, out=values)
        return self._full.discretisation.readout.values(values, draw.values).T

    def build(self) -> None:
        _ = self._affine, self._full.discretisation.readout, solve_small(np.ones((1, 2, LANES)))

    def rougher(self) -> "ReducedModel | None":
        vectors, affine = (
            ceil(tuning.ROUGHER * n) for n in (self.vectors, len(self.reduction.affine))
        )
        rougher = ReducedModel(self._full, self.reduction.truncated(vectors, affine))
        return rougher if rougher.cost < tuning.ROUGHER * self.cost else None

    @cached_property
    def _affine(self) -> tuple[AffineCoefficients, Integers]:
        return affine_for(self._full, self.reduction)
