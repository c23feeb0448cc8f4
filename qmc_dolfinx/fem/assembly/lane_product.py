"""Assembles several samples' systems in one pass over the table of the forms.

The product of a sparse table with one vector is limited by reading the table from memory. So the C
routine beside this file takes LANES samples at once, one in each lane of a vector instruction.
"""

from pathlib import Path

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.space.compiled.native import LANES, aligned, routine

_SOURCE = Path(__file__).with_suffix(".c")


class LaneProduct:
    """Computes `constant + tensor @ affine` for each column of affine coefficients.

    Equal columns of the table are kept once, and their coefficients are added first. With degree 1,
    all points of a cell have the same column.
    """

    def __init__(self, tensor: sparse.csc_array, constant: Floats) -> None:
        # Columns with the same product with a random vector are then checked for being equal.
        probe = np.random.default_rng(0).random(len(constant)) @ tensor
        _, first, kinds = np.unique(probe, return_index=True, return_inverse=True)
        alike = first[kinds]
        own = np.arange(len(probe))
        alike = np.where(abs(tensor - tensor[:, alike]).sum(axis=0) == 0, alike, own)
        kept, counts = np.unique(alike, return_counts=True)
        table = tensor[:, kept]
        order = np.argsort(alike, kind="stable")
        indices = table.indptr, table.indices, np.append(0, np.cumsum(counts)), order
        starts, places, firsts, members = (each.astype(np.int32) for each in indices)
        # These are the first arguments of `run` in lane_product.c, in its order and its types.
        self._table = len(constant), len(kept), starts, places, table.data, firsts, members
        self._constant = constant
        self._work = aligned(len(constant), LANES)

    def __call__(self, affine: Floats) -> Floats:
        """Return the systems (samples, entries), from the coefficients (size, samples)."""
        count = affine.shape[1]
        systems = np.empty((-(-count // LANES) * LANES, len(self._constant)))
        for start in range(0, count, LANES):
            own = np.ascontiguousarray(affine[:, start : start + LANES])
            if own.shape[1] < LANES:
                own = np.pad(own, ((0, 0), (0, LANES - own.shape[1])))
            # The routine writes `LANES` rows from this one on, for which `systems` has room.
            routine(_SOURCE)(*self._table, own, self._constant, self._work, systems[start])
        return systems[:count]
