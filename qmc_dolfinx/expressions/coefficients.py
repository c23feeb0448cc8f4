"""Users' coefficients on a mesh: as UFL for forms, or as values at points."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, cast

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx.fem
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from qmc_dolfinx.expressions.compilation import compile_expression
from qmc_dolfinx.expressions.data import ROUGH, Datum, datum_of
from qmc_dolfinx.expressions.file_data import FileData, FromFiles
from qmc_dolfinx.expressions.formula import Formula, Values, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.projection import Projection, project, project_medium, project_values
from qmc_dolfinx.expressions.subcells import quadrature
from qmc_dolfinx.mesh.domain import Domain, barycentric, format_point
from qmc_dolfinx.support.arrays import Floats, Integers, in_space
from qmc_dolfinx.support.errors import InputError

# The roles of coefficients that adapted meshes are cut along, and that are taken at points
MEDIUM = ("diffusivity", "flow")


class Coefficients:
    """Brings coefficients onto the Lagrange space of a degree on a domain.

    The domain may be a refinement of the mesh on which a user wrote them. `typical` are values of
    the parameters, a row for each of a few samples, with which expressions are examined.
    """

    def __init__(
        self, domain: Domain, epsilon: float, degree: int, typical: Sequence[Values] = ({},)
    ) -> None:
        self.domain, self._epsilon, self.degree, self.typical = domain, epsilon, degree, typical
        self.epsilon = self.constant(epsilon)  # not a literal, so one compilation serves all ε
        self.space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.nodes: Floats = nodes_of(self.space, domain)
        # For coefficients that even subdivided cells do not resolve: their role, the mass that
        # each cell may hide, and the whole mass that was seen
        self.unseen: list[tuple[str, Floats, float]] = []
        self._projections: dict[tuple[Any, str], Projection | None] = {}
        self._unseen_in_files: dict[Any, tuple[Floats, float]] = {}
        self._moving: dict[str, tuple[tuple[float, ...], Projection]] = {}

    def constant(self, value: Any) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self.domain.mesh, np.asarray(value, dtype=float))

    def to_ufl(self, value: Coefficient) -> ufl.core.expr.Expr:
        if self.from_files(value):
            return self.in_integral(value, "flow")
        if isinstance(value, Formula):
            x = ufl.SpatialCoordinate(self.domain.mesh)
            value = value.to_ufl([x[i] for i in range(len(x))], self.epsilon, self.domain.length)
        if not isinstance(value, ufl.core.expr.Expr):
            space = dolfinx.fem.functionspace(self.domain.mesh, ("Lagrange", self.degree + 2))
            function = dolfinx.fem.Function(space)
            function.x.array[:] = value(in_space(nodes_of(space, self.domain)).T)
            return function
        if isinstance(value, ufl.classes.ConstantValue):
            return self.constant(float(value))  # UFL would drop a term with a literal zero
        return self._on_this_mesh(value)

    def in_integral(self, value: Coefficient, role: str = "weight") -> ufl.core.expr.Expr:
        """For integrals over cells. On an adapted mesh it is the projection onto each cell's
        polynomials, which keeps the moments of a peak or a jump that the cell does not resolve.
        """
        if (projection := self._projection(value, role)) is None:
            return self.to_ufl(value)
        space = dolfinx.fem.functionspace(self.domain.mesh, projection.element)
        function = dolfinx.fem.Function(space)
        function.x.array[space.dofmap.list] = projection.values
        return function

    def in_flow(self, value: Coefficient) -> ufl.core.expr.Expr:
        """A factor of the velocity, for integrals over cells."""
        return self.in_integral(value, "flow") if self.follows_jumps(value) else self.to_ufl(value)

    def follows_jumps(self, value: Coefficient) -> bool:
        """Whether the coefficient has jumps, and the mesh is one that was cut along such."""
        if not self.domain.is_adapted or _is_uniform(value):
            return False
        datum = self.datum(value)
        return datum is not None and datum.has_jumps

    def integrand_at(self, value: Coefficient, reference: Floats, role: str) -> Floats:
        """The values of `in_integral`, as `at_cells` gives them."""
        projection = None if _is_uniform(value) else self._projection(value, role)
        return self.at_cells(value, reference) if projection is None else projection.at(reference)

    def moving_integrand_at(
        self, value: Formula, numbers: tuple[float, ...], reference: Floats, role: str
    ) -> Floats:
        """The same for one sample's numbers in place of the names."""
        if self._moving.get(role, (None,))[0] != numbers:
            datum = self.datum(value, dict(zip(value.names, numbers, strict=True)))
            self._moving[role] = (
                numbers,
                project(cast(Datum, datum), self.domain, self._degree_for(role)),
            )
        return self._moving[role][1].at(reference)

    def needs_subcells(self, value: Formula, corners: Floats) -> bool:
        """Whether on an adapted mesh it has, in some typical sample, a peak or a jump in one of
        these simplices.
        """
        for values in self.typical if self.domain.is_adapted and value.has_coordinates else ():
            variation, roughness = cast(Datum, self.datum(value, values)).examine(corners)
            if ((roughness > ROUGH) & (variation > 1e-4 * variation.max())).any():
                return True
        return False

    def datum(self, value: Coefficient, values: Values | None = None) -> Datum | None:
        if varies(value):
            value = value.given(values or self.typical[0])
        return datum_of(value, self.domain.dimension, self._epsilon, self.domain.length)

    def from_files(self, value: Coefficient, values: Values | None = None) -> FromFiles | None:
        """The coefficient as a function of files' arrays, or None if it uses none."""
        if isinstance(value, FileData):
            return FromFiles(value.at, (value,))
        if not isinstance(value, Formula) or not value.arrays:
            return None
        closed = value.given(values or self.typical[0])
        return FromFiles(partial(self.at_points, closed), tuple(value.arrays.values()))

    def unseen_in_files(self, value: Coefficient) -> tuple[Floats, float]:
        """The mass of a coefficient from files that each cell misses, and the whole mass seen."""
        key = _key_of(value)
        if key not in self._unseen_in_files:
            files = cast(FromFiles, self.from_files(value))
            fit = project_values(files.at, self.domain, self.degree)
            unseen = files.unseen(self.domain, fit.element.basix_element, fit.values)
            self._unseen_in_files[key] = unseen, fit.mass(self.domain)
        return self._unseen_in_files[key]

    def _degree_for(self, role: str) -> int:
        """A diffusivity needs the moments of ∇u·∇v, or its matrix might not be positive."""
        return max(self.degree, (2 * self.degree - 2) * (role == "diffusivity"))

    def _projection(self, value: Coefficient, role: str) -> Projection | None:
        key = _key_of(value), role
        if key not in self._projections:
            self._projections[key] = self._project(value, role)
        return self._projections[key]

    def _project(self, value: Coefficient, role: str) -> Projection | None:
        datum = self.datum(value) if self.domain.is_adapted else None
        files = self.from_files(value)
        if datum:
            method = project_medium if role in MEDIUM else project
            found = method(datum, self.domain, self._degree_for(role))
        elif files:
            found = project_values(files.at, self.domain, self._degree_for(role))
        else:
            return None
        if role not in MEDIUM:
            unseen = found.unseen + (self.unseen_in_files(value)[0] if files else 0.0)
            if unseen.any():
                self.unseen.append(
                    (role, unseen, max(found.mass(self.domain), 1e-9 * unseen.sum()))
                )
        return found

    @cached_property
    def shares(self) -> Floats:
        """The barycentric coordinates of a cell's nodes."""
        return _shares_of(self.space)

    def mean_square(self, nodal: Floats) -> float:
        """Of the function with these nodal values, over the domain."""
        shares, weights = quadrature(self.domain.dimension, 2 * self.degree)
        basis = self.space.element.basix_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
        squares = weights @ (basis @ nodal[self.space.dofmap.list.T]) ** 2
        return float(np.average(squares, weights=self.domain.volumes))

    def on_facets(self, facets: Integers) -> Integers:
        """The nodes of each facet."""
        cells, opposite = self.domain.cells_at(facets)
        local = np.array([np.flatnonzero(share == 0) for share in self.shares.T])
        return np.asarray(self.space.dofmap.list[cells[:, None], local[opposite]])

    def at_nodes(self, key: str, value: Coefficient, dofs: Integers | None = None) -> Floats:
        """The finite values at the given degrees of freedom, or at all."""
        chosen = slice(None) if dofs is None else dofs
        points = self.nodes[chosen]
        if isinstance(value, ufl.core.expr.Expr):
            values = np.empty(len(self.nodes))
            reference = self.space.element.interpolation_points
            values[self.space.dofmap.list] = self.at_cells(value, reference).T
            values = values[chosen]
        else:
            values = self.at_points(value, points)
        if not np.isfinite(values).all():
            place = format_point(points[np.argmin(np.isfinite(values))])
            raise InputError(f"{key} is not finite at {place}: correct its expression", key)
        return values

    def at_points(self, value: Coefficient, points: Floats) -> Floats:
        """At any points (..., d) of the domain."""
        if isinstance(value, Formula):
            return value.at(points, self._epsilon, self.domain.length)
        if isinstance(value, FileData):
            return value.at(points)
        if datum := self.datum(value):
            return np.array(datum.at(points))
        cells, reference = self.domain.locate(points.reshape(-1, points.shape[-1]))
        element = self.space.element
        local = self.at_cells(value, element.interpolation_points, cells)
        basis = element.basix_element.tabulate(0, reference)[0, :, :, 0]
        return (basis * local.T).sum(axis=1).reshape(points.shape[:-1])

    def at_cells(
        self, value: Coefficient, reference: Floats, cells: Integers | None = None
    ) -> Floats:
        """At the same reference points of some cells, or of all: (points, cells), or (1, 1) for an
        expression without coordinates.
        """
        if _is_uniform(value):
            return self.at_points(value, np.zeros((1, 1, self.domain.dimension)))
        if self.follows_jumps(value):
            domain = self.domain
            corners = domain.vertices[domain.cells if cells is None else domain.cells[cells]]
            datum = cast(Datum, self.datum(value))
            values = datum.in_cells(corners, domain.points_in(reference, cells))
        elif isinstance(value, ufl.core.expr.Expr):
            chosen = np.arange(len(self.domain.cells)) if cells is None else cells
            expression = compile_expression(self.to_ufl(value), np.ascontiguousarray(reference))
            values = expression.eval(self.domain.mesh, chosen.astype(np.int32))
        else:
            values = self.at_points(value, self.domain.points_in(reference, cells))
        return np.ascontiguousarray(values.T)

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


def _key_of(value: Coefficient) -> Any:
    return str(value) if isinstance(value, Formula) else value


def _is_uniform(value: Coefficient) -> bool:
    return isinstance(value, Formula) and value.is_uniform


def _shares_of(space: dolfinx.fem.FunctionSpace) -> Floats:
    shares = barycentric(space.element.interpolation_points)
    shares[np.abs(shares) < 1e-14] = 0.0
    return shares


def nodes_of(space: dolfinx.fem.FunctionSpace, domain: Domain) -> Floats:
    """Exact on the side x = 0, where DOLFINx's own may be −1e-17 and sqrt(x) would fail."""
    nodes = np.empty((space.dofmap.index_map.size_local, domain.dimension))
    nodes[space.dofmap.list] = _shares_of(space) @ domain.vertices[domain.cells]
    return np.clip(nodes, domain.lower, domain.upper)
