"""The UFL forms compiled on a broken space, where assembly gives each cell's own matrix."""

from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.compilation import compile_form
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.measures import boundary_measure, data_quadrature
from qmc_dolfinx.fem import forms
from qmc_dolfinx.fem.flow import tensor_entries
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.support.arrays import Floats, Integers


class ElementForms:
    """Entries are those of all element matrices, followed by those of all element vectors."""

    def __init__(
        self,
        target: Coefficients,
        problem: Problem,
        stabilization: str,
        source: Coefficient,
        fluxes: list[tuple[Integers, Coefficient]],
    ) -> None:
        mesh, degree = target.domain.mesh, target.degree
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, discontinuous=True)
        broken = fem.functionspace(mesh, element)
        u, v, phi = ufl.TrialFunction(broken), ufl.TestFunction(broken), fem.Function(broken)
        velocity = problem.velocity and ufl.as_vector(list(map(target.to_ufl, problem.velocity)))
        equation = forms.Equation(
            target.epsilon,
            target.in_integral(source),
            velocity,
            None if problem.reaction is None else target.in_integral(problem.reaction),
            ufl.dx(mesh, metadata=data_quadrature(degree)),
        )
        a, load = forms.fixed_terms(equation, u, v)
        ds = boundary_measure(target.domain, [facets for facets, _ in fluxes], degree)
        for i, (_, flux) in enumerate(fluxes):
            load += target.to_ufl(flux) * v * ds(i)
        self._fixed = compile_form(a), compile_form(load)

        # For each coefficient: its array, and (slots, cells) tables of places and of features
        self._inputs = [(phi.x.array, broken.dofmap.list.T, target.space.dofmap.list.T)]
        self.points: Floats | None = None  # where SUPG's features stand on the reference cell
        a, load = forms.random_convection(phi, u, v), None
        if stabilization != "none":
            streamline, load = self._streamline_terms(target, equation, u, v)
            a += streamline
        self._random = compile_form(a), None if load is None else compile_form(load)
        self._matrix = fem.create_matrix(self._fixed[0])

        node_of = np.empty(broken.dofmap.list.size, dtype=np.int32)
        node_of[broken.dofmap.list] = target.space.dofmap.list
        self._cell_of = np.empty_like(node_of)
        self._cell_of[broken.dofmap.list] = np.arange(len(broken.dofmap.list))[:, None]
        self._broken_dofs = broken.dofmap.list
        self._node_of, self._local = node_of, broken.dofmap.list.shape[1]

    def nodes(self) -> tuple[Integers, Integers]:
        """The row of each entry, and the column of each matrix entry, in the continuous space."""
        return self._by_entry(self._node_of), self._node_of[self._matrix.indices]

    def by_cell(self, entries: Floats) -> tuple[sparse.csr_array, Floats]:
        """The cells' own equations, one below the other, in the values at the nodes."""
        count, order = len(self._matrix.indices), self._broken_dofs.ravel()
        rows, columns = (
            a.reshape(-1, self._local)[order] for a in (entries[:count], self._matrix.indices)
        )
        starts = np.arange(len(order) + 1) * self._local
        matrix = sparse.csr_array((rows.ravel(), self._node_of[columns.ravel()], starts))
        return matrix, entries[count:][order]

    @property
    def tensor_size(self) -> int:
        """The numbers that tabulating the forms would take."""
        return sum(places.size for _, places, _ in self._inputs) * self._local**2

    def fixed(self) -> Floats:
        return self._assemble(*self._fixed)

    def random(self, features: Floats) -> Floats:
        for array, places, sources in self._inputs:
            array[places] = features[sources]
        return self._assemble(*self._random)

    def derivatives(self) -> Iterator[tuple[Floats, Integers]]:
        """For each local slot: each entry's derivative, and the feature it is taken by."""
        cells = self._by_entry(self._cell_of)
        for array, _, _ in self._inputs:
            array[:] = 0.0
        for array, places, sources in self._inputs:
            for slot, features in zip(places, sources, strict=True):
                array[slot] = 1.0
                yield self._assemble(*self._random), features[cells]
                array[slot] = 0.0

    def _by_entry(self, by_row: Integers) -> Integers:
        return np.concatenate([np.repeat(by_row, self._local), by_row])

    def _assemble(self, a: fem.Form, load: fem.Form | None) -> Floats:
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, a)
        vector = np.zeros(len(self._node_of))
        if load is not None:
            fem.assemble_vector(vector, load)
        return np.concatenate([self._matrix.data, vector])

    def _streamline_terms(
        self, target: Coefficients, equation: forms.Equation, u: forms.Expr, v: forms.Expr
    ) -> tuple[ufl.Form, ufl.Form]:
        mesh, dimension = target.domain.mesh, target.domain.dimension
        pairs, degree = tensor_entries(dimension), u.ufl_element().degree
        count, cell = dimension + len(pairs), mesh.basix_cell()
        if degree == 1 and equation.velocity is None:  # b is constant in each cell
            element, measure = basix.ufl.element("DG", cell, 0, shape=(count,)), equation.data_dx
            self.points = np.full((1, dimension), 1 / (dimension + 1))
        else:
            element = basix.ufl.quadrature_element(cell, (count,), degree=2 * degree)
            measure = ufl.dx(mesh, metadata={"quadrature_degree": 2 * degree})
            self.points = np.asarray(basix.make_quadrature(cell, 2 * degree)[0])
        space = fem.functionspace(mesh, element)
        values = fem.Function(space)
        places = count * space.dofmap.list.T + np.arange(count)[:, None, None]
        places = places.reshape(-1, len(target.domain.cells))
        sources = len(target.nodes) + np.arange(places.size).reshape(places.shape)
        self._inputs.append((values.x.array, places, sources))
        axes = range(dimension)
        tau_b = ufl.as_vector([values[i] for i in axes])
        tau_bb = ufl.as_matrix(
            [[values[dimension + pairs.index((min(i, j), max(i, j)))] for j in axes] for i in axes]
        )
        return forms.streamline_terms(equation, tau_b, tau_bb, u, v, measure)
