"""Batches of small dense systems, solved by the vectorised kernel in small_solves.c."""

from pathlib import Path

import numpy as np

from qmc_dolfinx.expressions.native import LANES, aligned, routine
from qmc_dolfinx.support.arrays import Floats

_SOURCE = Path(__file__).with_suffix(".c")


def solve_small(systems: Floats) -> Floats:
    """The solutions (n, count) of augmented systems (n, n + 1, count), count a multiple of 8."""
    n, width, count = systems.shape
    if width != n + 1 or count % LANES:
        raise ValueError(f"not a batch of augmented systems in whole lanes: {systems.shape}")
    systems = np.ascontiguousarray(systems, dtype=float)
    solutions, work = np.empty((n, count)), aligned(n, width, LANES)
    routine(_SOURCE)(n, count, systems, solutions, work)
    return solutions
