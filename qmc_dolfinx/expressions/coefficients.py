"""Users' coefficients on a mesh: as UFL for forms, or as values at points."""

from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx.fem
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from qmc_dolfinx.expressions.compilation import compile_expression
from qmc_dolfinx.expressions.data import Datum, datum_of
from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.subcells import project_datum
from qmc_dolfinx.mesh.domain import Domain, barycentric, format_point
from qmc_dolfinx.support.arrays import Floats, Integers, in_space
from qmc_dolfinx.support.errors import InputError


class Coefficients:
    """Brings coefficients onto the Lagrange space of a degree on a domain.

    The domain may be a refinement of the mesh on which a user wrote them.
    """

    def __init__(self, domain: Domain, epsilon: float, degree: int) -> None:
        self.domain, self._epsilon, self.degree = domain, epsilon, degree
        self.epsilon = self.constant(epsilon)  # not a literal, so one compilation serves all ε
        self.space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.nodes: Floats = _nodes_of(self.space, domain)
        # For coefficients that even subdivided cells do not resolve: the mass that each cell may
        # hide, and the whole mass that was seen
        self.unseen: list[tuple[Coefficient, Floats, float]] = []

    def constant(self, value: Any) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self.domain.mesh, np.asarray(value, dtype=float))

    def to_ufl(self, value: Coefficient) -> ufl.core.expr.Expr:
        if isinstance(value, Formula):
            x = ufl.SpatialCoordinate(self.domain.mesh)
            value = value.to_ufl([x[i] for i in range(len(x))], self.epsilon, self.domain.length)
        if not isinstance(value, ufl.core.expr.Expr):
            space = dolfinx.fem.functionspace(self.domain.mesh, ("Lagrange", self.degree + 2))
            function = dolfinx.fem.Function(space)
            function.x.array[:] = value(in_space(_nodes_of(space, self.domain)).T)
            return function
        if isinstance(value, ufl.classes.ConstantValue):
            return self.constant(float(value))  # UFL would drop a term with a literal zero
        return self._on_this_mesh(value)

    def in_integral(self, value: Coefficient) -> ufl.core.expr.Expr:
        """For integrals over cells. On an adapted mesh it is the projection onto each cell's
        polynomials, which keeps the moments of a peak or a jump that the cell does not resolve.
        """
        datum = self.datum(value) if self.domain.is_adapted else None
        if datum is None:
            return self.to_ufl(value)
        cell = self.domain.mesh.basix_cell()
        element = basix.ufl.element("Lagrange", cell, self.degree, discontinuous=True)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.domain.mesh, element))
        corners = self.domain.vertices[self.domain.cells]
        values, unseen = project_datum(datum, corners, element.basix_element)
        function.x.array[function.function_space.dofmap.list] = values
        if unseen.any():
            mass = float(np.abs(values).mean(axis=1) @ self.domain.volumes)
            self.unseen.append((value, unseen, max(mass, 1e-9 * unseen.sum())))
        return function

    def datum(self, value: Coefficient) -> Datum | None:
        return datum_of(value, self.domain.dimension, self._epsilon, self.domain.length)

    @cached_property
    def shares(self) -> Floats:
        """The barycentric coordinates of a cell's nodes."""
        return _shares_of(self.space)

    def on_facets(self, facets: Integers) -> Integers:
        """The nodes of each facet."""
        cells, opposite = self.domain.cells_at(facets)
        local = np.array([np.flatnonzero(share == 0) for share in self.shares.T])
        return np.asarray(self.space.dofmap.list[cells[:, None], local[opposite]])

    def at_nodes(self, key: str, value: Coefficient, dofs: Integers | None = None) -> Floats:
        """The finite values at the given degrees of freedom, or at all."""
        chosen = slice(None) if dofs is None else dofs
        points = self.nodes[chosen]
        if isinstance(value, Formula):
            values = value.at(points, self._epsilon, self.domain.length)
        elif isinstance(value, ufl.core.expr.Expr):
            values = np.empty(len(self.nodes))
            reference = self.space.element.interpolation_points
            values[self.space.dofmap.list] = self.in_cells(self.to_ufl(value), reference)
            values = values[chosen]
        else:
            values = np.zeros(len(points)) + value(in_space(points).T)
        if not np.isfinite(values).all():
            place = format_point(points[np.argmin(np.isfinite(values))])
            raise InputError(f"{key} is not finite at {place}: correct its expression", key)
        return values

    def in_cells(self, expression: ufl.core.expr.Expr, reference: Floats) -> Floats:
        """The values at the same reference points of every cell, (cells, points, ...)."""
        cells = np.arange(len(self.domain.cells), dtype=np.int32)
        return compile_expression(expression, reference).eval(self.domain.mesh, cells)

    def _on_this_mesh(self, expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        mesh = self.domain.mesh
        others = [d for d in ufl.domain.extract_domains(expression) if d != mesh.ufl_domain()]
        if not others:
            return expression
        if any(other.geometric_dimension != self.domain.dimension for other in others):
            raise InputError("a UFL coefficient belongs to another mesh: pass that mesh too")
        twins = {c: self.constant(c.value) for c in extract_constants(expression)}
        twins |= {f: self._transfer(f) for f in extract_coefficients(expression)}
        for other in others:
            for quantity in (ufl.SpatialCoordinate, ufl.FacetNormal):
                twins[quantity(other)] = quantity(mesh)
        return ufl.replace(expression, twins)

    def _transfer(self, function: dolfinx.fem.Function) -> dolfinx.fem.Function:
        element, cell = function.ufl_element(), self.domain.mesh.basix_cell()
        if element.cell_type != cell:  # its mesh was split
            element = basix.ufl.element(
                "Lagrange",
                cell,
                element.embedded_superdegree,
                shape=function.ufl_shape,
                discontinuous=element.discontinuous,
            )
        space = dolfinx.fem.functionspace(self.domain.mesh, element)
        twin, cells = dolfinx.fem.Function(space), np.arange(len(self.domain.cells), dtype=np.int32)
        padding = 1e-10 * self.domain.length
        data = dolfinx.fem.create_interpolation_data(space, function.function_space, cells, padding)
        twin.interpolate_nonmatching(function, cells, data)
        return twin


def _shares_of(space: dolfinx.fem.FunctionSpace) -> Floats:
    shares = barycentric(space.element.interpolation_points)
    shares[np.abs(shares) < 1e-14] = 0.0
    return shares


def _nodes_of(space: dolfinx.fem.FunctionSpace, domain: Domain) -> Floats:
    """Exact on the side x = 0, where DOLFINx's own may be −1e-17 and sqrt(x) would fail."""
    nodes = np.empty((space.dofmap.index_map.size_local, domain.dimension))
    nodes[space.dofmap.list] = _shares_of(space) @ domain.vertices[domain.cells]
    return np.clip(nodes, domain.lower, domain.upper)
