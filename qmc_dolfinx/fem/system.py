"""The linear system for the unknown nodal values, as an affine function of the features."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.fem.element_forms import ElementForms
from qmc_dolfinx.fem.solver import elimination_order
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError

# Up to this size the forms are tabulated, and assembly is one sparse product. Beyond it the
# table would weigh more than it saves, since the factorisation takes most of the time.
MAX_TENSOR_SIZE = 16_000_000

_CACHED_ENTRIES = 1_000_000


class System:
    """A system is one array: the matrix's entries in CSR order, then the right-hand side.

    Dirichlet values are eliminated; `free` lists the other nodes in the solver's order. The
    equations of the `watched` Dirichlet nodes follow in the same form: their residuals are fluxes.
    """

    def __init__(
        self,
        target: Coefficients,
        problem: Problem,
        stabilization: str,
        source: Coefficient,
        conditions: Conditions,
        watched: Integers,
        *,
        tabulate: bool,
    ) -> None:
        _check_posed(target, problem, conditions)
        self.boundary_values, self._is_fixed = conditions.values, conditions.is_fixed
        self.free = elimination_order(target, np.flatnonzero(~conditions.is_fixed))
        self._forms = ElementForms(target, problem, stabilization, source, conditions.fluxes)
        self.points = self._forms.points
        self._scatter, self._pattern = self._build_scatter(self.free)
        self.solved = slice(self._scatter.shape[0])  # the part that the solver takes
        self._watched_pattern: tuple[Integers, Integers] = np.zeros(0, int), np.zeros(1, int)
        if len(watched):
            more, self._watched_pattern = self._build_scatter(watched)
            self._scatter = sparse.vstack([self._scatter, more], format="csc")
        self.fixed: Floats = self._scatter @ self._forms.fixed()
        if not np.isfinite(self.fixed).all():
            raise InputError(
                "the source, a flux, the velocity or the reaction is not finite somewhere in the "
                "domain: look for a division by zero, or a root or logarithm of a negative number"
            )
        tabulate = tabulate and self._forms.tensor_size <= MAX_TENSOR_SIZE
        self._tensor = self._tabulate() if tabulate else None
        # Samples that share one pass over a table too large for the processor's cache
        is_large = self._tensor is not None and self._tensor.nnz > _CACHED_ENTRIES
        self.batch = 8 if is_large else 1

    def random(self, features: Floats) -> Floats:
        """The part that is linear in the features."""
        if self._tensor is None:
            return np.asarray(self._scatter @ self._forms.random(features))
        return np.asarray(self._tensor @ features)

    def random_batch(self, features: list[Floats]) -> Iterable[Floats]:
        if self._tensor is None or len(features) < 4:
            return list(map(self.random, features))
        return np.asarray(self._tensor @ np.column_stack(features)).T

    def split(self, system: Floats) -> tuple[sparse.csr_array, Floats]:
        """The matrix and the right-hand side, as views."""
        return self._view(system[self.solved], *self._pattern)

    def split_watched(self, system: Floats) -> tuple[sparse.csr_array, Floats]:
        return self._view(system[self.solved.stop :], *self._watched_pattern)

    def with_cells(self, features: Floats) -> tuple[Floats, sparse.csr_array, Floats]:
        """A whole system, with the cells' own matrices and loads that it is the sum of."""
        entries = self._forms.random(features) + self._fixed_entries
        return self._scatter @ entries, *self._forms.by_cell(entries)

    @cached_property
    def _fixed_entries(self) -> Floats:
        return self._forms.fixed()

    def _view(
        self, part: Floats, columns: Integers, starts: Integers
    ) -> tuple[sparse.csr_array, Floats]:
        shape = len(starts) - 1, len(self.free)
        return sparse.csr_array((part[: len(columns)], columns, starts), shape), part[
            len(columns) :
        ]

    def _build_scatter(self, nodes: Integers) -> tuple[sparse.csc_array, tuple[Integers, Integers]]:
        """The sum of element entries into the equations of some nodes, with Dirichlet columns
        moved to the right; and the columns and row starts of their matrix.
        """
        size, is_fixed = len(self.free), self._is_fixed
        equation_of, unknown_of = np.full((2, len(is_fixed)), -1)
        equation_of[nodes], unknown_of[self.free] = np.arange(len(nodes)), np.arange(size)
        row_nodes, column_nodes = self._forms.nodes()
        rows, columns = equation_of[row_nodes], unknown_of[column_nodes]
        inner = np.flatnonzero((rows[: len(columns)] >= 0) & (columns >= 0))
        keys, places = np.unique(rows[inner] * size + columns[inner], return_inverse=True)
        row_starts = np.searchsorted(keys, np.arange(len(nodes) + 1) * size)
        targets = (len(keys) + rows).astype(np.int32)
        targets[inner] = places
        weights = np.ones(len(rows))
        weights[: len(columns)] = np.where(is_fixed, -self.boundary_values, 1.0)[column_nodes]
        kept = (rows >= 0) & (weights != 0)
        starts = np.append(0, np.cumsum(kept)).astype(np.int32)
        shape = (len(keys) + len(nodes), len(rows))
        scatter = sparse.csc_array((weights[kept], targets[kept], starts), shape)
        return scatter, ((keys % size).astype(np.int32), row_starts.astype(np.int32))

    def _tabulate(self) -> sparse.csr_array:
        scatter = self._scatter.tocoo()
        rows, columns, values, count = [], [], [], 0
        for derivative, features in self._forms.derivatives():
            products = scatter.data * derivative[scatter.col]
            kept = np.flatnonzero(products)
            rows.append(scatter.row[kept])
            columns.append(features[scatter.col[kept]].astype(np.int32))
            values.append(products[kept])
            count = max(count, int(features.max()) + 1)
        places = np.concatenate(rows), np.concatenate(columns)
        tensor = sparse.csr_array((np.concatenate(values), places), (len(self.fixed), count))
        tensor.eliminate_zeros()
        return tensor


def _check_posed(target: Coefficients, problem: Problem, conditions: Conditions) -> None:
    is_fixed = conditions.is_fixed
    if is_fixed.all() and np.isin(conditions.fixed_facets, target.domain.boundary).all():
        raise InputError("every node lies on a Dirichlet boundary: use more cells", "cells")
    if not is_fixed.any() and (
        problem.reaction is None or not target.at_nodes("reaction", problem.reaction).any()
    ):
        raise InputError(
            "with a flux on the whole boundary and no reaction, u is not unique: "
            "give a value on some part of the boundary",
            "flux",
        )
