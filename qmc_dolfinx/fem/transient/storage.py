"""Assembles a stage's terms of storage, each tested with v + τ b·∇v.

They make a system of their own, with the unknowns and the pattern of the steady one. Its matrix is
the mass matrix M, and its load the moments of the initial value. So M u(0) is that load.
"""

from functools import partial, reduce
from operator import mul

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.assembly.layout import groups_of
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.space.coefficients.sampled import InCells, InIntegral, evaluated
from qmc_dolfinx.space.expressions.formula import Values, varies


class Storage:
    """Assembles that system for the samples of one discretisation."""

    def __init__(self, discrete: Discretisation) -> None:
        stage = discrete.stage
        lagrange = discrete.lagrange
        self._decomposition = decomposition = discrete.decomposition
        points = decomposition.layout.points
        at = partial(evaluated, lagrange)
        self._shape = len(points), len(lagrange.domain.cells)
        self._weight = None if stage.weight is None else at(stage.weight, InCells(points))
        stated = [term.coefficient for term in stage.storage]
        # The factors of each term's coefficient
        self._factors = [
            [at(factor, InCells(points)) for factor in each.factors]
            + [at(part, InIntegral(points, each.key.role)) for part in each.components]
            for each in stated
        ]
        is_stabilized = discrete.scheme.stabilization != "none"
        groups = groups_of(stage.storage, lagrange.domain.dimension, is_stabilized)
        self.system = discrete.system.with_only(decomposition.forms.of_groups(groups))
        parts = [part for each in stated for part in (*each.factors, *each.components)]
        is_random = any(map(varies, (*parts, stage.weight)))
        self._is_random = is_random or (is_stabilized and not decomposition.layout.is_deterministic)
        self._last: Floats | None = None

    def coefficients(self, affine: Floats, parameters: Values) -> Floats:
        """Return the storage system's coefficients, given those of some samples' steady systems."""
        densities = [reduce(mul, (each.at(parameters) for each in own)) for own in self._factors]
        weight = self._weight.at(parameters) if self._weight else 1.0
        shape = 1, *self._shape, affine.shape[1]
        # As in `groups_of`, all terms come by themselves first, and then all times τ b.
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
