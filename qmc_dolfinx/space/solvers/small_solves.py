"""Batches of small dense systems, solved by the vectorised kernel in small_solves.c."""

from pathlib import Path

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.space.compiled.native import LANES, aligned, routine

_SOURCE = Path(__file__).with_suffix(".c")


def solve_small(systems: Floats) -> Floats:
    """Return the solutions (n, count) of systems (n, n + 1, count), whose last column is the load.

    The count must be a multiple of LANES.
    """
    n, width, count = systems.shape
    if width != n + 1 or count % LANES:
        raise ValueError(f"not a batch of augmented systems in whole lanes: {systems.shape}")
    systems = np.ascontiguousarray(systems, dtype=float)
    solutions = np.empty((n, count))
    work = aligned(n, width, LANES)
    routine(_SOURCE)(n, count, systems, solutions, work)
    return solutions
