"""Brings a user's coefficients onto one finite element space, as UFL for forms.

A coefficient may be an expression, a file's array, a UFL expression or a Python function. On the
user's own mesh it is evaluated where the forms ask for it, except that UFL cannot read a file, so
an array is always projected onto each cell's polynomials. On an adapted mesh every coefficient is
projected, so that a peak or a jump inside a cell keeps its mass.

A *datum* is a coefficient whose range in a cell can be bounded (datum.py). Expressions and Python
functions are data, while arrays and finite element functions are not. For a coefficient's values,
call `evaluated` in sampled.py, which the methods named `at_…` here serve.
"""

from collections.abc import Sequence
from enum import Enum
from functools import cached_property, partial
from typing import Any, cast

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx.fem
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, barycentric
from qmc_dolfinx.space.coefficients.datum import ROUGH, Datum, datum_of
from qmc_dolfinx.space.coefficients.projection import (
    Projection,
    project,
    project_medium,
    project_values,
)
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.compiled.ffcx_forms import compile_expression
from qmc_dolfinx.space.expressions.file_data import FileData, FromFiles
from qmc_dolfinx.space.expressions.formula import Formula, Values, is_uniform, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient


class Role(Enum):
    """What a coefficient does in an integral over cells, which decides how it is projected."""

    POINTWISE = "it is taken at the points, and projected only if it jumps, as a velocity is"
    MEDIUM = "it weighs other terms, as a porosity does"
    DIFFUSIVITY = "it multiplies ∇u·∇v, and must stay positive"
    SOURCE = "it adds mass"
    INITIAL = "it is the mass at the start"
    REACTION = "it multiplies u"
    WEIGHT = "it says where a functional looks"

    @property
    def may_hide_mass(self) -> bool:
        """Whether its projection subdivides cells. Adapted meshes are cut along the others."""
        return self in (Role.SOURCE, Role.INITIAL, Role.REACTION, Role.WEIGHT)


