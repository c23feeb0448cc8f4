"""Builds and compiles a problem's UFL forms on one mesh, and sorts them by what they depend on.

Integrals that no sample changes are summed into one constant part. Each of the others becomes an
operator, which maps some affine coefficients to the entries of the element matrices and vectors.
"""

from collections.abc import Sequence
from math import prod
from typing import cast

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.assembly.layout import LARGE_MESH, AffineLayout
from qmc_dolfinx.fem.assembly.operators import (
    AffineOperator,
    BrokenSpace,
    CellInput,
    FormOperator,
    IndexedInput,
    Input,
    SeparatedOperator,
)
from qmc_dolfinx.fem.discretisation.conditions import BoundaryIntegral, Conditions
from qmc_dolfinx.fem.flows.base import Flow
from qmc_dolfinx.fem.flows.inner_inflow import InnerInflow, inner_facets
from qmc_dolfinx.mesh.domain import barycentric
from qmc_dolfinx.physics import transport as forms
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.datum import inside
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace, Role, nodes_of
from qmc_dolfinx.space.coefficients.measures import boundary_measure, data_quadrature
from qmc_dolfinx.space.coefficients.on_facets import OnFacets
from qmc_dolfinx.space.coefficients.sampled import InCells, InIntegral, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Formula, is_uniform, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.products import Product


