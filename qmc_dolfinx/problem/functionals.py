"""Linear functionals: as users state them, and as rows that act on the nodal values of u."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as default
from typing import Any
from unicodedata import category

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.compilation import assemble
from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_components,
    as_selector,
    set_frozen,
)
from qmc_dolfinx.expressions.measures import boundary_measure, data_quadrature
from qmc_dolfinx.expressions.selection import extent_of, select_facets, select_region
from qmc_dolfinx.mesh.domain import Domain, format_point
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.flux import outflow
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.support.values import choice

KINDS = ("average", "integral", "flux")


@dataclass(frozen=True, eq=False)
class Functional:
    """A linear functional of u: give it a `point`, a `kind` or a `form`.

    Attributes:
        point: The value of u there.
        kind: "integral" is ∫ w u and "average" is ∫ w u / ∫ w, over a `region` (by default the
            domain) or a `boundary`. "flux" is the diffusive outflow −∫ w ε ∂u/∂n.
        weight: w, by default 1.
        form: A UFL linear form, or a function that makes one from a test function.
    """

    name: str
    point: Any = default(default=None, kw_only=True)
    kind: str | None = default(default=None, kw_only=True)
    region: Selector = default(default=None, kw_only=True)
    boundary: Selector = default(default=None, kw_only=True)
    weight: Coefficient = default(default=None, kw_only=True)
    form: Any = default(default=None, kw_only=True)

    def __post_init__(self) -> None:
        name = str(self.name).strip()
        if not 0 < len(name) <= 200 or any(category(c) in ("Cc", "Cs", "Zl") for c in name):
            raise InputError(f"name {quoted(name)} must be 1 to 200 characters on a line", "name")
        set_frozen(self, name=name)
        if sum(value is not None for value in (self.point, self.kind, self.form)) != 1:
            raise InputError(
                f"give the functional {name!r} either a point, or a kind (average, integral or "
                "flux)",
                "name",
            )
        if self.kind is not None:
            set_frozen(self, kind=choice("kind", self.kind, KINDS))
        if self.point is not None:
            set_frozen(self, point=as_components("point", self.point))
        if self.form is not None and not callable(self.form):  # UFL forms are callable
            raise InputError("form must be a UFL form or a function of v, in Python", "form")
        for key, read in (
            ("region", as_selector),
            ("boundary", as_selector),
            ("weight", as_coefficient),
        ):
            if getattr(self, key) is not None:
                if self.kind is None:
                    raise InputError(f"{key} goes with a kind, not a point or a form", key)
                set_frozen(self, **{key: read(key, getattr(self, key))})
        if self.region is not None and (self.boundary is not None or self.kind == "flux"):
            raise InputError(f"{name!r} is taken on a boundary: remove its region", "region")


def point_of(functional: Functional, domain: Domain, epsilon: float) -> Floats:
    """The functional's point, which must lie in the domain."""
    if not all(isinstance(coordinate, Formula) for coordinate in functional.point):
        raise InputError(f"the point of {functional.name!r} must be numbers or text", "point")
    point = np.concatenate([c.at(np.zeros((1, 0)), epsilon) for c in functional.point])
    if len(point) == 3 and domain.dimension == 2 and point[2] == 0:
        point = point[:2]
    if len(point) != domain.dimension:
        raise InputError(
            f"the point of {functional.name!r} has {len(point)} coordinates, but the mesh is "
            f"{domain.dimension}D: give it {domain.dimension}",
            "point",
        )
    if not np.isfinite(point).all() or domain.locate(point[None])[0][0] < 0:
        raise InputError(
            f"the point {format_point(point)} of the functional {functional.name!r} is outside "
            f"the mesh: move it inside; {extent_of(domain)}",
            "point",
        )
    return point


def evaluation_matrix(target: Coefficients, points: Floats) -> sparse.csr_array:
    """The values at points of the domain."""
    cells, reference = target.domain.locate(points)
    values = target.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    starts = np.arange(len(points) + 1) * values.shape[1]
    dofs = target.space.dofmap.list[cells]
    return sparse.csr_array(
        (values.ravel(), dofs.ravel(), starts), (len(points), len(target.nodes))
    )


