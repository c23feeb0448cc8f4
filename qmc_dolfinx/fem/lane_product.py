"""The tabulated forms times the features of several samples, in one pass over the table."""

from pathlib import Path

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.native import LANES, aligned, routine
from qmc_dolfinx.support.arrays import Floats

_SOURCE = Path(__file__).with_suffix(".c")


class LaneProduct:
    """Equal columns are kept once: with degree 1, all points of a cell have the same."""

    def __init__(self, tensor: sparse.csc_array, fixed: Floats) -> None:
        probe = np.random.default_rng(0).random(len(fixed)) @ tensor
        _, first, kinds = np.unique(probe, return_index=True, return_inverse=True)
        alike, own = first[kinds], np.arange(len(probe))
        alike = np.where(abs(tensor - tensor[:, alike]).sum(axis=0) == 0, alike, own)
        kept, counts = np.unique(alike, return_counts=True)
        table, order = tensor[:, kept], np.argsort(alike, kind="stable")
        indices = table.indptr, table.indices, np.append(0, np.cumsum(counts)), order
        starts, places, firsts, members = (each.astype(np.int32) for each in indices)
        self._table = len(fixed), len(kept), starts, places, table.data, firsts, members
        self._fixed, self._work = fixed, aligned(len(fixed), LANES)

    def __call__(self, features: Floats) -> Floats:
        """(samples, entries), from (features, samples)."""
        count = features.shape[1]
        systems = np.empty((-(-count // LANES) * LANES, len(self._fixed)))
        for start in range(0, count, LANES):
            own = np.ascontiguousarray(features[:, start : start + LANES])
            if own.shape[1] < LANES:
                own = np.pad(own, ((0, 0), (0, LANES - own.shape[1])))
            routine(_SOURCE)(*self._table, own, self._fixed, self._work, systems[start])
        return systems[:count]
