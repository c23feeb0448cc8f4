"""Forms on a broken space, where assembly gives each cell's own matrix, as linear maps of features.

Entries are those of all element matrices, followed by those of all element vectors.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import product
from math import prod
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.compilation import compile_form
from qmc_dolfinx.support.arrays import Floats, Integers


class Scattered(NamedTuple):
    """A function's array, and tables (slots, cells) of places in it and of their features."""

    array: Floats
    places: Integers
    sources: Integers

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    def fill(self, features: Floats) -> None:
        self.array[self.places] = features[self.sources]

    def slots(self) -> Iterator[tuple[Integers, Integers]]:
        return zip(self.places, self.sources, strict=True)

    def end(self) -> int:
        return int(self.sources.max()) + 1


class InCells:
    """A function whose values are the features from `first` on, as (components, points, cells).

    It needs no such tables, which would weigh twice as much as the values.
    """

    def __init__(self, mesh: Any, element: Any, first: int = 0) -> None:
        self.function = fem.Function(space := fem.functionspace(mesh, element))
        self.array, self._dofs, self._count, self._first = (
            self.function.x.array,
            space.dofmap.list.T,
            space.dofmap.bs,
            first,
        )
        self.shape = self._count * len(self._dofs), self._dofs.shape[1]

    def fill(self, features: Floats) -> None:
        values = features[self._first : self.end()].reshape(self._count, *self._dofs.shape)
        self.array.reshape(-1, self._count)[self._dofs] = np.moveaxis(values, 0, -1)

    def slots(self) -> Iterator[tuple[Integers, Integers]]:
        for slot, (component, dofs) in enumerate(product(range(self._count), self._dofs)):
            yield (
                self._count * dofs + component,
                self._first + slot * len(dofs) + np.arange(len(dofs)),
            )

    def end(self) -> int:
        return self._first + len(self.array)


type Input = Scattered | InCells


class BrokenSpace:
    def __init__(self, target: Coefficients) -> None:
        mesh, degree = target.domain.mesh, target.degree
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, discontinuous=True)
        self.space = fem.functionspace(mesh, element)
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.dofs: Integers = self.space.dofmap.list
        self.local = self.dofs.shape[1]
        self._node_of, self._cell_of = np.empty((2, self.dofs.size), dtype=np.int32)
        self._node_of[self.dofs] = target.space.dofmap.list
        self._cell_of[self.dofs] = np.arange(len(self.dofs))[:, None]
        self._matrix: Any = None

    def compiled(self, terms: Iterable[ufl.Form]) -> list[fem.Form]:
        """The sum of the bilinear terms and that of the linear ones, as far as there are any."""
        terms = list(terms)
        sums = [[term for term in terms if len(term.arguments()) == rank] for rank in (2, 1)]
        return [compile_form(sum(own[1:], own[0])) for own in sums if own]

    def assemble(self, forms: list[fem.Form]) -> Floats:
        entries = np.zeros(self.dofs.size * (self.local + 1))
        for form in forms:
            if form.rank == 1:
                fem.assemble_vector(entries[-self.dofs.size :], form)
                continue
            self._matrix = self._matrix or fem.create_matrix(form)
            self._matrix.data[:] = 0.0
            fem.assemble_matrix(self._matrix, form)
            entries[: -self.dofs.size] = self._matrix.data
        return entries

    def nodes(self) -> tuple[Integers, Integers]:
        """The row of each entry, and the column of each matrix entry, in the continuous space."""
        return self._by_entry(self._node_of), self._columns().ravel()

    def cells(self) -> Integers:
        """The cell of each entry."""
        return self._by_entry(self._cell_of)

    def by_cell(self, entries: Floats) -> tuple[sparse.csr_array, Floats]:
        """The cells' own equations, one below the other, in the values at the nodes."""
        count, order = self.dofs.size * self.local, self.dofs.ravel()
        rows, starts = (
            entries[:count].reshape(-1, self.local)[order],
            np.arange(0, count + 1, self.local),
        )
        return sparse.csr_array((rows.ravel(), self._columns()[order].ravel(), starts)), entries[
            count:
        ][order]

    def _columns(self) -> Integers:
        return self._node_of[np.sort(self.dofs)][self._cell_of]

    def _by_entry(self, by_row: Integers) -> Integers:
        return np.concatenate([np.repeat(by_row, self.local), by_row])


class Piece(ABC):
    """Entries, as a linear function of so many features."""

    count: int
    tensor_size: float  # the numbers that tabulating it would take

    @abstractmethod
    def entries(self, features: Floats) -> Floats: ...

    @abstractmethod
    def derivatives(self) -> Iterator[tuple[Floats, Integers]]:
        """For each local slot: each entry's derivative, and the feature it is taken by."""


class FormPiece(Piece):
    def __init__(self, broken: BrokenSpace, terms: Iterable[ufl.Form], inputs: list[Input]) -> None:
        self._broken, self._forms, self._inputs = broken, broken.compiled(terms), inputs
        self.count = max(each.end() for each in inputs)
        rank = max((form.rank for form in self._forms), default=0)
        is_in_cells = all(each.shape[1:] == broken.dofs.shape[:1] for each in inputs)
        size = sum(prod(each.shape) for each in inputs) * broken.local**rank
        self.tensor_size = size if is_in_cells else np.inf

    def entries(self, features: Floats) -> Floats:
        for each in self._inputs:
            each.fill(features)
        return self._broken.assemble(self._forms)

    def derivatives(self) -> Iterator[tuple[Floats, Integers]]:
        cells = self._broken.cells()
        for each in self._inputs:
            each.array[:] = 0.0
        for each in self._inputs:
            for slot, features in each.slots():
                each.array[slot] = 1.0
                yield self._broken.assemble(self._forms), features[cells]
                each.array[slot] = 0.0


class Products(Piece):
    """Another piece at Σ θ_k tables[k], as a function of the θ_k. It is always tabulated."""

    tensor_size = 0

    def __init__(self, piece: Piece, tables: Floats) -> None:
        self._piece, self._tables, self.count = piece, tables.reshape(len(tables), -1), len(tables)

    def entries(self, features: Floats) -> Floats:
        return self._piece.entries(np.broadcast_to(features @ self._tables, self._piece.count))

    def derivatives(self) -> Iterator[tuple[Floats, Integers]]:
        for k, unit in enumerate(np.eye(self.count)):
            entries = self.entries(unit)
            yield entries, np.broadcast_to(k, len(entries))
