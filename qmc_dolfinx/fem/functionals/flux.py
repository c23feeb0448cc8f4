"""The diffusive outflow through some facets, from the residual of the discrete equations.

At a Dirichlet node i, the residual L(φ_i) − a(u, φ_i) is the outflow weighted by the basis function
φ_i. Fluxes that are taken so balance the sources exactly, and are right even where the mesh does
not resolve the layer at an outflow. On other facets the boundary condition gives the flux.
"""

from collections.abc import Iterator
from math import prod

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.fem.discretisation.conditions import BoundaryIntegral, Conditions
from qmc_dolfinx.fem.functionals.rows import Rows, evaluation_matrix
from qmc_dolfinx.physics.stages import Stage, Stated, diffusion, symmetric, uptake
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.measures import boundary_measure, data_quadrature
from qmc_dolfinx.space.coefficients.on_facets import OnFacets
from qmc_dolfinx.space.coefficients.sampled import AtNodes, AtPoints, Sampled, evaluated
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.compiled.ffcx_forms import assemble
from qmc_dolfinx.space.expressions.formula import Expr, Formula, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.separation import separate


def outflow(
    lagrange: LagrangeSpace,
    conditions: Conditions,
    facets: Integers,
    weight: Coefficient | None,
    stage: Stage,
) -> Iterator[tuple[Rows, list[Sampled]]]:
    """Yield rows that add up to the weighted outflow, each with the coefficients that multiply it.

    If the equation is weighted by a porosity, so is its residual, which is divided by it again.
    """
    porosity = stage.weight
    if not np.isin(facets, conditions.facets).all():
        raise InputError(
            "a flux through facets inside the mesh has no direction, unless they have a value: "
            'give them one, or take an "integral" there',
            "boundary",
        )
    own = np.intersect1d(facets, conditions.fixed_facets)
    weights, shares = _at_values(lagrange, conditions, own, weight)
    on_residual = weights * shares
    on_u = np.zeros(len(weights))
    # A node's residual is the outflow through all its facets. Where other facets meet these, each
    # first gets the flux of its own gradient, and only the rest of the residual is shared out.
    at_corners = np.where(shares < 1, weights, 0.0)
    for tensor, scales in _parts_of_diffusivity(lagrange, stage) if at_corners.any() else ():
        row = _gradient_flux(lagrange, tensor, own, at_corners)
        row -= _gradient_flux(lagrange, tensor, conditions.fixed_facets, at_corners * shares)
        if scales:
            yield Rows.of(row), scales
        else:
            on_u += row
    given = 0.0
    v = ufl.TestFunction(lagrange.space)
    for integral in conditions.integrals():  # where the flux is given, or follows from a transfer
        factors = [*integral.factors.deterministic, *([] if weight is None else [weight])]
        if not len(common := np.intersect1d(facets, integral.facets)):
            continue
        if varying := integral.factors.varying:
            yield _at_points(lagrange, integral, common, factors, varying)
            continue
        measure = boundary_measure(lagrange.domain, [common], lagrange.degree)(0)
        row = assemble(prod(map(lagrange.to_ufl, factors)) * v * measure)
        if integral.integrand is uptake:
            on_u += row
        else:
            given -= row.sum()
    nodes = np.unique(lagrange.on_facets(own))
    if varies(porosity) and len(nodes):
        by_node = sparse.diags_array(on_residual, format="csr")[nodes]
        reciprocal = Formula("porosity", f"1 / ({porosity})", porosity.arrays)
        inverse = evaluated(lagrange, reciprocal, AtNodes("porosity", nodes))
        yield Rows(sparse.csr_array(by_node.shape), by_node, np.zeros(len(nodes))), [inverse]
        on_residual = np.zeros(len(on_residual))
    elif porosity is not None and len(nodes):
        on_residual[nodes] /= evaluated(lagrange, porosity, AtNodes("porosity", nodes)).fixed
    yield (
        Rows(sparse.csr_array(on_u[None]), sparse.csr_array(on_residual[None]), np.array([given])),
        [],
    )


