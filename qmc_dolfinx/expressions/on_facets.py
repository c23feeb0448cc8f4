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
    """At some nodes of these facets: the continuous function that is nearest in L²."""
    found = at_nodes(target, "value", value, dofs)
    domain = target.domain
    if not domain.is_adapted:
        return found
    corners = domain.vertices[domain.facet_vertices(facets)]
    if (rest := projected_part(target, value, corners)) is None:
        return found
    on_facets = target.on_facets(facets)
    nodes, numbers = np.unique(on_facets, return_inverse=True)
    # From the continuous function's nodal values to its coefficients on each facet
    local = np.linalg.inv(_basis_at(target.degree, corners, target.nodes[on_facets]))
    gather = sparse.eye_array(len(nodes), format="csr")[numbers.ravel()]
    restriction = sparse.block_diag(local, format="csr") @ gather
    shares, weights = quadrature(domain.dimension - 1, 2 * target.degree)
    basis = _element(domain.dimension - 1, target.degree).tabulate(0, shares[:, 1:].copy())[
        0, :, :, 0
    ]
    masses = sparse.kron(sparse.diags_array(measures(corners)), basis.T * weights @ basis)
    moments = restriction.T @ masses
    factors = splu(sparse.csc_array(moments @ restriction))
    own_nodes = np.searchsorted(nodes, dofs)

    def one_sample(own: Values) -> Floats:
        broken = projection(target, rest, own, corners)[0]
        return np.asarray(factors.solve(moments @ broken.ravel())[own_nodes])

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
