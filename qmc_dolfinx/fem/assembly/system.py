"""The linear system for the unknown nodal values, as an affine function of the coefficients.

One sample's *system* is one flat array: the matrix's entries in CSR order, and then the right-hand
side. It is `constant_part + tensor @ affine`. The tensor is the *table* of the forms, which is made
once by assembling them for each unit coefficient. Operators whose table would be too large are
assembled by DOLFINx for each sample instead.

Dirichlet values are eliminated. A value that parameters change keeps its node as an unknown, with
the equation u = value, and is among the last affine coefficients. If a flux is asked for, the
equations of its Dirichlet nodes follow in the same flat form, since their residuals give it.
"""

from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.fem.assembly.element_forms import ElementForms
from qmc_dolfinx.fem.assembly.lane_product import LaneProduct
from qmc_dolfinx.fem.assembly.operators import AffineOperator
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.compiled.native import LANES
from qmc_dolfinx.space.solvers.sparse import elimination_order

# Up to this size the forms are tabulated, and assembly is one sparse product. Beyond it the
# table would weigh more than it saves, since the factorisation takes most of the time.
MAX_TENSOR_SIZE = 16_000_000
# Systems with more entries are assembled one by one, since a batch takes 200 bytes for each.
_LARGEST_BATCHED = 1 << 18
# So many element entries are placed at a time, to bound the temporary arrays.
_CHUNK = 1 << 21


