"""Boundary data that parameters move, such as a leak whose place is uncertain.

No one mesh can resolve such a leak, and values at points would hit or miss it. So on adapted meshes
each sample's data are projected onto the facets' polynomials, which keeps their mass and moments.
"""

from functools import cache
from typing import Any, cast

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.data import Datum
from qmc_dolfinx.expressions.formula import Formula, Values
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.sampled import Sampled, at_nodes, at_points
from qmc_dolfinx.expressions.separation import moving_part
from qmc_dolfinx.expressions.subcells import project_datum, quadrature
from qmc_dolfinx.mesh.domain import measures, simplex_type
from qmc_dolfinx.support.arrays import Floats, Integers


def projected_part(target: Coefficients, value: Coefficient, corners: Floats) -> Formula | None:
    """The part of a coefficient that is projected on the facets with these corners, if any is."""
    rest = moving_part(value)
    return rest if rest and target.needs_subcells(rest, corners) else None


def in_facet_integral(
    target: Coefficients, value: Coefficient, corners: Floats, points: Floats
) -> Sampled:
    """At points (facets, p, d) of the facets with these corners."""
    found = at_points(target, value, points)
    if (rest := projected_part(target, value, corners)) is None:
        return found
    basis = _basis_at(target.degree, corners, points)
    return found.with_rest(
        rest, lambda own: np.einsum("fpn,fn->fp", basis, projection(target, rest, own, corners)[0])
    )


def as_boundary_value(
    target: Coefficients, value: Formula, dofs: Integers, facets: Integers
) -> Sampled:
    """At some nodes of these facets: the nearest continuous function in L², of one degree less.

    At an inflow, the nodes' effects on a functional alternate between vertices and edges. The full
    degree would pass that on as noise, which took four times the samples.
    """
    found = at_nodes(target, "value", value, dofs)
    domain = target.domain
    if not domain.is_adapted:
        return found
    corners = domain.vertices[domain.facet_vertices(facets)]
    if (rest := projected_part(target, value, corners)) is None:
        return found
    trace = Coefficients(domain, float(target.epsilon.value), max(target.degree - 1, 1))
    trace_dofs = trace.on_facets(facets)
    nodes, numbers = np.unique(trace_dofs, return_inverse=True)
    gather = sparse.eye_array(len(nodes), format="csr")[numbers.ravel()]
    to_own_basis = np.linalg.inv(_basis_at(trace.degree, corners, trace.nodes[trace_dofs]))

    def trace_at(points: Floats) -> sparse.csr_array:
        """From the trace's nodal values to its values at points (facets, p, d)."""
        blocks = _basis_at(trace.degree, corners, points) @ to_own_basis
        return sparse.csr_array(sparse.block_diag(blocks) @ gather)

    shares, weights = quadrature(domain.dimension - 1, 2 * target.degree)
    at_rule, broken_at_rule = (
        trace_at(shares @ corners),
        _basis_at(target.degree, corners, shares @ corners),
    )
    moments = at_rule.T @ sparse.diags_array(np.outer(measures(corners), weights).ravel())
    mass_matrix = splu(sparse.csc_array(moments @ at_rule))
    own_dofs = target.on_facets(facets)
    all_dofs, firsts = np.unique(own_dofs, return_index=True)
    at_dofs = trace_at(target.nodes[own_dofs])[firsts[np.searchsorted(all_dofs, dofs)]]

    def one_sample(own: Values) -> Floats:
        broken = np.einsum("fpn,fn->fp", broken_at_rule, projection(target, rest, own, corners)[0])
        return np.asarray(at_dofs @ mass_matrix.solve(moments @ broken.ravel()))

    return found.with_rest(rest, one_sample)


def projection(
    target: Coefficients, value: Formula, values: Values, corners: Floats
) -> tuple[Floats, Floats]:
    """One sample's polynomial on each facet, and the mass that each facet may still hide."""
    element = _element(corners.shape[1] - 1, target.degree)
    return project_datum(cast(Datum, target.datum(value, values)), corners, element)


@cache
def _element(dimension: int, degree: int) -> Any:
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    return basix.create_element(
        family, simplex_type(dimension), degree, variant, discontinuous=True
    )


def _basis_at(degree: int, corners: Floats, points: Floats) -> Floats:
    """The facets' basis functions at points on them, (facets, p, basis functions)."""
    reference = (points - corners[:, :1]) @ np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    element = _element(corners.shape[1] - 1, degree)
    table = element.tabulate(0, reference.reshape(-1, reference.shape[2]))
    return np.asarray(table.reshape(*points.shape[:2], -1))
