"""Compiles a stage's terms on one mesh, and sorts them by what they depend on.

Integrals that no sample changes are summed into one constant part. Each of the others becomes an
operator, which maps some affine coefficients to the entries of the element matrices and vectors.
"""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import cast

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.fem.assembly.layout import LARGE_MESH, AffineLayout, Group, MediumGroup, TermGroup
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
from qmc_dolfinx.physics import supg
from qmc_dolfinx.physics.advection import curl
from qmc_dolfinx.physics.stages import Integrand, OfFlow, Stated, Term, diffusion, supply, uptake
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.datum import inside
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace, Role, nodes_of
from qmc_dolfinx.space.coefficients.measures import boundary_measure, data_quadrature
from qmc_dolfinx.space.coefficients.on_facets import OnFacets
from qmc_dolfinx.space.coefficients.sampled import InIntegral, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Expr, Formula, is_uniform, varies
from qmc_dolfinx.space.expressions.products import Product


class ElementForms:
    """The forms of one problem on one Lagrange space.

    Attributes:
        operators: They take the affine coefficients in this order: those of the medium unless it is
            deterministic, the groups that hold an uptake or a supply, and then `data`.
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
        self._stage = stage = on_mesh.transport
        stated = stage.terms_with(Stated)
        parts = [part for term in stated for part in term.coefficient.components]
        is_even = stage.weight is None and all(map(is_uniform, parts))
        if is_even and len(lagrange.domain.cells) >= LARGE_MESH:
            self._data_dx = ufl.dx(self._mesh, metadata={"quadrature_degree": 2 * lagrange.degree})
        constant = [integral for term in stated for integral in self._in_cells(term)]
        constant += self._boundary_integrals(conditions.integrals(stage.weight))
        for term in stage.terms:
            if term.coefficient is OfFlow.INNER_INFLOW:
                self._add_inner_inflow(cast(Integrand, term.integrand), on_mesh, flow)
        self._constant = self.broken.compiled(constant)
        self.of_medium = self._of_products(layout.potentials, layout.of_medium)
        leading = [
            None if layout.is_deterministic else self.of_medium,
            self._of_products(0, layout.of_terms),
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

    def of_groups(self, groups: dict[Group, int]) -> AffineOperator:
        """Return the operator that takes only these groups of products."""
        return cast(AffineOperator, self._of_products(0, groups))

    def _in_cells(self, term: Term[Stated]) -> list[ufl.Form]:
        """Return a term's integral. A component that parameters change becomes an operator."""
        lagrange = self._lagrange
        stated = term.coefficient
        key = stated.key
        weight = self._stage.weight

        def integrand(components: Sequence[Expr]) -> ufl.core.expr.Expr:
            return cast(Integrand, term.integrand)(components, self.broken.u, self.broken.v)

        if stated.is_default and weight is None:  # a constant needs no finer rule
            return [integrand(list(map(lagrange.to_ufl, stated.components))) * ufl.dx]
        # Only the coefficient itself can hide mass from the quadrature.
        other_role = key.role if key.role is Role.POINTWISE else Role.MEDIUM
        products = [Product.of(key.name, *stated.factors, c, weight) for c in stated.components]
        constant: list[Expr] = []
        for place, (deterministic, varying) in enumerate(products):
            own = stated.components[place]
            factor = prod(
                lagrange.to_ufl(each, key.role if each is own else other_role)
                for each in deterministic
            )
            constant.append(0 if varying else factor)
            if varying:
                unit = [factor if i == place else 0 for i in range(len(products))]
                self._add_in_cells(integrand, unit, varying, key.role)
        if all(product.varying for product in products):
            return []
        return [integrand(constant) * self._data_dx]

    def _boundary_integrals(self, integrals: list[BoundaryIntegral]) -> list[ufl.Form]:
        """Return the deterministic terms on facets, and add operators for the others."""
        lagrange = self._lagrange
        deterministic = [integral for integral in integrals if not integral.factors.varying]
        for integral in integrals:
            if varying := integral.factors.varying:
                self._add_on_facets(integral, varying)
        ds = boundary_measure(
            lagrange.domain, [integral.facets for integral in deterministic], lagrange.degree
        )
        return [self._facet_integrand(each) * ds(i) for i, each in enumerate(deterministic)]

    def _facet_integrand(self, integral: BoundaryIntegral, start: Expr = 1) -> ufl.core.expr.Expr:
        """Return the integrand with its deterministic factors, and with one more as the `start`."""
        coefficient = prod(map(self._lagrange.to_ufl, integral.factors.deterministic), start=start)
        return integral.integrand([coefficient], self.broken.u, self.broken.v)

    def _add_in_cells(
        self,
        integrand: Callable[[Sequence[Expr]], Expr],
        factors: Sequence[Expr],
        value: Formula,
        role: Role,
    ) -> None:
        """Add the operator of a term whose components are a varying value times these `factors`.

        It takes the values at the quadrature points, so one compiled form serves every expression.
        """
        cell = self._mesh.basix_cell()
        degree = self._data_dx.metadata()["quadrature_degree"]
        places = CellInput(self._mesh, basix.ufl.quadrature_element(cell, degree=degree))
        form = integrand([places.function * factor for factor in factors]) * self._data_dx
        points = np.asarray(basix.make_quadrature(cell, degree)[0])
        values = evaluated(self._lagrange, value, InIntegral(points, role))
        self._add(FormOperator(self.broken, [form], [places]), values)

    def _add_on_facets(self, integral: BoundaryIntegral, value: Formula) -> None:
        """Add the operator of a coefficient on facets that parameters change."""
        lagrange = self._lagrange
        operator, points, firsts = self._on_facets(integral)
        corners = lagrange.domain.vertices[lagrange.domain.facet_vertices(integral.facets)]
        if self._stage.weight is not None:  # where it jumps, each facet takes its own side
            points = inside(points)
        values = evaluated(lagrange, value, OnFacets(points, corners)).flat()
        self._add(operator, values.mapped(lambda array: array[:, firsts]))

    def _add_inner_inflow(self, integrand: Integrand, on_mesh: ProblemOnMesh, flow: Flow) -> None:
        """Add the operator of a term whose coefficient is the water that enters inside the mesh."""
        inner, lacks_value = inner_facets(on_mesh, self._lagrange.domain)
        if len(facets := inner[lacks_value]):
            integral = BoundaryIntegral(integrand, facets, Product((), None))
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
        ds = boundary_measure(lagrange.domain, [integral.facets], degree)
        form = self._facet_integrand(integral, function) * ds(0)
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

    def _of_products(self, potentials: int, groups: dict[Group, int]) -> AffineOperator | None:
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
            b = curl([ufl.grad(part) for part in phi])
            integrals.append(self._by_flow(b) * ufl.dx)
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
            # The components stand in the order that layout.py gives.
            parts = iter(places.function)
            for group, count in groups.items():
                found = self._integrands(group, [next(parts) for _ in range(count)])
                integrals += [integrand * measures[holds_data] for integrand, holds_data in found]
        return FormOperator(broken, integrals, inputs) if integrals else None

    def _by_flow(self, b: Sequence[Expr]) -> ufl.core.expr.Expr:
        """Return the integrand of the terms whose coefficient is the flow's own velocity."""
        terms = [term for term in self._stage.terms if term.coefficient is OfFlow.VELOCITY]
        return sum(cast(Integrand, t.integrand)(b, self.broken.u, self.broken.v) for t in terms)

    def _integrands(self, group: Group, parts: list[Expr]) -> Iterator[tuple[Expr, bool]]:
        """Yield the integrands that take one group of products.

        With each comes whether it holds a user's expression, and so needs the finer rule.
        """
        u = self.broken.u
        v = self.broken.v
        match group:
            case TermGroup(term, is_upwind=True):
                yield cast(Integrand, term.integrand)([1], u, supg.upwind(parts, v)), False
            case TermGroup(term):
                yield cast(Integrand, term.integrand)(parts, u, v), False
            case MediumGroup.VELOCITY:
                yield self._by_flow(parts), False
            case MediumGroup.TENSOR:
                yield diffusion(parts, u, v), False
            case MediumGroup.TAU_B_DIV_K:
                yield supg.of_divergence(parts, u, v), False
            case MediumGroup.TAU_B_K:
                yield supg.of_curvature(parts, u, v), False
            case MediumGroup.TAU_B:
                yield from self._upwinded(parts)

    def _upwinded(self, tau_b: list[Expr]) -> Iterator[tuple[Expr, bool]]:
        """Yield SUPG's part of each term that no sample changes, as `_integrands` does.

        They take no porosity, since τ b is already multiplied by it.
        """
        lagrange = self._lagrange
        u = self.broken.u
        v = self.broken.v
        for term in self._stage.terms_with(Stated):
            stated = term.coefficient
            value = stated.components[0]
            # Any other K has its curvature in the group TAU_B_K.
            if (
                term.integrand is diffusion
                and self._stage.has_default_diffusion
                and lagrange.degree > 1
            ):
                yield supg.of_constant_diffusion(lagrange.to_ufl(value), tau_b, u, v), False
            elif term.integrand in (uptake, supply) and not varies(value):
                rate = lagrange.to_ufl(value, stated.key.role)
                yield term.integrand([rate], u, supg.upwind(tau_b, v)), True