class System:
    """Assembles and unpacks the systems of one problem on one mesh.

    `affine` holds the coefficients of a deterministic medium and those of a typical sample. The
    first is None if the medium is random, and the second unless parameters change a Dirichlet
    value. With `reuses_factors`, the unknowns are ordered for many solves with each factorisation.

    Attributes:
        free: The nodes that are unknowns, in the solver's order.
        batch: How many samples are best assembled together.
    """

    def __init__(
        self,
        lagrange: LagrangeSpace,
        forms: ElementForms,
        conditions: Conditions,
        flux_nodes: Integers,
        affine: tuple[Floats | None, Floats | None],
        *,
        tabulate: bool,
        reuses_factors: bool,
    ) -> None:
        self._forms = forms
        self._deterministic, central = affine
        self._values = conditions.values
        self._is_fixed = conditions.is_fixed
        self._dofs = lagrange.space.dofmap.list
        self.free = elimination_order(
            lagrange.domain,
            lagrange.space.dofmap.list,
            conditions.free,
            reuses_factors=reuses_factors,
        )
        self._scatter, self._pattern = self._build_scatter(self.free, ~self._is_fixed[self.free])
        self.solved = slice(self._scatter.shape[0])  # the part that the solver takes
        self._flux_pattern: tuple[Integers, Integers] = np.zeros(0, int), np.zeros(1, int)
        if len(flux_nodes):
            more, self._flux_pattern = self._build_scatter(flux_nodes, True)
            self._scatter = sparse.vstack([self._scatter, more], format="csc")
        self.constant_part: Floats = self._scatter @ forms.constant_entries(self._deterministic)
        if not np.isfinite(self.constant_part).all():
            raise InputError(
                "a coefficient is not finite somewhere in the domain: look for a division by "
                "zero, or a root or logarithm of a negative number"
            )
        self._is_worth_tabulating = tabulate
        self._take_operators(forms.operators, len(conditions.varying_nodes))
        self._of_values: Any = None
        if central is not None:
            self._add_values(conditions.varying_nodes, central)

    def _take_operators(self, operators: list[AffineOperator], values: int) -> None:
        """Tabulate the operators as far as that pays. So many Dirichlet values follow theirs."""
        ends = np.cumsum([0, *(operator.count for operator in operators)])
        self._operators = [
            (operator, slice(*pair))
            for operator, pair in zip(operators, pairwise(ends), strict=True)
        ]
        most = MAX_TENSOR_SIZE if self._is_worth_tabulating else 0
        self._assembled = [pair for pair in self._operators if pair[0].tensor_size > most]
        self._tensor = self._tabulate(ends[-1] + values)
        self.batch = 1 if self._assembled or len(self.constant_part) > _LARGEST_BATCHED else LANES

    def with_only(self, operator: AffineOperator) -> "System":
        """Return the systems of one other operator, with the same unknowns and the same pattern."""
        other = copy(self)
        # The copy must not keep what was cached for the old operators.
        vars(other).pop("_lane_product", None)
        other.constant_part = np.zeros_like(self.constant_part)
        # One zero stands for all, by broadcasting.
        other._constant_entries = np.zeros(1)
        other._of_values = None
        other._take_operators([operator], 0)
        return other

    def random_part(self, affine: Floats) -> Floats:
        """Return the part of one sample's system that is linear in its coefficients, (size,)."""
        if not self._assembled:
            return np.asarray(self._tensor @ affine)
        system = self._scatter @ _entries(self._assembled, affine)
        return np.asarray(system + self._tensor @ affine if self._tensor.nnz else system)

    def assemble(self, affine: Floats) -> Floats:
        """Return the systems (samples, entries), from the coefficients (size, samples)."""
        if self._assembled or affine.shape[1] < LANES // 2:
            return np.array([self.random_part(column) + self.constant_part for column in affine.T])
        return self._lane_product(affine)

    @cached_property
    def _lane_product(self) -> LaneProduct:
        return LaneProduct(self._tensor, self.constant_part)

    @property
    def is_tabulated(self) -> bool:
        return not self._assembled

    def pulled_back(self, probes: Floats) -> Floats:
        """Turn rows that act on a tabulated system into rows that act on its coefficients."""
        return np.asarray(probes @ self._tensor)

    def probe(self, u: Floats, z: Floats, on_flux_nodes: Floats) -> Floats:
        """Return the row whose product with any system is a weighted sum of its residuals at u.

        The adjoint z weighs the unknowns' equations, and `on_flux_nodes` those of the flux nodes.
        """
        parts = []
        for weights, (columns, starts) in ((z, self._pattern), (on_flux_nodes, self._flux_pattern)):
            parts += [-weights.repeat(np.diff(starts)) * u[columns], weights]
        return np.concatenate(parts)

    def split(self, system: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return the matrix and the right-hand side, as views of the system."""
        return self._view(system[self.solved], *self._pattern)

    def split_flux_equations(self, system: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return the matrix and the right-hand side of the flux nodes' equations, as views."""
        return self._view(system[self.solved.stop :], *self._flux_pattern)

    def with_cells(self, affine: Floats) -> tuple[Floats, sparse.csr_array, Floats]:
        """Return one sample's system, with the cells' own equations that it is the sum of."""
        entries = _entries(self._operators, affine) + self._constant_entries
        system = self._scatter @ entries
        if self._of_values is not None:
            system += self._of_values @ affine + self._of_diagonal
        return system, *self._forms.broken.by_cell(entries)

    @cached_property
    def _constant_entries(self) -> Floats:
        return self._forms.constant_entries(self._deterministic)

    def _add_values(self, nodes: Integers, central: Floats) -> None:
        """Give these nodes the equations s u = s g, where g is a value that parameters change.

        The scale s is that of the other rows, so that a reduced model's projection keeps them.
        """
        columns, starts = self._pattern
        order = np.argsort(self.free)
        rows = order[np.searchsorted(self.free, nodes, sorter=order)]
        scale = (
            np.abs((self.random_part(central) + self.constant_part)[: len(columns)]).max() or 1.0
        )
        # The nodes' values are the last affine coefficients, in the same order.
        places = len(columns) + rows, np.arange(len(central) - len(nodes), len(central))
        self._of_values = sparse.csc_array((np.full(len(nodes), scale), places), self._tensor.shape)
        # Such a node's row has one entry, which is its diagonal.
        self._of_diagonal = scale * np.bincount(starts[rows], minlength=len(self.constant_part))
        self._tensor = self._tensor + self._of_values
        self.constant_part = self.constant_part + self._of_diagonal

    def _view(
        self, part: Floats, columns: Integers, starts: Integers
    ) -> tuple[sparse.csr_array, Floats]:
        shape = len(starts) - 1, len(self.free)
        entries, rhs = np.split(part, [len(columns)])
        return sparse.csr_array((entries, columns, starts), shape), rhs

    def _build_scatter(
        self, nodes: Integers, is_assembled: np.ndarray | bool
    ) -> tuple[sparse.csc_array, tuple[Integers, Integers]]:
        """Return the matrix that adds element entries into the equations of some nodes.

        It moves the columns of Dirichlet values to the right-hand side. With it come the column
        numbers and the row starts of those equations' matrix. An equation that is not assembled
        gets only a place on the diagonal.
        """
        equation_of = np.full(len(self._is_fixed), -1, dtype=np.int32)
        equation_of[nodes] = np.where(is_assembled, np.arange(len(nodes)), -1)
        unknown_of = np.full(len(self._is_fixed), -1, dtype=np.int32)
        unknown_of[self.free] = np.arange(len(self.free))
        pattern = self._pattern_of(nodes, equation_of, unknown_of)
        # Looking an entry up in this matrix gives its place among the pattern's entries.
        places = sparse.csr_array(
            (np.arange(pattern.nnz, dtype=np.int32), pattern.indices, pattern.indptr), pattern.shape
        )
        row_nodes, column_nodes = self._forms.broken.nodes()
        rows = equation_of[row_nodes]
        del row_nodes  # on a large mesh, these arrays set the peak of the memory
        weights = np.ones(len(rows))
        # Every entry goes to the right-hand side, unless the loop finds it a place in the matrix.
        targets = pattern.nnz + rows
        factors = np.where(unknown_of < 0, -self._values, 1.0)
        for start in range(0, len(column_nodes), _CHUNK):
            own = slice(start, min(start + _CHUNK, len(column_nodes)))
            columns = unknown_of[column_nodes[own]]
            weights[own] = factors[column_nodes[own]]
            if len(in_matrix := np.flatnonzero((rows[own] >= 0) & (columns >= 0))):
                targets[own][in_matrix] = places[rows[own][in_matrix], columns[in_matrix]]
        kept = (rows >= 0) & (weights != 0)
        del rows, column_nodes
        weights = weights[kept]
        targets = targets[kept]
        starts = np.zeros(len(kept) + 1, dtype=np.int32)
        np.cumsum(kept, out=starts[1:])
        scatter = sparse.csc_array(
            (weights, targets, starts), (pattern.nnz + len(nodes), len(kept))
        )
        return scatter, (pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32))

    def _pattern_of(
        self, nodes: Integers, equation_of: Integers, unknown_of: Integers
    ) -> sparse.csr_array:
        """Return a matrix with an entry wherever an equation and an unknown share a cell."""
        equations = _incidence(equation_of[self._dofs], len(nodes))
        unknowns = _incidence(unknown_of[self._dofs], len(self.free))
        shared = equations.T @ unknowns
        unassembled = np.flatnonzero(equation_of[nodes] < 0)
        ones = np.ones(len(unassembled))
        diagonal = sparse.csr_array((ones, (unassembled, unassembled)), shared.shape)
        pattern = sparse.csr_array(shared + diagonal)
        pattern.sort_indices()
        return pattern

    def _tabulate(self, count: int) -> sparse.csc_array:
        """Return the table (entries, count) of all operators that are not assembled each time."""
        shape = (len(self.constant_part), count)
        tabulated = [p for p in self._operators if p not in self._assembled]
        if not tabulated:
            return sparse.csc_array(shape)
        scatter = self._scatter.tocoo()
        rows = []
        columns = []
        values = []
        for operator, own in tabulated:
            for derivative, sources in operator.derivatives():
                products = scatter.data * derivative[scatter.col]
                kept = np.flatnonzero(products)
                rows.append(scatter.row[kept])
                columns.append((own.start + sources[scatter.col[kept]]).astype(np.int32))
                values.append(products[kept])
        places = np.concatenate(rows), np.concatenate(columns)
        tensor = sparse.csc_array((np.concatenate(values), places), shape)
        tensor.eliminate_zeros()
        return tensor


def _incidence(numbers: Integers, count: int) -> sparse.csr_array:
    """From numbers (cells, local nodes), return 1 at each (cell, number) that is not negative."""
    kept = numbers >= 0
    starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
    return sparse.csr_array(
        (np.ones(starts[-1], np.float32), numbers[kept], starts), (len(numbers), count)
    )


def _entries(operators: list[tuple[AffineOperator, slice]], affine: Floats) -> Any:
    """Return the sum of the element entries that these operators make from their slices."""
    found = [operator.entries(affine[own]) for operator, own in operators]
    return sum(found[1:], found[0]) if found else 0.0
