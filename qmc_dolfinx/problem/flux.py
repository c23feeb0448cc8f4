"""The diffusive outflow through facets, from the residual of the discrete equations.

At a node with a value, L(φ_i) − a(u, φ_i) is the outflow weighted by φ_i. So fluxes balance the
sources exactly, and are right even where the mesh does not resolve the layer at an outflow.
"""

from mpi4py import MPI  # noqa: F401

import dolfinx.fem
import numpy as np
import ufl

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.compilation import assemble
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.measures import boundary_measure
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError


def outflow(
    target: Coefficients, conditions: Conditions, facets: Integers, weight: Coefficient | None
) -> tuple[Floats, Floats, float]:
    """Its weights on the nodal values of u and on the nodes' residuals, and the part that the
    given fluxes make.
    """
    given_on = np.concatenate([conditions.fixed_facets, *(each for each, _ in conditions.fluxes)])
    if not np.isin(facets, given_on).all():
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

    given, degree = 0.0, target.degree
    for others, flux in conditions.fluxes:
        if len(common := np.intersect1d(facets, others)):
            inflow = target.to_ufl(flux) * (1 if weight is None else target.to_ufl(weight))
            measure = boundary_measure(target.domain, [common], degree)(0)
            given -= assemble(inflow * ufl.TestFunction(target.space) * measure).sum()
    return on_u, weights * shares, given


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
