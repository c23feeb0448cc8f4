"""The linear system for the unknown nodal values, as an affine function of the features."""

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.selection import select_facets
from qmc_dolfinx.fem.element_forms import ElementForms
from qmc_dolfinx.fem.solver import elimination_order
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError

# Up to this size the forms are tabulated, and assembly is one sparse product. Beyond it the
# table would weigh more than it saves, since the factorisation takes most of the time.
MAX_TENSOR_SIZE = 16_000_000


class System:
    """A system is one array: the matrix's entries in CSR order, then the right-hand side.

    Dirichlet values are eliminated; `free` lists the other nodes in the solver's order.
    """

    def __init__(self, target: Coefficients, problem: Problem, source: Coefficient) -> None:
        self.boundary_values, is_fixed, fluxes = _boundary_conditions(target, problem)
        self.free = elimination_order(target, np.flatnonzero(~is_fixed))
        self._forms = ElementForms(target, problem, source, fluxes)
        self.points = self._forms.points
        self._scatter = self._build_scatter(is_fixed)
        self.fixed: Floats = self._scatter @ self._forms.fixed()
        if not np.isfinite(self.fixed).all():
            raise InputError(
                "the source, a flux, the velocity or the reaction is not finite somewhere in the "
                "domain: look for a division by zero, or a root or logarithm of a negative number"
            )
        self._tensor = self._tabulate() if self._forms.tensor_size <= MAX_TENSOR_SIZE else None

    def random(self, features: Floats) -> Floats:
        """The part that is linear in the features."""
        if self._tensor is None:
            return np.asarray(self._scatter @ self._forms.random(features))
        return np.asarray(self._tensor @ features)

    def split(self, system: Floats) -> tuple[sparse.csr_array, Floats]:
        """The matrix and the right-hand side, as views."""
        size, entries = len(self.free), len(self.columns)
        matrix = sparse.csr_array((system[:entries], self.columns, self.starts), (size, size))
        return matrix, system[entries:]

    def _build_scatter(self, is_fixed: np.ndarray) -> sparse.csc_array:
        """The sum of element entries into a system, with Dirichlet columns moved to the right."""
        size = len(self.free)
        unknown_of = np.full(len(is_fixed), -1)
        unknown_of[self.free] = np.arange(size)
        row_nodes, column_nodes = self._forms.nodes()
        rows, columns = unknown_of[row_nodes], unknown_of[column_nodes]
        inner = np.flatnonzero((rows[: len(columns)] >= 0) & (columns >= 0))
        keys, places = np.unique(rows[inner] * size + columns[inner], return_inverse=True)
        self.columns = (keys % size).astype(np.int32)
        self.starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
        targets = (len(keys) + rows).astype(np.int32)
        targets[inner] = places
        weights = np.ones(len(rows))
        weights[: len(columns)] = np.where(is_fixed, -self.boundary_values, 1.0)[column_nodes]
        kept = (rows >= 0) & (weights != 0)
        starts = np.append(0, np.cumsum(kept)).astype(np.int32)
        shape = (len(keys) + size, len(rows))
        return sparse.csc_array((weights[kept], targets[kept], starts), shape)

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


def _boundary_conditions(
    target: Coefficients, problem: Problem
) -> tuple[Floats, np.ndarray, list[tuple[Integers, Coefficient]]]:
    """The Dirichlet values, which nodes have one, and the facets and value of each flux."""
    domain = target.domain
    owner = np.full(len(domain.boundary), -1)
    for i, boundary in enumerate(problem.boundaries):
        facets = select_facets(domain, "where", boundary.where, problem.epsilon)
        owner[np.isin(domain.boundary, facets)] = i
    values, is_fixed = np.zeros(len(target.nodes)), np.zeros(len(target.nodes), dtype=bool)
    fluxes = []
    for i in np.unique(owner):
        facets, given = domain.boundary[owner == i], problem.boundaries[i] if i >= 0 else None
        if given and given.flux is not None:
            fluxes.append((facets, given.flux))
            continue
        dofs = dolfinx.fem.locate_dofs_topological(target.space, domain.dimension - 1, facets)
        is_fixed[dofs] = True
        if given:
            values[dofs] = target.at_nodes("value", given.value, dofs)
    if is_fixed.all():
        raise InputError("every node lies on a Dirichlet boundary: use more cells", "cells")
    if not is_fixed.any() and (
        problem.reaction is None or not target.at_nodes("reaction", problem.reaction).any()
    ):
        raise InputError(
            "with a flux on the whole boundary and no reaction, u is not unique: "
            "give a value on some part of the boundary",
            "flux",
        )
    return values, is_fixed, fluxes
