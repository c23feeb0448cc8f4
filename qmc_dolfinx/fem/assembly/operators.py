"""Turns compiled forms into linear maps from affine coefficients to element entries.

The forms are assembled on the *broken* space: the Lagrange space without continuity between cells.
There DOLFINx's global matrix is just the element matrices, one after the other. *Entries* always
means all of those, followed by all element vectors. system.py adds them up into the real system.

An *input* is a DOLFINx function in a form, which is filled from the affine coefficients. A *slot*
is one of its local degrees of freedom, in all cells at once. Cells do not interact on the broken
space, so one assembly gives the derivative by a whole slot.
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

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.compiled.ffcx_forms import compile_form


class IndexedInput(NamedTuple):
    """An input whose array takes `affine[sources]` at `places`. Both tables are (slots, cells)."""

    array: Floats
    places: Integers
    sources: Integers

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    def fill(self, affine: Floats) -> None:
        self.array[self.places] = affine[self.sources]

    def slots(self) -> Iterator[tuple[Integers, Integers]]:
        """Yield each slot's places in the array, and the coefficients that go there."""
        return zip(self.places, self.sources, strict=True)

    def end(self) -> int:
        """Return one more than the last coefficient that it takes."""
        return int(self.sources.max()) + 1


class CellInput:
    """An input that takes the coefficients from `first` on, as (components, points, cells).

    It has the methods of `IndexedInput` without its tables, which would weigh twice the values.
    """

    def __init__(self, mesh: Any, element: Any, first: int = 0) -> None:
        self.function = fem.Function(space := fem.functionspace(mesh, element))
        self.array = self.function.x.array
        self._dofs = space.dofmap.list.T
        self._count = space.dofmap.bs
        self._first = first
        self.shape = self._count * len(self._dofs), self._dofs.shape[1]

    def fill(self, affine: Floats) -> None:
        values = affine[self._first : self.end()].reshape(self._count, *self._dofs.shape)
        self.array.reshape(-1, self._count)[self._dofs] = np.moveaxis(values, 0, -1)

    def slots(self) -> Iterator[tuple[Integers, Integers]]:
        for slot, (component, dofs) in enumerate(product(range(self._count), self._dofs)):
            yield (
                self._count * dofs + component,
                self._first + slot * len(dofs) + np.arange(len(dofs)),
            )

    def end(self) -> int:
        return self._first + len(self.array)


type Input = IndexedInput | CellInput


