"""Recovers the head as a continuous function in the space of u.

The Darcy solver knows the head only on the facets. In each cell, a polynomial is fitted to the
gradient that Darcy's law gives, and shifted to the mean head on the cell's facets (Stenberg, 1991).
The cells' values are then averaged at the nodes. The result converges as fast as u does.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.flows.darcy_solver import DarcySolver, Seepage
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.subcells import quadrature


class HeadRecovery:
    def __init__(self, solver: DarcySolver, lagrange: LagrangeSpace) -> None:
        dimension = lagrange.domain.dimension
        element = lagrange.space.element.basix_element
        self._solver = solver
        self._edges = lagrange.domain.edges()
        self._dofs = lagrange.space.dofmap.list
        self.size = len(lagrange.nodes)
        self._cells_at_node = np.bincount(self._dofs.ravel())
        slopes = element.tabulate(1, solver.points)[1:, :, :, 0]
        fit = np.linalg.pinv(slopes.transpose(1, 0, 2).reshape(-1, element.dim), rcond=1e-10)
        shares, weights = quadrature(dimension - 1, lagrange.degree)
        sides = [np.insert(shares, i, 0.0, axis=1)[:, 1:].copy() for i in range(dimension + 1)]
        around = np.mean(
            [weights @ element.tabulate(0, side)[0, :, :, 0] for side in sides], axis=0
        )
        # From the reference gradient at the points to nodal values with no mean on the facets
        self._fit = fit - around @ fit

    def at_nodes(self, flow: Seepage) -> Floats:
        """Return the head at the nodes of u's space."""
        return np.bincount(self._dofs.ravel(), self._in_cells(flow).ravel()) / self._cells_at_node

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The head at the nodes from the solver's unknowns, if each cell's resistance were even."""
        shape = self.size, len(self._solver.is_free)
        matrix = sparse.csr_array(shape)
        for unknowns, flow in self._solver.unit_flows():
            shares = self._in_cells(flow) / self._cells_at_node[self._dofs]
            places = self._dofs.ravel(), unknowns.repeat(self._dofs.shape[1])
            matrix += sparse.csr_array((shares.ravel(), places), shape)
        return matrix

    def _in_cells(self, flow: Seepage) -> Floats:
        """Return each cell's own head at its nodes."""
        resistance = flow.resistance
        gradient = -self._solver.at_points(flow.fluxes) * resistance.at_points.T[..., None]
        if resistance.along_axes is not None:
            gradient *= resistance.along_axes
        along_edges = (gradient @ self._edges.mT).reshape(len(gradient), -1)
        return along_edges @ self._fit.T + (flow.heads @ self._solver.facet_weights)[:, None]
