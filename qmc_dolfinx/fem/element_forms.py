"""A problem's forms on one mesh, sorted into a fixed part and pieces that samples change."""

from collections.abc import Sequence
from math import prod

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from qmc_dolfinx.expressions import sampled
from qmc_dolfinx.expressions.coefficients import Coefficients, nodes_of
from qmc_dolfinx.expressions.formula import Formula, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.measures import boundary_measure, data_quadrature
from qmc_dolfinx.expressions.sampled import Sampled
from qmc_dolfinx.fem import forms
from qmc_dolfinx.fem.layout import Layout
from qmc_dolfinx.fem.pieces import (
    BrokenSpace,
    FormPiece,
    InCells,
    Input,
    Piece,
    Products,
    Scattered,
)
from qmc_dolfinx.mesh.domain import barycentric
from qmc_dolfinx.problem.boundaries import BoundaryTerm, Conditions
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.support.arrays import Floats


class ElementForms:
    """`pieces` take the features in their order: the medium's unless it is steady, the products
    with data, and then `data`, the coefficients that parameters change.
    """

    def __init__(
        self, on_mesh: ProblemOnMesh, target: Coefficients, layout: Layout, conditions: Conditions
    ) -> None:
        self._target, self._layout, self._mesh = target, layout, target.domain.mesh
        self.broken = BrokenSpace(target)
        self._data_dx = ufl.dx(self._mesh, metadata=data_quadrature(target.degree))
        self.data, self._of_data = list[Sampled](), list[Piece]()
        problem = on_mesh.problem
        given = {
            "diffusivity": problem.diffusivity,
            "reaction": problem.reaction,
            "source": on_mesh.source,
        }
        certain = {
            key: target.in_integral(value, key)
            for key, value in given.items()
            if value is not None and not varies(value)
        }
        fixed = [self._term(key, value) * self._data_dx for key, value in certain.items()]
        epsilon = target.epsilon if problem.diffusivity is None else None
        if epsilon is not None:
            fixed.insert(0, self._term("diffusivity", epsilon) * ufl.dx)
        for key, value in given.items():
            if varies(value):
                self._add_in_cells(key, value)
        fixed += self._velocity_terms(on_mesh.velocity or ())
        fixed += self._boundary_terms(conditions.terms)
        self._fixed = self.broken.compiled(fixed)

        known = forms.Certain(epsilon, certain.get("reaction"), certain.get("source"))
        self.of_medium = self._in_medium(layout.potentials, layout.of_medium, known)
        leading = [
            None if layout.is_steady else self.of_medium,
            self._in_medium(0, layout.of_data, known),
        ]
        self.pieces = [*filter(None, leading), *self._of_data]

    def fixed(self, steady: Floats | None) -> Floats:
        """With the features of a steady medium."""
        entries = self.broken.assemble(self._fixed)
        return (
            entries + self.of_medium.entries(steady)
            if self.of_medium and steady is not None
            else entries
        )

    def _term(self, key: str, coefficient: forms.Expr) -> forms.Expr:
        return forms.TERMS[key](coefficient, self.broken.u, self.broken.v)

    def _velocity_terms(self, velocity: Sequence[Coefficient]) -> list[ufl.Form]:
        for axis, part in enumerate(velocity):
            if varies(part):
                self._add_in_cells("velocity", part, ufl.unit_vector(axis, len(velocity)))
        certain = [0 if varies(part) else self._target.to_ufl(part) for part in velocity]
        if all(map(varies, velocity)):
            return []
        return [self._term("velocity", ufl.as_vector(certain)) * self._data_dx]

    def _boundary_terms(self, terms: list[BoundaryTerm]) -> list[ufl.Form]:
        target, certain = self._target, [term for term in terms if not term.varying]
        for term in terms:
            if term.varying:
                self._add_on_facets(term, term.varying)
        ds = boundary_measure(target.domain, [term.facets for term in certain], target.degree)
        return [
            self._term(term.kind, prod(map(target.to_ufl, term.certain))) * ds(i)
            for i, term in enumerate(certain)
        ]

    def _add_in_cells(self, key: str, value: Formula, direction: forms.Expr = 1) -> None:
        """By its values at the quadrature points, so one compiled form serves all expressions."""
        cell, degree = self._mesh.basix_cell(), self._data_dx.metadata()["quadrature_degree"]
        places = InCells(self._mesh, basix.ufl.quadrature_element(cell, degree=degree))
        piece = FormPiece(
            self.broken, [self._term(key, places.function * direction) * self._data_dx], [places]
        )
        points = np.asarray(basix.make_quadrature(cell, degree)[0])
        if key == "velocity":
            self._add(piece, sampled.in_cells(self._target, value, points))
        else:
            self._add(piece, sampled.in_integral(self._target, value, points, key))

    def _add_on_facets(self, term: BoundaryTerm, value: Formula) -> None:
        """By its interpolant of two degrees more, on the facets alone."""
        target, degree = self._target, self._target.degree
        element = basix.ufl.element(
            "Lagrange", self._mesh.basix_cell(), degree + 2, discontinuous=True
        )
        function = fem.Function(space := fem.functionspace(self._mesh, element))
        cells, opposite = target.domain.cells_at(term.facets)
        is_on = np.abs(barycentric(space.element.interpolation_points).T[opposite]) < 1e-12
        places = np.unique(space.dofmap.list[cells][is_on])
        coefficient = prod(map(target.to_ufl, term.certain), start=function)
        form = self._term(term.kind, coefficient) * boundary_measure(
            target.domain, [term.facets], degree
        )(0)
        piece = FormPiece(
            self.broken, [form], [Scattered(function.x.array, places, np.arange(len(places)))]
        )
        self._add(piece, sampled.at_points(target, value, nodes_of(space, target.domain)[places]))

    def _add(self, piece: Piece, values: Sampled) -> None:
        if len(values.tables):
            self._of_data.append(Products(piece, values.tables))
            self.data.append(values.only_factors())
        if values.rest:
            self._of_data.append(piece)
            self.data.append(values.only_rest().flat())

    def _in_medium(
        self, potentials: int, groups: dict[str, int], certain: forms.Certain
    ) -> Piece | None:
        broken, nodes, terms = self.broken, len(self._target.nodes), []
        phi = [fem.Function(broken.space) for _ in range(potentials)]
        inputs: list[Input] = [
            Scattered(part.x.array, broken.dofs.T, self._target.space.dofmap.list.T + i * nodes)
            for i, part in enumerate(phi)
        ]
        if phi:
            terms.append(forms.random_convection(phi, broken.u, broken.v))
        if groups:
            cell, shape, degree = (
                self._mesh.basix_cell(),
                (sum(groups.values()),),
                2 * self._target.degree,
            )
            if len(self._layout.points) == 1:
                element, measures = (
                    basix.ufl.element("DG", cell, 0, shape=shape),
                    (ufl.dx, self._data_dx),
                )
            else:
                element = basix.ufl.quadrature_element(cell, shape, degree=degree)
                measures = (ufl.dx(self._mesh, metadata={"quadrature_degree": degree}),) * 2
            inputs.append(places := InCells(self._mesh, element, potentials * nodes))
            parts = iter(places.function)
            features = {name: [next(parts) for _ in range(count)] for name, count in groups.items()}
            found = forms.feature_terms(features, certain, broken.u, broken.v)
            terms += [integrand * measures[holds_data] for integrand, holds_data in found]
        return FormPiece(broken, terms, inputs) if terms else None