class BrokenSpace:
    """The discontinuous twin of a Lagrange space, with its trial function u and test function v."""

    def __init__(self, lagrange: LagrangeSpace) -> None:
        mesh = lagrange.domain.mesh
        degree = lagrange.degree
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, discontinuous=True)
        self.space = fem.functionspace(mesh, element)
        self.u = ufl.TrialFunction(self.space)
        self.v = ufl.TestFunction(self.space)
        self.dofs: Integers = self.space.dofmap.list
        self.local = self.dofs.shape[1]
        self._node_of, self._cell_of = np.empty((2, self.dofs.size), dtype=np.int32)
        self._node_of[self.dofs] = lagrange.space.dofmap.list
        self._cell_of[self.dofs] = np.arange(len(self.dofs))[:, None]
        self._matrix: Any = None

    def compiled(self, integrals: Iterable[ufl.Form]) -> list[fem.Form]:
        """Compile the sum of the bilinear integrals and that of the linear ones, if there are
        any.
        """
        integrals = list(integrals)
        sums = [
            [integral for integral in integrals if len(integral.arguments()) == rank]
            for rank in (2, 1)
        ]
        return [compile_form(sum(own[1:], own[0])) for own in sums if own]

    def assemble(self, forms: list[fem.Form]) -> Floats:
        """Return the element entries of these compiled forms."""
        entries = np.empty(self.dofs.size * (self.local + 1))
        entries[-self.dofs.size if any(form.rank == 2 for form in forms) else 0 :] = 0.0
        for form in forms:
            if form.rank == 1:
                fem.assemble_vector(entries[-self.dofs.size :], form)
                continue
            self._matrix = self._matrix or self._matrix_for(form)
            self._matrix.data[:] = 0.0
            fem.assemble_matrix(self._matrix, form)
            entries[: -self.dofs.size] = self._matrix.data
        return entries

    def _matrix_for(self, form: fem.Form) -> Any:
        """Return a matrix with every cell's block, which then serves all forms."""
        matrix = fem.create_matrix(form)
        if matrix.data.size == self.dofs.size * self.local:
            return matrix
        # A form on facets alone has only the blocks of the cells beside them.
        return fem.create_matrix(compile_form(self.u * self.v * ufl.dx))

    def nodes(self) -> tuple[Integers, Integers]:
        """Return the continuous space's node for each entry's row, and for each matrix column."""
        return self._by_entry(self._node_of), self._columns().ravel()

    def cells(self) -> Integers:
        """Return the cell of each entry."""
        return self._by_entry(self._cell_of)

    def by_cell(self, entries: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return each cell's own equations, stacked: a matrix on the nodal values, and the
        loads.
        """
        count = self.dofs.size * self.local
        order = self.dofs.ravel()
        rows = entries[:count].reshape(-1, self.local)[order]
        starts = np.arange(0, count + 1, self.local)
        matrix = sparse.csr_array((rows.ravel(), self._columns()[order].ravel(), starts))
        return matrix, entries[count:][order]

    def _columns(self) -> Integers:
        # DOLFINx stores a row's entries by rising column, and not in the cell's local order.
        return self._node_of[np.sort(self.dofs)][self._cell_of]

    def _by_entry(self, by_row: Integers) -> Integers:
        return np.concatenate([np.repeat(by_row, self.local), by_row])


class AffineOperator(ABC):
    """A linear map from `count` affine coefficients to the element entries."""

    count: int
    tensor_size: float  # the numbers that tabulating it would take

    @abstractmethod
    def entries(self, affine: Floats) -> Floats:
        """Return the entries for one sample's coefficients, (count,)."""

    @abstractmethod
    def derivatives(self) -> Iterator[tuple[Floats, Integers]]:
        """Yield for each slot the entries' derivatives, and the coefficient each is taken by."""


class FormOperator(AffineOperator):
    """The operator that assembles some integrals, which are linear in their `inputs`."""

    def __init__(
        self, broken: BrokenSpace, integrals: Iterable[ufl.Form], inputs: list[Input]
    ) -> None:
        self._broken = broken
        self._forms = broken.compiled(integrals)
        self._inputs = inputs
        self.count = max(each.end() for each in inputs)
        rank = max((form.rank for form in self._forms), default=0)
        # An input on facets has no axis of cells. Such an operator is never tabulated.
        is_in_cells = all(each.shape[1:] == broken.dofs.shape[:1] for each in inputs)
        size = sum(prod(each.shape) for each in inputs) * broken.local**rank
        self.tensor_size = size if is_in_cells else np.inf

    def entries(self, affine: Floats) -> Floats:
        for each in self._inputs:
            each.fill(affine)
        return self._broken.assemble(self._forms)

    def derivatives(self) -> Iterator[tuple[Floats, Integers]]:
        cells = self._broken.cells()
        for each in self._inputs:
            each.array[:] = 0.0
        for each in self._inputs:
            for slot, sources in each.slots():
                each.array[slot] = 1.0
                yield self._broken.assemble(self._forms), sources[cells]
                each.array[slot] = 0.0


class SeparatedOperator(AffineOperator):
    """Another operator at the coefficients Σ θ_k tables[k], as a function of the few θ_k.

    It is always tabulated, since its table has only a column for each θ_k.
    """

    tensor_size = 0

    def __init__(self, operator: AffineOperator, tables: Floats) -> None:
        self._operator = operator
        self._tables = tables.reshape(len(tables), -1)
        self.count = len(tables)

    def entries(self, affine: Floats) -> Floats:
        # A coefficient that is uniform in space has one place in its table.
        return self._operator.entries(np.broadcast_to(affine @ self._tables, self._operator.count))

    def derivatives(self) -> Iterator[tuple[Floats, Integers]]:
        for k, unit in enumerate(np.eye(self.count)):
            entries = self.entries(unit)
            yield entries, np.broadcast_to(k, len(entries))
