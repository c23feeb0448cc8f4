"""Finds stored samples that a user's function no longer gives.

A result file knows a Python function only by a few of its values, and a changed function may agree
at those. So before stored samples are used, some are computed again, spread over their values.
"""

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.lattice.points import PointSet
from qmc_dolfinx.uq.sampling.ledger import Series
from qmc_dolfinx.uq.sampling.summands import Summand

# One sample in so many is computed again, up to the second number, so that resuming stays cheap.
_ONE_IN = 16
_MOST = 32
# A function may differ by this share of its largest value, as an iterative solver's results do.
_TOLERANCE = 1e-3


class StaleWork(InputError):
    """The stored samples are not those of the model."""


def check_unchanged(series: list[Series], summand: Summand, point_set: PointSet) -> None:
    """Raise StaleWork unless the summand's finer model still gives what these series hold."""
    count = len(summand.fine.names)
    places = []
    values = []
    for each in series:
        if each.samples is not None:
            is_done = each.kept_points < each.start + each.added[..., None]
            repeats, shifts, columns = np.nonzero(is_done)
            places.append(np.column_stack([repeats, shifts, each.kept_points[columns]]))
            values.append(each.samples[:, :, 0][is_done][:, :count])
    if not sum(map(len, values)):
        return
    stored = np.vstack(values)
    ranks = np.linspace(0, len(stored) - 1, min(len(stored) // _ONE_IN + 1, _MOST)).astype(int)
    # The functionals take turns to choose the samples.
    rows = np.argsort(stored, axis=0, kind="stable")[ranks, np.arange(len(ranks)) % count]
    chosen = np.vstack(places)[rows].tolist()
    y = np.vstack([next(iter(point_set.chunks(r, k, i, i + 1))) for r, k, i in chosen])
    found = summand.fine.functionals(y[:, : summand.fine.dimension])
    if (np.abs(found - stored[rows]) > _TOLERANCE * np.abs(stored).max(axis=0) + 1e-300).any():
        raise StaleWork("samples that the model no longer gives, so its code has changed")
