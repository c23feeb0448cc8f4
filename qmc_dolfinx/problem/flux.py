"""The diffusive outflow through facets, from the residual of the discrete equations.

At a node with a value, L(φ_i) − a(u, φ_i) is the outflow weighted by φ_i. So fluxes balance the
sources exactly, and are right even where the mesh does not resolve the layer at an outflow.
"""

from collections.abc import Iterator
from math import prod

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.compilation import assemble
from qmc_dolfinx.expressions.formula import Formula, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.measures import boundary_measure, data_quadrature
from qmc_dolfinx.expressions.on_facets import in_facet_integral
from qmc_dolfinx.expressions.sampled import Sampled, at_nodes
from qmc_dolfinx.expressions.subcells import quadrature
from qmc_dolfinx.problem.boundaries import BoundaryTerm, Conditions
from qmc_dolfinx.problem.rows import Rows, evaluation_matrix
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError


def outflow(
    target: Coefficients,
    conditions: Conditions,
    facets: Integers,
    weight: Coefficient | None,
    porosity: Coefficient | None,
) -> Iterator[tuple[Rows, list[Sampled]]]:
    """Rows that add up to it, each with the coefficients that it is to be multiplied by.

    If the equation is weighted by a `porosity`, so is its residual, which is divided by it again.
    """
    if not np.isin(facets, conditions.facets).all():
        raise InputError(
            "a flux through facets inside the mesh has no direction, unless they have a value: "
            'give them one, or take an "integral" there',
            "boundary",
        )
    own = np.intersect1d(facets, conditions.fixed_facets)
    selected, around = _conductances(target, own), _conductances(target, conditions.fixed_facets)
    nodes = np.flatnonzero(selected)
    weights, shares = np.zeros((2, len(selected)))
    weights[nodes] = 1.0 if weight is None else target.at_nodes("weight", weight, nodes)
    shares[nodes] = selected[nodes] / around[nodes]

    # Where other facets meet these, each first gets the flux of its own gradient, and only the
    # rest of the residual is shared out, mostly to those whose gradient it disturbs most.
    shared = np.where(shares < 1, weights, 0.0)
    on_u = _gradient_flux(target, own, shared)
    on_u -= _gradient_flux(target, conditions.fixed_facets, shared * shares)

    given, v = 0.0, ufl.TestFunction(target.space)
    for term in conditions.terms:
        factors = [*term.certain, *([] if weight is None else [weight])]
        if not len(common := np.intersect1d(facets, term.facets)):
            continue
        if term.varying:
            yield _at_points(target, term, common, factors)
            continue
        measure = boundary_measure(target.domain, [common], target.degree)(0)
        row = assemble(prod(map(target.to_ufl, factors)) * v * measure)
        if term.kind == "transfer":
            on_u += row
        else:
            given -= row.sum()
    on_residual = weights * shares
    if varies(porosity) and len(nodes):
        by_node = sparse.diags_array(on_residual, format="csr")[nodes]
        reciprocal = Formula("porosity", f"1 / ({porosity})", porosity.arrays)
        inverse = at_nodes(target, "porosity", reciprocal, nodes)
        yield Rows(sparse.csr_array(by_node.shape), by_node, np.zeros(len(nodes))), [inverse]
        on_residual = np.zeros(len(weights))
    elif porosity is not None and len(nodes):
        on_residual[nodes] /= target.at_nodes("porosity", porosity, nodes)
    rows = (sparse.csr_array(each[None]) for each in (on_u, on_residual))
    yield Rows(next(rows), next(rows), np.array([given])), []


def _at_points(
    target: Coefficients, term: BoundaryTerm, facets: Integers, factors: list[Coefficient]
) -> tuple[Rows, list[Sampled]]:
    """A row for each quadrature point, since each sample weighs them anew."""
    domain, degree = target.domain, data_quadrature(target.degree)["quadrature_degree"]
    shares, weights = quadrature(domain.dimension - 1, degree)
    corners = domain.vertices[domain.facet_vertices(facets)]
    points = shares @ corners
    weights = np.outer(domain.facet_areas(facets), weights)
    weights = (weights * prod(target.at_points(factor, points) for factor in factors)).ravel()
    values = evaluation_matrix(target, points.reshape(len(weights), -1))
    if term.kind == "transfer":
        rows = Rows.of(sparse.diags_array(weights) @ values)
    else:
        rows = Rows.of(sparse.csr_array(values.shape), -weights)
    return rows, [in_facet_integral(target, term.varying, corners, points).flat()]


def _conductances(target: Coefficients, facets: Integers) -> Floats:
    """For each node, the sum of area over cell height of those facets that it lies on."""
    dofs = target.on_facets(facets)
    areas, cells = target.domain.facet_areas(facets), target.domain.cells_at(facets)[0]
    ratios = np.repeat(areas**2 / target.domain.volumes[cells], dofs.shape[1])
    return np.bincount(dofs.ravel(), ratios, len(target.nodes))


def _gradient_flux(target: Coefficients, facets: Integers, weights: Floats) -> Floats:
    if not weights.any():
        return np.zeros(len(weights))
    weight, v = dolfinx.fem.Function(target.space), ufl.TestFunction(target.space)
    weight.x.array[:] = weights
    measure = boundary_measure(target.domain, [facets], target.degree)(0)
    normal = ufl.FacetNormal(target.domain.mesh)
    return assemble(-target.epsilon * weight * ufl.dot(ufl.grad(v), normal) * measure)
