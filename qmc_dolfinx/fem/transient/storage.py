"""The storage term (R ∂u/∂t, v + τ b·∇v), and the initial value that goes with it.

They make a system of their own, with the unknowns and the pattern of the steady one. Its matrix is
the mass matrix M, and its load the moments (R u₀, v + τ b·∇v) of the initial value. So M u(0) is
that load, which keeps the initial mass even where the mesh does not resolve it.
"""

from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.assembly.layout import pointwise_groups
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.problem.time import Time
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.coefficients.sampled import InCells, InIntegral, evaluated
from qmc_dolfinx.space.expressions.formula import Formula, Values, varies


class Storage:
    """Assembles that system for the samples of one discretisation."""

    def __init__(self, discrete: Discretisation) -> None:
        problem = discrete.problem
        lagrange = discrete.lagrange
        self._decomposition = decomposition = discrete.decomposition
        points = decomposition.layout.points
        initial = cast(Time, problem.time).initial
        weight = discrete.on_mesh.porosity_weight
        retardation = problem.retardation
        if retardation is None:
            retardation = Formula("retardation", "1")
        self._shape = len(points), len(lagrange.domain.cells)
        self._retardation = evaluated(lagrange, retardation, InCells(points))
        self._weight = None if weight is None else evaluated(lagrange, weight, InCells(points))
        self._initial = None
        if str(initial) != "0":
            self._initial = evaluated(lagrange, initial, InIntegral(points, Role.INITIAL))
        names = ["uptake", "supply"] if self._initial else ["uptake"]
        is_stabilized = discrete.scheme.stabilization != "none"
        groups = pointwise_groups(names, lagrange.domain.dimension, is_stabilized)
        self.system = discrete.system.with_only(decomposition.forms.of_groups(groups))
        is_random = any(map(varies, (retardation, initial, weight)))
        self._is_random = is_random or (is_stabilized and not decomposition.layout.is_deterministic)
        self._last: Floats | None = None

    def coefficients(self, affine: Floats, parameters: Values) -> Floats:
        """Return the storage system's coefficients, given those of some samples' steady systems."""
        densities = [self._retardation.at(parameters)]
        if self._initial:
            densities.append(densities[0] * self._initial.at(parameters))
        weight = self._weight.at(parameters) if self._weight else 1.0
        shape = 1, *self._shape, affine.shape[1]
        groups = [np.broadcast_to(weight * density, shape) for density in densities]
        if (tau_b := self._decomposition.tau_b(affine)) is not None:  # which has the weight already
            groups += [tau_b * np.broadcast_to(density, shape) for density in densities]
        return np.concatenate(groups).reshape(-1, affine.shape[1])

    def assemble(self, affine: Floats, parameters: Values) -> Floats:
        """Return the storage systems (samples, entries) of the same samples."""
        if self._is_random:
            return self.system.assemble(self.coefficients(affine, parameters))
        if self._last is None:
            self._last = self.system.assemble(self.coefficients(affine[:, :1], parameters))
        return np.broadcast_to(self._last, (affine.shape[1], self._last.shape[1]))
