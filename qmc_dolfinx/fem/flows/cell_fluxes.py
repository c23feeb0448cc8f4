"""The fluxes within one cell: a basis of those without divergence, and one for the sources.

Both are made on the reference cell, and carried over by Piola's map, which keeps the divergence. A
flux is given by its values at the nodes of a discontinuous `element`, as (cells, nodes · d).
"""

from typing import Any

import basix
import numpy as np
from scipy.linalg import null_space

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.flows.densities import SampledDensity
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.stages import Density
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.expressions.formula import Values


def divergence_free(domain: Domain, degree: int, element: Any) -> Floats:
    """Return for each cell an orthonormal basis of its fluxes of this degree without divergence.

    The shape is (cells, nodes · d, vectors).
    """
    cell = domain.mesh.basix_cell()
    own = basix.ufl.element("Lagrange", cell, degree, discontinuous=True).basix_element
    slopes = own.tabulate(1, own.points)[1:, :, :, 0]
    reference = null_space(slopes.transpose(1, 2, 0).reshape(own.dim, -1), 1e-10)
    reference = reference.reshape(own.dim, domain.dimension, -1)
    if element.degree > degree:
        reference = np.tensordot(own.tabulate(0, element.points)[0, :, :, 0], reference, axes=1)
    mapped = domain.edges().mT[:, None] @ reference
    return np.asarray(np.linalg.qr(mapped.reshape(len(mapped), -1, reference.shape[2]))[0])


class SourceFluxes:
    """Gives in each cell some flux whose divergence is the recharge and the wells' water.

    It is one of Raviart and Thomas's, fitted to that water at quadrature points.
    """

    def __init__(
        self, water: Density, on_mesh: ProblemOnMesh, lagrange: LagrangeSpace, element: Any
    ) -> None:
        domain = lagrange.domain
        shares, weights = quadrature(domain.dimension, 2 * lagrange.degree)
        points = shares[:, 1:].copy()
        self._water = SampledDensity.of(water, on_mesh, lagrange, points)
        self._edges = domain.edges()
        family = basix.ElementFamily.RT
        variant = basix.LagrangeVariant.legendre
        fluxes = basix.create_element(family, domain.mesh.basix_cell(), element.degree, variant)
        divergences = np.einsum("ipni->pn", fluxes.tabulate(1, points)[1:])
        roots = np.sqrt(weights)
        fit = np.linalg.pinv(roots[:, None] * divergences, rcond=1e-10) * roots
        # From the water at the points to the reference flux at the nodes, (points, nodes, d)
        self._reference = np.einsum("knd,np->pkd", fluxes.tabulate(0, element.points)[0], fit)

    def at(self, parameters: Values) -> Floats:
        """Return one sample's flux, (cells, nodes · d, 1)."""
        shape = len(self._reference), len(self._edges)
        water = np.broadcast_to(self._water.at(parameters)[..., 0], shape)
        fluxes = np.tensordot(water, self._reference, axes=(0, 0)) @ self._edges
        return np.asarray(fluxes.reshape(len(fluxes), -1, 1))
