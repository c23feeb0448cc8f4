"""Proper orthogonal decomposition."""

import numpy as np
from scipy import linalg

from qmc_dolfinx.support.arrays import Floats

_WEAKEST = 1e-7  # against the strongest; the rows' Gram matrix resolves no less


def principal_directions(rows: Floats, most: int) -> Floats:
    """Orthonormal rows, the strongest first; at least one."""
    squares, mixtures = linalg.eigh(rows @ rows.T, check_finite=False)
    count = min(most, max(int(np.sum(squares > _WEAKEST**2 * squares[-1])), 1))
    return orthonormal(mixtures[:, ::-1][:, :count].T @ rows)


def orthonormal(rows: Floats) -> Floats:
    return np.asarray(linalg.qr(rows.T, mode="economic", check_finite=False)[0].T)


def normalised(rows: Floats) -> Floats:
    return np.asarray(rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300))
