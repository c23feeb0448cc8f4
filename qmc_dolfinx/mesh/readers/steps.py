"""The time steps of a file. A mesh is taken from the first, and data from the last.

A reader gives a function for each step, so that only those that are needed are read. Where a
format lists later values on the same nodes, as gmsh does, they are arrays of one step, with the
names "u", "u (step 1)", "u (step 2)" and so on.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np

from qmc_dolfinx.mesh.elements import Elements
from qmc_dolfinx.mesh.raster import Raster

type Step = Callable[[], Elements | Raster]


def add_step(arrays: dict[str, np.ndarray], name: str, values: np.ndarray) -> None:
    """Add an array without replacing its earlier values."""
    arrays[f"{name} (step {len(arrays)})" if name in arrays else name] = values


def latest(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return each array's last values, under its own name."""
    found: dict[str, np.ndarray] = {}
    for label, values in arrays.items():
        stem = re.sub(r" \(step \d+\)$", "", label)
        found[stem if stem in found else label] = values
    return found