def _at_values(
    lagrange: LagrangeSpace, conditions: Conditions, own: Integers, weight: Coefficient | None
) -> tuple[Floats, Floats]:
    """Return the weight on some facets with a value, and their share of each node's residual.

    Both are (nodes,). Most of a residual goes to the facets whose gradient the node disturbs most.
    """
    selected = _conductances(lagrange, own)
    around = _conductances(lagrange, conditions.fixed_facets)
    nodes = np.flatnonzero(selected)
    weights = np.zeros(len(selected))
    weights[nodes] = (
        1.0 if weight is None else evaluated(lagrange, weight, AtNodes("weight", nodes)).fixed
    )
    shares = np.zeros(len(selected))
    shares[nodes] = selected[nodes] / around[nodes]
    return weights, shares


def _parts_of_diffusivity(
    lagrange: LagrangeSpace, stage: Stage
) -> Iterator[tuple[Expr, list[Sampled]]]:
    """Yield UFL tensors that add up to the stated diffusivity, each with its random factors.

    The dispersion is left out, and so is a part that parameters move. Their flux stays in the
    residual.
    """
    dimension = lagrange.domain.dimension
    nowhere = AtPoints(np.zeros((1, dimension)))
    for term in stage.terms_with(Stated, diffusion):
        entries = term.coefficient.components
        if not all(map(varies, entries)):
            yield (
                symmetric([0 if varies(e) else lagrange.to_ufl(e) for e in entries], dimension),
                [],
            )
        for place, entry in enumerate(entries):
            if varies(entry):
                parts = separate(entry)
                for shape, factor in zip(parts.shapes, parts.factors, strict=True):
                    unit = [
                        lagrange.to_ufl(shape) if i == place else 0 for i in range(len(entries))
                    ]
                    yield symmetric(unit, dimension), [evaluated(lagrange, factor, nowhere)]


def _at_points(
    lagrange: LagrangeSpace,
    integral: BoundaryIntegral,
    facets: Integers,
    factors: list[Coefficient],
    varying: Formula,
) -> tuple[Rows, list[Sampled]]:
    """Return the flux of a condition that parameters change, as a row for each quadrature point."""
    domain = lagrange.domain
    degree = data_quadrature(lagrange.degree)["quadrature_degree"]
    shares, weights = quadrature(domain.dimension - 1, degree)
    corners = domain.vertices[domain.facet_vertices(facets)]
    points = shares @ corners
    weights = np.outer(domain.facet_areas(facets), weights)
    weights = (
        weights * prod(evaluated(lagrange, factor, AtPoints(points)).fixed for factor in factors)
    ).ravel()
    values = evaluation_matrix(lagrange, points.reshape(len(weights), -1))
    if integral.integrand is uptake:
        rows = Rows.of(sparse.diags_array(weights) @ values)
    else:
        rows = Rows.of(sparse.csr_array(values.shape), -weights)
    return rows, [evaluated(lagrange, varying, OnFacets(points, corners)).flat()]


def _conductances(lagrange: LagrangeSpace, facets: Integers) -> Floats:
    """Return for each node the sum, over these facets that it lies on, of area over cell height."""
    dofs = lagrange.on_facets(facets)
    areas = lagrange.domain.facet_areas(facets)
    cells = lagrange.domain.cells_at(facets)[0]
    ratios = np.repeat(areas**2 / lagrange.domain.volumes[cells], dofs.shape[1])
    return np.bincount(dofs.ravel(), ratios, len(lagrange.nodes))


def _gradient_flux(
    lagrange: LagrangeSpace, tensor: Expr, facets: Integers, weights: Floats
) -> Floats:
    """Return the row of −∫ w K∇u·n over the facets, for this K and w with the nodal `weights`."""
    weight = dolfinx.fem.Function(lagrange.space)
    v = ufl.TestFunction(lagrange.space)
    weight.x.array[:] = weights
    measure = boundary_measure(lagrange.domain, [facets], lagrange.degree)(0)
    normal = ufl.FacetNormal(lagrange.domain.mesh)
    return assemble(-weight * ufl.dot(tensor * ufl.grad(v), normal) * measure)