class ElementForms:
    """The forms of one problem on one Lagrange space.

    Attributes:
        operators: They take the affine coefficients in this order: those of the medium unless it is
            deterministic, the products of τ b with a source or a reaction, and then `data`.
        data: The user's coefficients that parameters change, as their operators take them.
    """

    def __init__(
        self,
        on_mesh: ProblemOnMesh,
        lagrange: LagrangeSpace,
        layout: AffineLayout,
        conditions: Conditions,
        flow: Flow,
    ) -> None:
        self._lagrange = lagrange
        self._layout = layout
        self._mesh = lagrange.domain.mesh
        self.broken = BrokenSpace(lagrange)
        self._data_dx = ufl.dx(self._mesh, metadata=data_quadrature(lagrange.degree))
        self.data: list[Sampled | InnerInflow] = []
        self._of_data: list[AffineOperator] = []
        problem = on_mesh.problem
        self._weight = on_mesh.porosity_weight
        given = {
            "diffusivity": problem.diffusivity,
            "reaction": problem.reaction,
            "source": on_mesh.source,
        }
        data = [self._weight, *given.values(), *(on_mesh.velocity or ())]
        is_even = all(value is None or is_uniform(value) for value in data)
        if is_even and len(lagrange.domain.cells) >= LARGE_MESH:
            self._data_dx = ufl.dx(self._mesh, metadata={"quadrature_degree": 2 * lagrange.degree})
        epsilon = lagrange.epsilon if problem.diffusivity is None else None
        constant = []
        if epsilon is not None and self._weight is None:
            constant.append(self._integrand("diffusivity", epsilon) * ufl.dx)
        elif epsilon is not None:
            given["diffusivity"] = Formula("diffusivity", "epsilon")
        for key, value in given.items():
            if value is not None:
                constant += self._cell_integrals(key, value)
        constant += self._velocity_integrals(on_mesh.velocity or ())
        constant += self._boundary_integrals(
            [integral.times(self._weight) for integral in conditions.integrals]
        )
        self._add_clean_water(on_mesh, flow)
        self._constant = self.broken.compiled(constant)

        # SUPG's terms take these without the porosity, since τ b is already multiplied by it.
        reaction, source = (
            None
            if given[key] is None or varies(given[key])
            else lagrange.to_ufl(given[key], Role[key.upper()])
            for key in ("reaction", "source")
        )
        known = forms.DeterministicData(epsilon, reaction, source)
        self.of_medium = self._in_medium(layout.potentials, layout.of_medium, known)
        leading = [
            None if layout.is_deterministic else self.of_medium,
            self._in_medium(0, layout.of_data, known),
        ]
        self.operators = [*filter(None, leading), *self._of_data]

    def constant_entries(self, deterministic: Floats | None) -> Floats:
        """Return the element entries that no sample changes, given a deterministic medium's."""
        entries = self.broken.assemble(self._constant)
        return (
            entries + self.of_medium.entries(deterministic)
            if self.of_medium and deterministic is not None
            else entries
        )

    def of_groups(self, groups: dict[str, int]) -> AffineOperator:
        """Return the operator that takes only these groups of products."""
        return cast(
            AffineOperator, self._in_medium(0, groups, forms.DeterministicData(None, None, None))
        )

    def _integrand(self, key: str, coefficient: forms.Expr) -> forms.Expr:
        return forms.INTEGRANDS[key](coefficient, self.broken.u, self.broken.v)

    def _cell_integrals(self, key: str, value: Coefficient) -> list[ufl.Form]:
        """Return the integral of one coefficient, or add an operator if parameters change it."""
        deterministic, varying = Product.of(key, value, self._weight)
        # Only the coefficient itself can hide mass from the quadrature.
        factors = [
            self._lagrange.to_ufl(c, Role[key.upper()] if c is value else Role.MEDIUM)
            for c in deterministic
        ]
        if varying:
            self._add_in_cells(key, varying, prod(factors))
            return []
        return [self._integrand(key, prod(factors)) * self._data_dx]

    def _velocity_integrals(self, velocity: Sequence[Coefficient]) -> list[ufl.Form]:
        """Return the given velocity's integral.

        A component that parameters change is an operator.
        """
        products = [Product.of("velocity", part, self._weight) for part in velocity]
        components = []
        for axis, (deterministic, varying) in enumerate(products):
            factor = prod(self._lagrange.to_ufl(c, Role.POINTWISE) for c in deterministic)
            components.append(0 if varying else factor)
            if varying:
                direction = ufl.unit_vector(axis, len(velocity))
                self._add_in_cells("velocity", varying, factor * direction)
        if all(product.varying for product in products):
            return []
        return [self._integrand("velocity", ufl.as_vector(components)) * self._data_dx]

    def _boundary_integrals(self, integrals: list[BoundaryIntegral]) -> list[ufl.Form]:
        """Return the deterministic fluxes and transfers, and add operators for the others."""
        lagrange = self._lagrange
        deterministic = [integral for integral in integrals if not integral.varying]
        for integral in integrals:
            if integral.varying:
                self._add_on_facets(integral, integral.varying)
        ds = boundary_measure(
            lagrange.domain, [integral.facets for integral in deterministic], lagrange.degree
        )
        return [
            self._integrand(integral.kind, prod(map(lagrange.to_ufl, integral.deterministic)))
            * ds(i)
            for i, integral in enumerate(deterministic)
        ]

    def _add_in_cells(self, key: str, value: Formula, factor: forms.Expr) -> None:
        """Add the operator of a coefficient in the cells, times a deterministic `factor`.

        It takes the values at the quadrature points, so one compiled form serves every expression.
        """
        cell = self._mesh.basix_cell()
        degree = self._data_dx.metadata()["quadrature_degree"]
        places = CellInput(self._mesh, basix.ufl.quadrature_element(cell, degree=degree))
        operator = FormOperator(
            self.broken, [self._integrand(key, places.function * factor) * self._data_dx], [places]
        )
        points = np.asarray(basix.make_quadrature(cell, degree)[0])
        if key == "velocity":
            self._add(operator, evaluated(self._lagrange, value, InCells(points)))
        else:
            self._add(
                operator, evaluated(self._lagrange, value, InIntegral(points, Role[key.upper()]))
            )

    def _add_on_facets(self, integral: BoundaryIntegral, value: Formula) -> None:
        """Add the operator of a coefficient on facets that parameters change."""
        lagrange = self._lagrange
        operator, points, firsts = self._on_facets(integral)
        corners = lagrange.domain.vertices[lagrange.domain.facet_vertices(integral.facets)]
        if self._weight is not None:  # where it jumps at a vertex, each facet takes its own side
            points = inside(points)
        values = evaluated(lagrange, value, OnFacets(points, corners)).flat()
        self._add(operator, values.mapped(lambda array: array[:, firsts]))

    def _add_clean_water(self, on_mesh: ProblemOnMesh, flow: Flow) -> None:
        """Add the operator of the water that enters inside the mesh, which acts as a transfer."""
        inner, is_clean = inner_facets(on_mesh.problem, self._lagrange.domain)
        if len(facets := inner[is_clean]):
            integral = BoundaryIntegral("transfer", facets, (), None)
            operator, points, firsts = self._on_facets(integral)
            self._of_data.append(operator)
            self.data.append(InnerInflow(on_mesh, self._lagrange, flow, facets, points, firsts))

    def _on_facets(self, integral: BoundaryIntegral) -> tuple[AffineOperator, Floats, Integers]:
        """Return the operator that takes a nodal interpolant of the integral's varying factor.

        With it come the nodes, (facets, p, d), and which of them it takes once they are flattened.
        The interpolant is two degrees above u, so that its error is the smaller one.
        """
        lagrange = self._lagrange
        degree = self._lagrange.degree
        element = basix.ufl.element(
            "Lagrange", self._mesh.basix_cell(), degree + 2, discontinuous=True
        )
        function = fem.Function(space := fem.functionspace(self._mesh, element))
        cells, opposite = lagrange.domain.cells_at(integral.facets)
        is_on = np.abs(barycentric(space.element.interpolation_points).T[opposite]) < 1e-12
        dofs = space.dofmap.list[cells][is_on].reshape(len(cells), -1)
        places, firsts = np.unique(dofs, return_index=True)
        coefficient = prod(map(lagrange.to_ufl, integral.deterministic), start=function)
        form = self._integrand(integral.kind, coefficient) * boundary_measure(
            lagrange.domain, [integral.facets], degree
        )(0)
        operator = FormOperator(
            self.broken, [form], [IndexedInput(function.x.array, places, np.arange(len(places)))]
        )
        return operator, nodes_of(space, lagrange.domain)[dofs], firsts

    def _add(self, operator: AffineOperator, values: Sampled) -> None:
        """Add an operator for a coefficient's separated part, and one for its inseparable rest."""
        if len(values.tables):
            self._of_data.append(SeparatedOperator(operator, values.tables))
            self.data.append(values.only_factors())
        if values.rest:
            self._of_data.append(operator)
            self.data.append(values.only_rest().flat())

    def _in_medium(
        self, potentials: int, groups: dict[str, int], deterministic: forms.DeterministicData
    ) -> AffineOperator | None:
        """Return the operator that takes so many components of φ and these groups of products."""
        broken = self.broken
        nodes = len(self._lagrange.nodes)
        integrals = []
        phi = [fem.Function(broken.space) for _ in range(potentials)]
        inputs: list[Input] = [
            IndexedInput(
                part.x.array, broken.dofs.T, self._lagrange.space.dofmap.list.T + i * nodes
            )
            for i, part in enumerate(phi)
        ]
        if phi:
            integrals.append(forms.random_convection(phi, broken.u, broken.v))
        if groups:
            cell = self._mesh.basix_cell()
            shape = (sum(groups.values()),)
            degree = 2 * self._lagrange.degree
            if len(self._layout.points) == 1:
                element = basix.ufl.element("DG", cell, 0, shape=shape)
                measures = (ufl.dx, self._data_dx)
            else:
                element = basix.ufl.quadrature_element(cell, shape, degree=degree)
                measures = (ufl.dx(self._mesh, metadata={"quadrature_degree": degree}),) * 2
            inputs.append(places := CellInput(self._mesh, element, potentials * nodes))
            parts = iter(places.function)
            affine = {name: [next(parts) for _ in range(count)] for name, count in groups.items()}
            found = forms.product_integrands(affine, deterministic, broken.u, broken.v)
            integrals += [integrand * measures[holds_data] for integrand, holds_data in found]
        return FormOperator(broken, integrals, inputs) if integrals else None