@dataclass(frozen=True)
class Rows:
    """The functionals are on_u · u + on_residual · (L − A u) + constant, over all nodes."""

    on_u: sparse.csr_array
    on_residual: sparse.csr_array
    constant: Floats


def functional_rows(
    target: Coefficients, conditions: Conditions, functionals: Sequence[Functional]
) -> Rows:
    epsilon, on_u, on_residual, constants = float(target.epsilon.value), [], [], []
    for functional in functionals:
        weights, constant = np.zeros(len(target.nodes)), 0.0
        if functional.point is not None:
            row = evaluation_matrix(target, point_of(functional, target.domain, epsilon)[None])
        elif functional.kind == "flux":
            facets = facets_of(functional, target.domain, epsilon)
            values, weights, constant = outflow(target, conditions, facets, functional.weight)
            row = sparse.csr_array(values[None])
        else:
            row = sparse.csr_array(
                (_integral if functional.kind else own_form)(target, functional)[None]
            )
        if not np.isfinite(row.data.sum() + constant):
            raise InputError(f"the functional {functional.name!r} is not finite: check its weight")
        on_u.append(row)
        on_residual.append(sparse.csr_array(weights[None]))
        constants.append(constant)
    return Rows(
        sparse.vstack(on_u, format="csr"),
        sparse.vstack(on_residual, format="csr"),
        np.array(constants),
    )


def facets_of(functional: Functional, domain: Domain, epsilon: float) -> Integers:
    return select_facets(domain, "boundary", functional.boundary or ["all"], epsilon)


def _integral(target: Coefficients, functional: Functional) -> Floats:
    domain, v = target.domain, ufl.TestFunction(target.space)
    degree = target.degree
    as_ufl = target.in_integral if functional.boundary is None else target.to_ufl
    weight = 1 if functional.weight is None else as_ufl(functional.weight)
    if functional.boundary is not None:
        facets = facets_of(functional, domain, float(target.epsilon.value))
        measure = boundary_measure(domain, [facets], degree)(0)
    else:
        measure = ufl.dx(domain.mesh, metadata=data_quadrature(degree))
        if functional.region is not None:
            inside = _indicator(target, functional)
            if not assemble(inside * v * measure).any():
                raise InputError(
                    f"the region {quoted(functional.region[0])} of {functional.name!r} is empty, "
                    f"or too small for the mesh to see: enlarge it, or use --total-tol; "
                    f"{extent_of(domain)}",
                    "region",
                )
            weight = weight * inside
    row = assemble(weight * v * measure)
    if functional.kind == "integral":
        return row
    if abs(row.sum()) <= 1e-12 * np.abs(row).sum():  # the basis functions add up to 1
        raise InputError(
            f'the weight of {functional.name!r} integrates to zero: use kind = "integral"', "weight"
        )
    return row / row.sum()


def _indicator(target: Coefficients, functional: Functional) -> ufl.core.expr.Expr:
    cells, conditions = select_region(target.domain, functional.region)
    space = dolfinx.fem.functionspace(target.domain.mesh, ("DG", 0))
    in_cells = dolfinx.fem.Function(space)
    in_cells.x.array[space.dofmap.list[cells, 0]] = 1.0
    inside = in_cells
    for condition in conditions:
        inside += (1 - inside) * target.in_integral(condition)
    return inside


def own_form(target: Coefficients, functional: Functional) -> Floats:
    v, form = ufl.TestFunction(target.space), functional.form
    if not isinstance(form, ufl.Form):
        form = form(v)
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError(f"{functional.name!r} must be a linear form, such as v * ufl.dx", "form")
    if form.ufl_domains() != (target.domain.mesh.ufl_domain(),):
        raise InputError(
            f"the form of {functional.name!r} belongs to another mesh. Pass that mesh to the "
            "Problem; for refined meshes give a function of v that takes its mesh from v, such "
            "as lambda v: ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0] * v * ufl.dx",
            "form",
        )
    return assemble(ufl.replace(form, {form.arguments()[0]: v}))
