"""Spreads a point source or a well over the few cells around it.

The Darcy flow and the transport both take such a source as a density that is constant in each
cell, so they agree on it exactly and mass is conserved. The density is positive, which keeps an
injection stable, and its centre of mass is the point itself. So the error is of second order in the
cells' size, wherever the point lies among them.
"""

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.mesh.domain import Domain

# The weight of the mass and its centre against compactness. The centre is then right to about a
# millionth of a cell.
_EXACTNESS = 1e4


def point_densities(domain: Domain, points: Floats) -> sparse.csr_array:
    """Return a column of densities for each point, (cells, points). Each integrates to 1."""
    densities = sparse.lil_array((len(domain.cells), len(points)))
    for column, (point, cell) in enumerate(zip(points, domain.locate(points)[0], strict=True)):
        near = np.flatnonzero(np.isin(domain.cells, domain.cells[cell]).any(axis=1))
        offsets = domain.vertices[domain.cells[near]].mean(axis=1) - point
        # In these coordinates the neighbours spread alike along all axes, even if they are flat.
        edges = domain.edges(near).reshape(-1, len(point))
        _, sizes, axes = np.linalg.svd(edges / np.sqrt(len(near)), full_matrices=False)
        shares = _compact_shares(offsets @ axes.T / sizes)
        densities[near, column] = shares / domain.volumes[near]
    return sparse.csr_array(densities)


def _compact_shares(offsets: Floats) -> Floats:
    """Return shares of the cells at these offsets that add up to 1, and balance at the origin.

    Of all such shares, they put the least on far cells. At a boundary they balance as well as they
    can.
    """
    from scipy.optimize import nnls  # slow to load

    count, dimension = offsets.shape
    moments = _EXACTNESS * np.vstack([10 * np.ones(count), offsets.T])
    remoteness = np.diag((offsets**2).sum(axis=1) + 0.01)
    wanted = np.zeros(1 + dimension + count)
    wanted[0] = 10 * _EXACTNESS
    shares = nnls(np.vstack([moments, remoteness]), wanted)[0]
    return np.asarray(shares / shares.sum())
