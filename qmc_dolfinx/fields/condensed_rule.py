"""A mesh's quadrature rule, condensed to a Chebyshev grid that integrates smooth functions alike.

Products of Gaussian kernels are so smooth that this changes only rounding, and the eigenproblem
then costs the same on any mesh.
"""

import numpy as np
from numpy.polynomial import chebyshev

from qmc_dolfinx.support.arrays import Floats

_BLOCK = 128  # points whose products stay in the cache


def condensed(
    points: Floats, weights: Floats, sides: Floats, lengths: Floats
) -> tuple[Floats, Floats]:
    """For products of kernels with these correlation lengths; as given, unless that is far more."""
    counts = np.ceil(np.minimum(6 * sides / lengths + 15, 1e4)).astype(int)
    if 3 * np.prod(counts, dtype=float) > len(points):
        return points, weights
    centre, reach = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    moments = np.zeros((np.prod(counts[:-1]), counts[-1]))
    for start in range(0, len(points), 256 * _BLOCK):
        rows = slice(start, start + 256 * _BLOCK)
        axes = zip(((points[rows] - centre) / reach).T, counts, strict=True)
        *first, last = (np.ascontiguousarray(chebyshev.chebvander(x, n - 1)) for x, n in axes)
        last *= weights[rows, None]
        for own in (slice(i, i + _BLOCK) for i in range(0, len(last), _BLOCK)):
            products = (
                first[0][own]
                if len(first) == 1
                else np.einsum("pi,pj->pij", first[0][own], first[1][own])
            )
            moments += products.reshape(-1, len(moments)).T @ last[own]
    nodes, moments = list(map(chebyshev.chebpts1, counts)), moments.reshape(counts)
    for x in nodes:  # from the polynomials' moments to the nodes' weights, one axis after another
        moments = np.tensordot(
            moments, np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)), axes=(0, 0)
        )
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(counts))
    return centre + reach * grid, moments.ravel()
