"""Proper orthogonal decomposition."""

import numpy as np
from scipy import linalg

from qmc_dolfinx.support.arrays import Floats


def principal_directions(rows: Floats, most: int) -> Floats:
    """Orthonormal rows, the strongest first; at least one."""
    _, strengths, directions = linalg.svd(rows, full_matrices=False, check_finite=False)
    return np.asarray(directions[: min(most, max(np.sum(strengths > 1e-11 * strengths[0]), 1))])