class LagrangeSpace:
    """The Lagrange space of one degree on a domain, with the means to evaluate coefficients on it.

    The domain may be a refinement of the mesh on which the user wrote them. `epsilon` is the
    default diffusivity, which expressions may name. `typical` holds the parameters' values in a few
    samples, with which expressions are examined.
    """

    def __init__(
        self, domain: Domain, epsilon: float, degree: int, typical: Sequence[Values] = ({},)
    ) -> None:
        self.domain = domain
        self._epsilon = epsilon
        self.degree = degree
        self.typical = typical
        self.epsilon = self.constant(epsilon)  # not a literal, so one compilation serves all ε
        self.space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.nodes: Floats = nodes_of(self.space, domain)
        # For coefficients that even subdivided cells do not resolve: their role, the mass that
        # each cell may hide, and the whole mass that was seen. It grows with each first projection.
        self.unseen: list[tuple[Role, Floats, float]] = []
        self._projections: dict[tuple[Any, Role], Projection | None] = {}
        self._unseen_in_files: dict[Any, tuple[Floats, float]] = {}
        # For each expression and role, the last sample's numbers with its projection
        self._moving: dict[tuple[str, Role], tuple[tuple[float, ...], Projection]] = {}

    def constant(self, value: Any) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self.domain.mesh, np.asarray(value, dtype=float))

    def to_ufl(self, value: Coefficient, role: Role | None = None) -> ufl.core.expr.Expr:
        """Return a coefficient without parameters as a UFL expression on this mesh.

        With a `role` it is for an integral over cells, and is projected if the mesh is adapted.
        """
        if role is None or role is Role.POINTWISE:
            has_jumps = role is Role.POINTWISE and self.follows_jumps(value)
            role = Role.MEDIUM if has_jumps or self.from_files(value) else None
        if role is not None and (projection := self._projection(value, role)):
            space = dolfinx.fem.functionspace(self.domain.mesh, projection.element)
            function = dolfinx.fem.Function(space)
            function.x.array[space.dofmap.list] = projection.values
            return function
        if isinstance(value, Formula):
            x = ufl.SpatialCoordinate(self.domain.mesh)
            value = value.to_ufl([x[i] for i in range(len(x))], self.epsilon, self.domain.length)
        if not isinstance(value, ufl.core.expr.Expr):
            space = dolfinx.fem.functionspace(self.domain.mesh, ("Lagrange", self.degree + 2))
            function = dolfinx.fem.Function(space)
            function.x.array[:] = self.at_points(value, nodes_of(space, self.domain))
            return function
        if isinstance(value, ufl.classes.ConstantValue):
            return self.constant(float(value))  # UFL would drop a term with a literal zero
        return self._on_this_mesh(value)

    def follows_jumps(self, value: Coefficient) -> bool:
        """Say whether the coefficient has jumps, and this mesh was cut along such."""
        if not self.domain.is_adapted or is_uniform(value):
            return False
        datum = self.datum(value)
        return datum is not None and datum.has_jumps

    def integrand_at(self, value: Coefficient, reference: Floats, role: Role) -> Floats:
        """Return the values of `to_ufl` at reference points, (points, cells)."""
        projection = None if is_uniform(value) else self._projection(value, role)
        return self.at_cells(value, reference) if projection is None else projection.at(reference)

    def moving_integrand_at(
        self, value: Formula, numbers: tuple[float, ...], reference: Floats, role: Role
    ) -> Floats:
        """Return the same for an expression with parameters, given `numbers` for its `names`."""
        key = _key_of(value), role
        if self._moving.get(key, (None,))[0] != numbers:
            datum = cast(Datum, self.datum(value, dict(zip(value.names, numbers, strict=True))))
            self._moving[key] = numbers, project(datum, self.domain, self._degree_for(role))
        return self._moving[key][1].at(reference)

    def needs_subcells(self, value: Formula, corners: Floats) -> bool:
        """Say whether the mesh is adapted, and some typical sample is rough in these simplices."""
        for values in self.typical if self.domain.is_adapted and value.has_coordinates else ():
            variation, roughness = cast(Datum, self.datum(value, values)).examine(corners)
            if ((roughness > ROUGH) & (variation > 1e-4 * variation.max())).any():
                return True
        return False

    def datum(self, value: Coefficient, values: Values | None = None) -> Datum | None:
        """Return the coefficient as a datum, for these parameters or typical ones, if it is one."""
        if varies(value):
            value = value.given(values or self.typical[0])
        return datum_of(value, self.domain.dimension, self._epsilon, self.domain.length)

    def from_files(
        self, value: Coefficient | None, values: Values | None = None
    ) -> FromFiles | None:
        """Return the coefficient as a function of files' arrays, or None if it uses none."""
        if isinstance(value, FileData):
            return FromFiles(value.at, (value,))
        if not isinstance(value, Formula) or not value.arrays:
            return None
        closed = value.given(values or self.typical[0])
        return FromFiles(partial(self.at_points, closed), tuple(value.arrays.values()))

    def unseen_in_files(self, value: Coefficient) -> tuple[Floats, float]:
        """Return the mass of a coefficient from files that each cell misses, and the mass seen."""
        key = _key_of(value)
        if key not in self._unseen_in_files:
            files = cast(FromFiles, self.from_files(value))
            fit = project_values(files.at, self.domain, self.degree)
            unseen = files.unseen(self.domain, fit.element.basix_element, fit.values)
            self._unseen_in_files[key] = unseen, fit.mass(self.domain)
        return self._unseen_in_files[key]

    def _degree_for(self, role: Role) -> int:
        """Return the degree to project onto. A diffusivity needs that of ∇u·∇v to stay positive."""
        return max(self.degree, (2 * self.degree - 2) * (role is Role.DIFFUSIVITY))

    def _projection(self, value: Coefficient, role: Role) -> Projection | None:
        key = _key_of(value), role
        if key not in self._projections:
            self._projections[key] = self._project(value, role)
        return self._projections[key]

    def _project(self, value: Coefficient, role: Role) -> Projection | None:
        """Project a coefficient and note in `unseen` what that misses; None if it needs no
        projection.
        """
        datum = self.datum(value) if self.domain.is_adapted else None
        files = self.from_files(value)
        if datum:
            method = project if role.may_hide_mass else project_medium
            found = method(datum, self.domain, self._degree_for(role))
        elif files:
            found = project_values(files.at, self.domain, self._degree_for(role))
        else:
            return None
        if role.may_hide_mass:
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
        """Return the mean square over the domain of the function with these nodal values."""
        shares, weights = quadrature(self.domain.dimension, 2 * self.degree)
        basis = self.space.element.basix_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
        squares = weights @ (basis @ nodal[self.space.dofmap.list.T]) ** 2
        return float(np.average(squares, weights=self.domain.volumes))

    def on_facets(self, facets: Integers) -> Integers:
        """Return the nodes of each facet, (facets, nodes of a facet)."""
        cells, opposite = self.domain.cells_at(facets)
        local = np.array([np.flatnonzero(share == 0) for share in self.shares.T])
        return np.asarray(self.space.dofmap.list[cells[:, None], local[opposite]])

    def at_points(self, value: Coefficient, points: Floats) -> Floats:
        """Return the values at any points (..., d) of the domain."""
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
        """Return the values at the same reference points of some cells, or of all.

        The shape is (points, cells), or (1, 1) for an expression that is uniform in space.
        """
        if is_uniform(value):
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
        """Return a user's UFL expression with everything that belongs to their mesh moved to
        this.
        """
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
        """Interpolate a finite element function from the user's mesh onto this one."""
        element = function.ufl_element()
        cell = self.domain.mesh.basix_cell()
        if element.cell_type != cell:  # its mesh was split
            element = basix.ufl.element(
                "Lagrange",
                cell,
                element.embedded_superdegree,
                shape=function.ufl_shape,
                discontinuous=element.discontinuous,
            )
        space = dolfinx.fem.functionspace(self.domain.mesh, element)
        twin = dolfinx.fem.Function(space)
        cells = np.arange(len(self.domain.cells), dtype=np.int32)
        padding = 1e-10 * self.domain.length
        data = dolfinx.fem.create_interpolation_data(space, function.function_space, cells, padding)
        twin.interpolate_nonmatching(function, cells, data)
        return twin


def _key_of(value: Coefficient) -> Any:
    # A formula prints its names and not their `given` numbers, so only one without may be a key.
    return str(value) if isinstance(value, Formula) else value


def _shares_of(space: dolfinx.fem.FunctionSpace) -> Floats:
    shares = barycentric(space.element.interpolation_points)
    shares[np.abs(shares) < 1e-14] = 0.0
    return shares


def nodes_of(space: dolfinx.fem.FunctionSpace, domain: Domain) -> Floats:
    """Return the coordinates of a space's nodes, (nodes, d).

    They are exact on the side x = 0, where DOLFINx's own may be −1e-17 and sqrt(x) would fail.
    """
    nodes = np.empty((space.dofmap.index_map.size_local, domain.dimension))
    if space.dofmap.list.shape == domain.cells.shape:  # then the nodes are the vertices
        vertices = np.empty(len(nodes), dtype=domain.cells.dtype)
        vertices[space.dofmap.list] = domain.cells
        return np.asarray(domain.vertices[vertices] + 0.0)
    nodes[space.dofmap.list] = _shares_of(space) @ domain.vertices[domain.cells]
    return np.clip(nodes, domain.lower, domain.upper)
