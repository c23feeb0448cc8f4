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
from qmc_dolfinx.expressions.data import inside
from qmc_dolfinx.expressions.formula import Formula, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.measures import boundary_measure, data_quadrature
from qmc_dolfinx.expressions.on_facets import in_facet_integral
from qmc_dolfinx.expressions.products import Product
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
        problem, self._weight = on_mesh.problem, on_mesh.porosity_weight
        given = {
            "diffusivity": problem.diffusivity,
            "reaction": problem.reaction,
            "source": on_mesh.source,
        }
        epsilon = target.epsilon if problem.diffusivity is None else None
        fixed = []
        if epsilon is not None and self._weight is None:
            fixed.append(self._term("diffusivity", epsilon) * ufl.dx)
        elif epsilon is not None:
            given["diffusivity"] = Formula("diffusivity", "epsilon")
        for key, value in given.items():
            if value is not None:
                fixed += self._cell_terms(key, value)
        fixed += self._velocity_terms(on_mesh.velocity or ())
        fixed += self._boundary_terms([term.times(self._weight) for term in conditions.terms])
        self._fixed = self.broken.compiled(fixed)

        # SUPG's terms take these without the weight, which the features τ b hold.
        reaction, source = (
            None
            if given[key] is None or varies(given[key])
            else target.in_integral(given[key], key)
            for key in ("reaction", "source")
        )
        known = forms.Certain(epsilon, reaction, source)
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

    def _cell_terms(self, key: str, value: Coefficient) -> list[ufl.Form]:
        """The weighted term of one coefficient; none if parameters make it a piece instead."""
        certain, varying = Product.of(key, value, self._weight)
        # Only the coefficient itself can hide mass from the quadrature.
        factors = [self._target.in_integral(c, key if c is value else "flow") for c in certain]
        if varying:
            self._add_in_cells(key, varying, prod(factors))
            return []
        return [self._term(key, prod(factors)) * self._data_dx]

    def _velocity_terms(self, velocity: Sequence[Coefficient]) -> list[ufl.Form]:
        products = [Product.of("velocity", part, self._weight) for part in velocity]
        components = []
        for axis, (certain, varying) in enumerate(products):
            factor = prod(map(self._target.in_flow, certain))
            components.append(0 if varying else factor)
            if varying:
                direction = ufl.unit_vector(axis, len(velocity))
                self._add_in_cells("velocity", varying, factor * direction)
        if all(product.varying for product in products):
            return []
        return [self._term("velocity", ufl.as_vector(components)) * self._data_dx]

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

    def _add_in_cells(self, key: str, value: Formula, factor: forms.Expr) -> None:
        """By its values at the quadrature points, so one compiled form serves all expressions."""
        cell, degree = self._mesh.basix_cell(), self._data_dx.metadata()["quadrature_degree"]
        places = InCells(self._mesh, basix.ufl.quadrature_element(cell, degree=degree))
        piece = FormPiece(
            self.broken, [self._term(key, places.function * factor) * self._data_dx], [places]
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
        dofs = space.dofmap.list[cells][is_on].reshape(len(cells), -1)
        places, firsts = np.unique(dofs, return_index=True)
        coefficient = prod(map(target.to_ufl, term.certain), start=function)
        form = self._term(term.kind, coefficient) * boundary_measure(
            target.domain, [term.facets], degree
        )(0)
        piece = FormPiece(
            self.broken, [form], [Scattered(function.x.array, places, np.arange(len(places)))]
        )
        corners = target.domain.vertices[target.domain.facet_vertices(term.facets)]
        points = nodes_of(space, target.domain)[dofs]
        if self._weight is not None:  # where it jumps at a vertex, each facet takes its own side
            points = inside(points)
        values = in_facet_integral(target, value, corners, points).flat()
        self._add(piece, values.mapped(lambda array: array[:, firsts]))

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
