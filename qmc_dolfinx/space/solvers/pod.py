"""Proper orthogonal decomposition: the directions that best span a set of vectors, given as
rows.
"""

import numpy as np
from scipy import linalg

from qmc_dolfinx.core.arrays import Floats

# Directions below this share of the strongest are lost to rounding in the rows' Gram matrix.
_WEAKEST = 1e-7


def principal_directions(rows: Floats, most: int) -> Floats:
    """Return from one to `most` orthonormal rows that span the given ones, the strongest first."""
    squares, mixtures = linalg.eigh(rows @ rows.T, check_finite=False)
    count = min(most, max(int(np.sum(squares > _WEAKEST**2 * squares[-1])), 1))
    return orthonormal(mixtures[:, ::-1][:, :count].T @ rows)


def orthonormal(rows: Floats) -> Floats:
    return np.asarray(linalg.qr(rows.T, mode="economic", check_finite=False)[0].T)


def normalised(rows: Floats) -> Floats:
    return np.asarray(rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300))
