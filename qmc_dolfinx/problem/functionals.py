"""Linear functionals as the rows of a sparse matrix that acts on the nodal values of u."""

from collections.abc import Sequence
from functools import reduce

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.problem.coefficients import Coefficients
from qmc_dolfinx.problem.compilation import compile_form
from qmc_dolfinx.problem.description import Functional
from qmc_dolfinx.problem.domain import Domain, format_point
from qmc_dolfinx.problem.formula import Formula
from qmc_dolfinx.problem.selection import extent_of, select_facets, select_region
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError, quoted


def data_quadrature(degree: int) -> dict[str, int]:
    """The rule for users' expressions. UFL's own estimate has no bound, as for x**1000."""
    return {"quadrature_degree": 2 * degree + 6}


def boundary_measure(domain: Domain, facets: Sequence[Integers], degree: int) -> ufl.Measure:
    """ds, in which ds(i) covers facets[i]."""
    kind, topology = dolfinx.fem.IntegralType.exterior_facet, domain.mesh.topology
    topology.create_connectivity(domain.dimension, domain.dimension - 1)
    parts = [
        (i, dolfinx.fem.compute_integration_domains(kind, topology, part))
        for i, part in enumerate(facets)
    ]
    return ufl.Measure("ds", domain.mesh, subdomain_data=parts, metadata=data_quadrature(degree))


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


def functional_matrix(target: Coefficients, functionals: Sequence[Functional]) -> sparse.csr_array:
    epsilon, rows = float(target.epsilon.value), []
    for functional in functionals:
        if functional.point is not None:
            point = point_of(functional, target.domain, epsilon)
            rows.append(evaluation_matrix(target, point[None]))
            continue
        row = _integral(target, functional) if functional.kind else _own_form(target, functional)
        if not np.isfinite(row).all():
            raise InputError(f"the functional {functional.name!r} is not finite: check its weight")
        rows.append(sparse.csr_array(row[None]))
    return sparse.vstack(rows, format="csr")


def _assemble(form: ufl.Form) -> Floats:
    return dolfinx.fem.assemble_vector(compile_form(form)).array.copy()


def _integral(target: Coefficients, functional: Functional) -> Floats:
    domain, v = target.domain, ufl.TestFunction(target.space)
    degree = target.space.ufl_element().degree
    weight = 1 if functional.weight is None else target.to_ufl(functional.weight)
    if functional.boundary is not None or functional.kind == "flux":
        where = functional.boundary or ["all"]
        facets = select_facets(domain, "boundary", where, float(target.epsilon.value))
        measure = boundary_measure(domain, [facets], degree)(0)
    else:
        measure = ufl.dx(domain.mesh, metadata=data_quadrature(degree))
        if functional.region is not None:
            inside = _indicator(target, functional)
            if not _assemble(inside * v * measure).any():
                raise InputError(
                    f"the region {quoted(functional.region[0])} of {functional.name!r} is empty, "
                    f"or too small for the mesh to see: enlarge it; {extent_of(domain)}",
                    "region",
                )
            weight = weight * inside
    if functional.kind == "flux":
        outflow = -target.epsilon * ufl.dot(ufl.grad(v), ufl.FacetNormal(domain.mesh))
        return _assemble(weight * outflow * measure)
    row = _assemble(weight * v * measure)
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
    return reduce(ufl.max_value, map(target.to_ufl, conditions), in_cells)


def _own_form(target: Coefficients, functional: Functional) -> Floats:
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
    return _assemble(ufl.replace(form, {form.arguments()[0]: v}))
