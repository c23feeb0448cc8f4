"""Boundary data that parameters move, such as a leak whose place is uncertain.

No one mesh can resolve such a leak, and values at points would hit or miss it. So on adapted meshes
each sample's data are projected onto the facets' polynomials, which keeps their mass and moments.

`evaluated` asks a place for `projected`, given the part of a coefficient that parameters move. It
gets a function from one sample's parameters to the values there, or None if point values will do.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import measures, simplex_type
from qmc_dolfinx.space.coefficients.datum import Datum
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import (
    AtNodes,
    AtPoints,
    OneSample,
)
from qmc_dolfinx.space.coefficients.subcells import project_datum, quadrature
from qmc_dolfinx.space.expressions.formula import Formula, Values
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.separation import moving_part


def projected_part(lagrange: LagrangeSpace, value: Coefficient, corners: Floats) -> Formula | None:
    """Return the part of a coefficient that must be projected on these facets, or None."""
    rest = moving_part(value)
    return rest if rest and lagrange.needs_subcells(rest, corners) else None


@dataclass(frozen=True)
class OnFacets(AtPoints):
    """Points (facets, p, d) of an integral over the facets with these `corners`."""

    corners: Floats

    def projected(self, lagrange: LagrangeSpace, rest: Formula) -> OneSample | None:
        if not lagrange.needs_subcells(rest, self.corners):
            return None
        basis = _basis_at(lagrange.degree, self.corners, self.points)
        return lambda values: np.einsum(
            "fpn,fn->fp", basis, projection(lagrange, rest, values, self.corners)[0]
        )


@dataclass(frozen=True, kw_only=True)
class AsBoundaryValue(AtNodes):
    """Some nodes of these facets, at which a coefficient is a Dirichlet value."""

    dofs: Integers
    facets: Integers

    def projected(self, lagrange: LagrangeSpace, rest: Formula) -> OneSample | None:
        domain = lagrange.domain
        if not domain.is_adapted:  # as `needs_subcells` would say, but without finding the corners
            return None
        corners = domain.vertices[domain.facet_vertices(self.facets)]
        if not lagrange.needs_subcells(rest, corners):
            return None
        return _nearest_trace(lagrange, rest, self.dofs, self.facets)


def _nearest_trace(
    lagrange: LagrangeSpace, rest: Formula, dofs: Integers, facets: Integers
) -> OneSample:
    """Return at some nodes the continuous function that is nearest to the datum in L².

    Its degree is one less than u's, but at least 1. At an inflow, a value at a vertex and one in
    the middle of an edge move a functional by quite different amounts. So with the full degree, a
    functional would wobble as the leak slides along, which takes four times the samples.
    """
    domain = lagrange.domain
    corners = domain.vertices[domain.facet_vertices(facets)]
    trace = LagrangeSpace(domain, float(lagrange.epsilon.value), max(lagrange.degree - 1, 1))
    trace_dofs = trace.on_facets(facets)
    nodes, numbers = np.unique(trace_dofs, return_inverse=True)
    # From the trace's nodal values to each facet's own, (facets · nodes of a facet, nodes)
    gather = sparse.eye_array(len(nodes), format="csr")[numbers.ravel()]
    to_own_basis = np.linalg.inv(_basis_at(trace.degree, corners, trace.nodes[trace_dofs]))

    def trace_at(points: Floats) -> sparse.csr_array:
        """Return the matrix from the trace's nodal values to its values at points (facets, p,
        d).
        """
        blocks = _basis_at(trace.degree, corners, points) @ to_own_basis
        return sparse.csr_array(sparse.block_diag(blocks) @ gather)

    shares, weights = quadrature(domain.dimension - 1, 2 * lagrange.degree)
    at_rule = trace_at(shares @ corners)
    broken_at_rule = _basis_at(lagrange.degree, corners, shares @ corners)
    moments = at_rule.T @ sparse.diags_array(np.outer(measures(corners), weights).ravel())
    mass_matrix = splu(sparse.csc_array(moments @ at_rule))
    own_dofs = lagrange.on_facets(facets)
    all_dofs, firsts = np.unique(own_dofs, return_index=True)
    # A node may lie on several facets, and takes its row from the first.
    at_dofs = trace_at(lagrange.nodes[own_dofs])[firsts[np.searchsorted(all_dofs, dofs)]]

    def one_sample(own: Values) -> Floats:
        broken = np.einsum(
            "fpn,fn->fp", broken_at_rule, projection(lagrange, rest, own, corners)[0]
        )
        return np.asarray(at_dofs @ mass_matrix.solve(moments @ broken.ravel()))

    return one_sample


def projection(
    lagrange: LagrangeSpace, value: Formula, values: Values, corners: Floats
) -> tuple[Floats, Floats]:
    """Return one sample's polynomial on each facet, and the mass that each facet may still hide."""
    element = _element(corners.shape[1] - 1, lagrange.degree)
    # A formula that needs subcells has coordinates, and so has a datum.
    return project_datum(cast(Datum, lagrange.datum(value, values)), corners, element)


@cache
def _element(dimension: int, degree: int) -> Any:
    family = basix.ElementFamily.P
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(
        family, simplex_type(dimension), degree, variant, discontinuous=True
    )


def _basis_at(degree: int, corners: Floats, points: Floats) -> Floats:
    """Return the facets' basis functions at points on them, (facets, p, basis functions)."""
    reference = (points - corners[:, :1]) @ np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    element = _element(corners.shape[1] - 1, degree)
    table = element.tabulate(0, reference.reshape(-1, reference.shape[2]))
    return np.asarray(table.reshape(*points.shape[:2], -1))
