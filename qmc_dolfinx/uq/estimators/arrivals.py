"""The chance that each arrival happens by the end.

It is the chance that the curve's peak reaches the level. The arrival's own value stops at the end,
and so cannot tell how near a sample came. So the mesh's effect is found from the peaks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.models.with_mesh import MeshModel
from qmc_dolfinx.results.risk import Arrival
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.carry import Carry, few_samples
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.samples import half_width_of, kept_weights
from qmc_dolfinx.uq.sampling.statistics import missed_arrivals
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.sampling.weights import effective_share


class Change(NamedTuple):
    """How far a better mesh moves one chance, and how far off that figure may be."""

    shift: float
    doubt: float


def chances_of(ledger: Ledger, summand: Summand) -> list[Arrival]:
    """Return the chances on the summand's own mesh. Only rank 0 may call this."""
    model = summand.fine
    if not model.curves.arrivals:
        return []
    shares = 1 - missed_arrivals(ledger, summand)
    samples: float = summand.samples
    if model.is_weighted:
        samples *= effective_share(kept_weights(ledger, summand)[:, 0])
    chances = shares.mean(axis=0).clip(0, 1).tolist()
    half_widths = (half_width_of(shares, samples) * model.is_random).tolist()
    each = zip(model.curves.arrivals.items(), chances, half_widths, strict=True)
    return [Arrival(name, level, chance, half) for (name, level), chance, half in each]


def changes_of(
    sampler: Sampler, own: MeshModel, better: MeshModel, points: int = tuning.FEW_POINTS
) -> Sequence[Change]:
    """Return how the better mesh changes each chance, from so many points. This is collective."""
    marks = [(own.names.index(name), level) for name, level in own.curves.arrivals.items()]
    if not marks:
        return []
    as_peaks = tuple(index for index, _ in marks)
    own = own.variant(with_field=False, as_peaks=as_peaks)
    carry = Carry(sampler, few_samples(sampler, own, points), own, marks)
    carried = carry.to(better.variant(with_field=False, as_peaks=as_peaks), tuning.FEWEST_CARRIED)
    samples = len(carried.before.weights)
    changes = []
    for index, level in marks:
        shift = carried.of_probability(index, level)
        # The samples that change sides are counted, so their number has Poisson's error.
        counting = 2 * np.sqrt(abs(shift) / samples + samples**-2.0) * own.is_random
        scatter = carried.after.within(index, level, 2 * carried.noise[index])
        changes.append(Change(shift, float(counting + scatter)))
    return changes
