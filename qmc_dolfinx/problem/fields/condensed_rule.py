"""Condenses a mesh's quadrature rule to a Chebyshev grid that integrates smooth functions alike.

The grid's weights are chosen so that both rules agree on all polynomials up to a high degree.
Products of Gaussian kernels are so smooth that this changes only the rounding. The eigenproblem in
covariance.py then costs the same on any mesh.
"""

import numpy as np
from numpy.polynomial import chebyshev

from qmc_dolfinx.core.arrays import Floats, Integers

_BLOCK = 128  # points whose products stay in the cache
# Layers are summed one by one only if they have so many points on average.
_LEAST_LAYER = 64


def condensed(
    points: Floats, weights: Floats, sides: Floats, lengths: Floats
) -> tuple[Floats, Floats]:
    """Return the points and weights for products of kernels with these correlation `lengths`.

    `sides` are those of the bounding box. The given rule is returned unless the grid is far
    smaller.
    """
    # Six nodes to a correlation length, and fifteen more, resolve a Gaussian to rounding.
    counts = np.ceil(np.minimum(6 * sides / lengths + 15, 1e4)).astype(int)
    if 3 * np.prod(counts, dtype=float) > len(points):
        return points, weights
    centre = (points.max(axis=0) + points.min(axis=0)) / 2
    reach = np.ptp(points, axis=0) / 2
    scaled = (points - centre) / reach
    if (moments := _moments_by_layers(scaled, weights, counts)) is None:
        moments = _moments(scaled, weights, counts)
    nodes = list(map(chebyshev.chebpts1, counts))
    for x in nodes:  # from the polynomials' moments to the nodes' weights, one axis after another
        moments = np.tensordot(
            moments, np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)), axes=(0, 0)
        )
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(counts))
    return centre + reach * grid, moments.ravel()


def _moments(points: Floats, weights: Floats, counts: Integers) -> Floats:
    """Return the rule's sums of all products of Chebyshev polynomials, with the shape `counts`."""
    moments = np.zeros((np.prod(counts[:-1]), counts[-1]))
    for start in range(0, len(points), 256 * _BLOCK):
        rows = slice(start, start + 256 * _BLOCK)
        *first, last = (
            chebyshev.chebvander(x, n - 1) for x, n in zip(points[rows].T, counts, strict=True)
        )
        last *= weights[rows, None]
        if len(first) == 1:
            moments += first[0].T @ last
            continue
        x, y = map(np.ascontiguousarray, first)
        for own in (slice(i, i + _BLOCK) for i in range(0, len(last), _BLOCK)):
            products = np.einsum("pi,pj->pij", x[own], y[own])
            moments += products.reshape(-1, len(moments)).T @ last[own]
    return moments.reshape(counts)


def _moments_by_layers(points: Floats, weights: Floats, counts: Integers) -> Floats | None:
    """Return the same with the work of one dimension less, or None if that is not possible.

    It is possible if the points lie in planes across an axis, as those of boxes and extruded meshes
    do.
    """
    for axis in range(3 if len(counts) == 3 else 0):
        order = np.argsort(points[:, axis])
        starts = np.flatnonzero(np.diff(points[order, axis], prepend=-2.0) > 1e-14)
        if _LEAST_LAYER * len(starts) <= len(points):
            others = np.arange(3) != axis
            layers = [
                _moments(points[rows][:, others], weights[rows], counts[others])
                for rows in np.split(order, starts[1:])
            ]
            across = chebyshev.chebvander(points[order[starts], axis], counts[axis] - 1)
            return np.moveaxis(np.tensordot(across, layers, axes=(0, 0)), 0, axis)
    return None
