"""Looks for a small part of the inputs that carries a mean, and that the samples have missed.

Such a part shows in no statistic of the samples. So the model is also solved on ladders (see
core/records/events.py): those that it names itself, and one beyond each functional's most extreme
samples. A rung that lies far outside the samples' values hides its probability times its value.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.errors import InputError, RunError
from qmc_dolfinx.core.lattice.points import PointSet
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.observed import scores_of
from qmc_dolfinx.core.records.events import Ladder
from qmc_dolfinx.results.estimates import Estimate, variance_of_mean
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.samples import kept_contributions, kept_samples
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.sampling.unseen import FEW

# A run with fewer samples is a trial, which the probes would outlast.
FEWEST_PROBED = 64
# The extreme samples are the highest of so many parts. They are sought among the first points of
# each shift, in a sequence and in a fixed set, so that more samples do not move them.
_PARTS = 16
_FIRST_POINTS = {True: 16, False: 256}
_MOST_FUNCTIONALS = 8
# A rung counts if it is so many times farther out than any sample. A normal or a mildly skewed law
# stays below that, and keeps the lattice's small error.
_FAR = 4.0
# It need only be farther out if the extreme samples already carry this share of all deviations.
_SPARSE = 2 / 3
# Values that differ by less than this share of their size differ by the solver's tolerance.
_NOISE = 1e-3
# What is missed gets a warning from this share of the values' size. Less only widens the interval.
_MUCH = 0.02


class Hidden(NamedTuple):
    """What one ladder has found. Both arrays are (functionals,)."""

    text: str
    share: Floats  # of the mean, that its rarely met rungs carry
    error: Floats  # that they may hide from the samples


def ladders_for(
    ledger: Ledger, summand: Summand, point_set: PointSet, model: Model
) -> list[Ladder]:
    """Return the ladders of the `model`, whose values the summand samples or approximates."""
    ladders = model.ladders()
    values, points = kept_samples(ledger, summand)
    if ladders is None or not len(points):
        return []
    is_first = points < _FIRST_POINTS[summand.embedded]
    end = int(points[is_first].max()) + 1
    y = [np.vstack(list(point_set.chunks(0, k, 0, end))) for k in range(summand.shifts)]
    scores = scores_of(np.array(y)[:, points[is_first], : model.dimension])
    scores = scores.reshape(-1, model.dimension) * model.is_smooth()
    values = values[: summand.shifts, 0, is_first].reshape(len(scores), -1)
    count = max(len(scores) // _PARTS, 1)
    for name, own in zip(model.names[:_MOST_FUNCTIONALS], values.T, strict=False):
        direction = scores[np.argsort(-np.abs(own - np.median(own)))[:count]].mean(axis=0)
        direction *= np.abs(direction) > 2 / np.sqrt(count)  # the rest is noise
        if np.count_nonzero(direction) > 1 or direction[len(model.parameters) :].any():
            text = f"inputs beyond those of the most extreme samples of {name!r}"
            ladders.append(Ladder.into_tail(text, direction / np.linalg.norm(direction)))
    return ladders


def key_of(ladder: Ladder, model: Model) -> str:
    return f"ladder {fingerprint(ladder.y)} | {model.key}"


def values_on(model: Model, ladders: list[Ladder], index: int) -> dict[str, Floats]:
    """Return the functionals and the weight at each rung, or zeros where the model fails."""
    values = np.zeros((len(ladders[index].y), len(model.names) + 1))
    for row, y in zip(values, ladders[index].y, strict=True):
        try:
            found = model(y)
        except (InputError, RunError):  # only a sample that fails is an error
            continue
        weight = found[model.outputs[Output.WEIGHT]] if model.is_weighted else [1.0]
        row[:] = *found[model.outputs[Output.FUNCTIONALS]], *weight
    return {"values": values}


def hidden_from(
    ledger: Ledger, summand: Summand, model: Model, ladders: list[Ladder]
) -> Iterator[Hidden]:
    """Yield what each ladder shows the summand's samples to have missed."""
    values = kept_contributions(ledger, summand)[:, 0].reshape(-1, len(model.names))
    # A few thousand values give the median well enough.
    centre = np.median(values[:: 1 + len(values) // 4099], axis=0)
    deviations = np.sort(np.abs(values - centre), axis=0)[::-1]
    of_extremes = deviations[: len(values) // _PARTS].sum(axis=0)
    is_sparse = of_extremes > _SPARSE * deviations.sum(axis=0)
    bar = np.maximum(np.where(is_sparse, 1.0, _FAR) * deviations[0], _NOISE * np.abs(centre))
    for ladder in ladders:
        if solved := ledger.products.get(key_of(ladder, model)):
            gaps = np.abs(solved["values"][:, :-1] - centre) * solved["values"][:, -1:]
            expected = ladder.probabilities * summand.samples
            rare = ladder.probabilities * (expected < FEW)
            gaps = np.where(gaps > bar, gaps - deviations[0], 0.0)  # the scatter shows the rest
            yield Hidden(ladder.text, rare @ gaps, rare / np.sqrt(1 + expected) @ gaps)


def warnings(
    found: list[Hidden], names: Sequence[str], estimate: Estimate
) -> Iterator[tuple[str, str]]:
    """Yield each functional that the ladders show to miss much of its mean, with a warning."""
    scatter = np.sqrt(sum(variance_of_mean(summand.shift_means) for summand in estimate.terms))
    floor = np.maximum(2 * scatter, _MUCH * (np.abs(estimate.mean) + np.sqrt(estimate.variance)))
    for i, name in enumerate(names if found else ()):
        worst = found[int(np.argmax([each.share[i] for each in found]))]
        if worst.share[i] > floor[i]:
            warning = (
                f"Warning: few samples have {worst.text}, yet those may move the mean of {name!r} "
                f"by {worst.share[i]:.1g}. The interval allows for that. It takes many more points "
                "to narrow it."
            )
            yield name, warning
