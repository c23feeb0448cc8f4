"""The linear system for the unknown nodal values, as an affine function of the features."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.native import LANES
from qmc_dolfinx.fem.element_forms import ElementForms
from qmc_dolfinx.fem.lane_product import LaneProduct
from qmc_dolfinx.fem.pieces import Piece
from qmc_dolfinx.fem.sizing import MAX_TENSOR_SIZE
from qmc_dolfinx.fem.solver import elimination_order
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError

_LARGEST_BATCHED = 1 << 18  # entries of a system; a batch takes 200 bytes for each
_CHUNK = 1 << 21  # element entries placed at a time


class System:
    """A system is one array: the matrix's entries in CSR order, then the right-hand side.

    Dirichlet values are eliminated; `free` lists the other nodes in the solver's order. A value
    that parameters change stays as an equation of its own, and is one of the last features. The
    equations of the `watched` Dirichlet nodes follow in the same form: their residuals are fluxes.

    `steady` are the features of a medium that no sample changes, and `central`, which only
    values that vary need, those of any sample.
    """

    def __init__(
        self,
        target: Coefficients,
        forms: ElementForms,
        conditions: Conditions,
        watched: Integers,
        features: tuple[Floats | None, Floats | None],
        *,
        tabulate: bool,
    ) -> None:
        self._forms, (self._steady, central) = forms, features
        self._values, self._is_fixed = conditions.values, conditions.is_fixed
        self._dofs = target.space.dofmap.list
        self.free = elimination_order(target.domain, target.space.dofmap.list, conditions.free)
        self._scatter, self._pattern = self._build_scatter(self.free, ~self._is_fixed[self.free])
        self.solved = slice(self._scatter.shape[0])  # the part that the solver takes
        self._watched_pattern: tuple[Integers, Integers] = np.zeros(0, int), np.zeros(1, int)
        if len(watched):
            more, self._watched_pattern = self._build_scatter(watched, True)
            self._scatter = sparse.vstack([self._scatter, more], format="csc")
        self.fixed: Floats = self._scatter @ forms.fixed(self._steady)
        if not np.isfinite(self.fixed).all():
            raise InputError(
                "a coefficient is not finite somewhere in the domain: look for a division by "
                "zero, or a root or logarithm of a negative number"
            )
        ends = np.cumsum([0, *(piece.count for piece in forms.pieces)])
        self._pieces = [
            (p, slice(*pair)) for p, pair in zip(forms.pieces, pairwise(ends), strict=True)
        ]
        most = MAX_TENSOR_SIZE if tabulate else 0
        self._assembled = [(piece, own) for piece, own in self._pieces if piece.tensor_size > most]
        self._tensor = self._tabulate(ends[-1] + len(conditions.varying_nodes))
        # Samples that share one pass over the table
        self.batch = 1 if self._assembled or len(self.fixed) > _LARGEST_BATCHED else LANES
        self._of_values: Any = None
        if central is not None:
            self._add_values(conditions.varying_nodes, central)

    def random(self, features: Floats) -> Floats:
        """The part that is linear in the features."""
        if not self._assembled:
            return np.asarray(self._tensor @ features)
        system = self._scatter @ _entries(self._assembled, features)
        return np.asarray(system + self._tensor @ features if self._tensor.nnz else system)

    def whole(self, features: Floats) -> Floats:
        """The system for each column of features, as the rows of one array."""
        if self._assembled or features.shape[1] < LANES // 2:
            return np.array([self.random(column) + self.fixed for column in features.T])
        return self._lane_product(features)

    @cached_property
    def _lane_product(self) -> LaneProduct:
        return LaneProduct(self._tensor, self.fixed)

    @property
    def is_tabulated(self) -> bool:
        return not self._assembled

    def pulled_back(self, probes: Floats) -> Floats:
        """Rows that act on a tabulated system's features as these do on its random part."""
        return np.asarray(probes @ self._tensor)

    def probe(self, u: Floats, z: Floats, on_watched: Floats) -> Floats:
        """Its product with a system is that system's residuals at u, weighed by these two."""
        parts = []
        for weights, (columns, starts) in ((z, self._pattern), (on_watched, self._watched_pattern)):
            parts += [-weights.repeat(np.diff(starts)) * u[columns], weights]
        return np.concatenate(parts)

    def split(self, system: Floats) -> tuple[sparse.csr_array, Floats]:
        """The matrix and the right-hand side, as views."""
        return self._view(system[self.solved], *self._pattern)

    def split_watched(self, system: Floats) -> tuple[sparse.csr_array, Floats]:
        return self._view(system[self.solved.stop :], *self._watched_pattern)

    def with_cells(self, features: Floats) -> tuple[Floats, sparse.csr_array, Floats]:
        """A whole system, with the cells' own matrices and loads that it is the sum of."""
        entries = _entries(self._pieces, features) + self._fixed_entries
        system = self._scatter @ entries
        if self._of_values is not None:
            system += self._of_values @ features + self._of_diagonal
        return system, *self._forms.broken.by_cell(entries)

    @cached_property
    def _fixed_entries(self) -> Floats:
        return self._forms.fixed(self._steady)

    def _add_values(self, nodes: Integers, central: Floats) -> None:
        """The equations s u = s g. With s as large as the other rows, a projection keeps them."""
        (columns, starts), order = self._pattern, np.argsort(self.free)
        rows = order[np.searchsorted(self.free, nodes, sorter=order)]
        scale = np.abs((self.random(central) + self.fixed)[: len(columns)]).max() or 1.0
        places = len(columns) + rows, np.arange(len(central) - len(nodes), len(central))
        self._of_values = sparse.csc_array((np.full(len(nodes), scale), places), self._tensor.shape)
        self._of_diagonal = scale * np.bincount(starts[rows], minlength=len(self.fixed))
        self._tensor, self.fixed = (
            self._tensor + self._of_values,
            self.fixed + self._of_diagonal,
        )

    def _view(
        self, part: Floats, columns: Integers, starts: Integers
    ) -> tuple[sparse.csr_array, Floats]:
        shape = len(starts) - 1, len(self.free)
        return sparse.csr_array((part[: len(columns)], columns, starts), shape), part[
            len(columns) :
        ]

    def _build_scatter(
        self, nodes: Integers, is_assembled: np.ndarray | bool
    ) -> tuple[sparse.csc_array, tuple[Integers, Integers]]:
        """The sum of element entries into the equations of some nodes, with Dirichlet columns
        moved to the right; and the columns and row starts of their matrix. An equation that is
        not assembled has only a place on the diagonal.
        """
        size, numbers = len(self.free), np.arange(len(nodes))
        equation_of, unknown_of = np.full((2, len(self._is_fixed)), -1, dtype=np.int32)
        equation_of[nodes], unknown_of[self.free] = (
            np.where(is_assembled, numbers, -1),
            np.arange(size),
        )
        dofs, alone = self._dofs, numbers[equation_of[nodes] < 0]
        pattern = _incidence(equation_of[dofs], len(nodes)).T @ _incidence(unknown_of[dofs], size)
        pattern = sparse.csr_array(
            pattern + sparse.csr_array((np.ones(len(alone)), (alone, alone)), pattern.shape)
        )
        pattern.sort_indices()
        # Looking an entry up in this matrix gives its place among the pattern's entries.
        places = sparse.csr_array(
            (np.arange(pattern.nnz, dtype=np.int32), pattern.indices, pattern.indptr), pattern.shape
        )
        row_nodes, column_nodes = self._forms.broken.nodes()
        rows, weights = equation_of[row_nodes], np.ones(len(row_nodes))
        targets, factors = pattern.nnz + rows, np.where(unknown_of < 0, -self._values, 1.0)
        for start in range(0, len(column_nodes), _CHUNK):
            own = slice(start, min(start + _CHUNK, len(column_nodes)))
            columns, weights[own] = unknown_of[column_nodes[own]], factors[column_nodes[own]]
            if len(in_matrix := np.flatnonzero((rows[own] >= 0) & (columns >= 0))):
                targets[own][in_matrix] = places[rows[own][in_matrix], columns[in_matrix]]
        kept, starts = (rows >= 0) & (weights != 0), np.zeros(len(rows) + 1, dtype=np.int32)
        np.cumsum(kept, out=starts[1:])
        scatter = sparse.csc_array(
            (weights[kept], targets[kept], starts), (pattern.nnz + len(nodes), len(rows))
        )
        return scatter, (pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32))

    def _tabulate(self, count: int) -> sparse.csc_array:
        shape, tabulated = (
            (len(self.fixed), count),
            [p for p in self._pieces if p not in self._assembled],
        )
        if not tabulated:
            return sparse.csc_array(shape)
        scatter, rows, columns, values = self._scatter.tocoo(), [], [], []
        for piece, own in tabulated:
            for derivative, features in piece.derivatives():
                products = scatter.data * derivative[scatter.col]
                kept = np.flatnonzero(products)
                rows.append(scatter.row[kept])
                columns.append((own.start + features[scatter.col[kept]]).astype(np.int32))
                values.append(products[kept])
        places = np.concatenate(rows), np.concatenate(columns)
        tensor = sparse.csc_array((np.concatenate(values), places), shape)
        tensor.eliminate_zeros()
        return tensor


def _incidence(numbers: Integers, count: int) -> sparse.csr_array:
    """From each cell to those of its numbers that are not negative."""
    kept = numbers >= 0
    starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
    return sparse.csr_array(
        (np.ones(starts[-1], np.float32), numbers[kept], starts), (len(numbers), count)
    )


def _entries(pieces: list[tuple[Piece, slice]], features: Floats) -> Any:
    found = [piece.entries(features[own]) for piece, own in pieces]
    return sum(found[1:], found[0]) if found else 0.0
