"""The individual samples that the ledger has kept, and the distribution that they show.

The arrays are laid out as in the ledger's `Sums`: the fine model comes before the coarse one, a
weighted model's last column is its weight, and row 2 of its moments is the weights' sum.
"""

from functools import cached_property
from itertools import takewhile
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.layout import TRACED, Output
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.summands import Summand

# A probability's half-width gains so many samples' worth, since small counts are skewed.
_SKEW = 2.0
# With no hit in M samples, a probability is below 3.7/M with 97.5% confidence.
_UNSEEN = 3.7
# A density is taken over so many samples, which makes it good to about an eighth.
_SMOOTHED = 64


def kept_samples(ledger: Ledger, summand: Summand) -> tuple[Floats, Integers]:
    """Return a summand's kept values and the numbers of their points.

    The values have the shape (repeats · shifts, models, points, functionals).
    """
    parts = [
        np.zeros((summand.repeats, summand.shifts, len(summand.models), 0, len(summand.fine.names)))
    ]
    points = [np.zeros(0, int)]
    for series in ledger.series_of(summand.segments()):
        if series.samples is None:
            break
        parts.append(series.samples[: summand.repeats, : summand.shifts, ..., : parts[0].shape[-1]])
        points.append(series.kept_points)
    values = np.concatenate(parts, axis=3)
    values = values.reshape(summand.repeats * summand.shifts, *values.shape[2:])
    return values, np.concatenate(points)


def kept_weights(ledger: Ledger, summand: Summand) -> Floats:
    """Return the weights (repeats · shifts, models, points) of the kept samples.

    Each model's have the mean 1, and all are 1 unless the models are weighted.
    """
    if not summand.fine.is_weighted:
        return np.ones(kept_samples(ledger, summand)[0].shape[:3])
    kept = takewhile(
        lambda s: s is not None, (s.samples for s in ledger.series_of(summand.segments()))
    )
    weights = np.concatenate(
        [cast(Floats, s)[: summand.repeats, : summand.shifts, ..., -1] for s in kept], axis=3
    )
    weights = weights.reshape(-1, *weights.shape[2:])
    return np.asarray(weights / (weights.mean(axis=(0, 2), keepdims=True) + 1e-300))


def kept_contributions(ledger: Ledger, summand: Summand) -> Floats:
    """Return the kept values as they count in a mean: with their gaps from it weighted."""
    values = kept_samples(ledger, summand)[0]
    if not summand.fine.is_weighted:
        return values
    weights = kept_weights(ledger, summand)[..., None]
    mean = (weights * values).mean(axis=(0, 2), keepdims=True)
    return np.asarray(mean + weights * (values - mean))


def traced(ledger: Ledger, summand: Summand, output: Output) -> tuple[Floats, Floats]:
    """Return a block of the few traced samples, (models, samples, values), and their weights."""
    outputs = summand.fine.outputs.only(*TRACED, Output.WEIGHT)
    kept = [
        series.curves[: summand.repeats, : summand.shifts]
        for series in ledger.series_of(summand.segments())
        if series.curves is not None
    ]
    values = np.moveaxis(np.concatenate(kept, axis=3).astype(float), 2, 0)
    values = values.reshape(len(values), -1, values.shape[-1])
    weights = np.ones(values.shape[:2])
    if summand.fine.is_weighted:
        weights = values[..., outputs[Output.WEIGHT]][..., 0] + 1e-300
    return values[..., outputs[output]], weights


def weighted_quantiles(values: Floats, weights: Floats, levels: ArrayLike) -> Floats:
    """Return the quantiles of some values. Each stands at the middle of its own weight."""
    order = np.argsort(values, kind="stable")
    middles = weights[order].cumsum() - weights[order] / 2
    return np.asarray(np.interp(np.multiply(levels, weights.sum()), middles, values[order]))


def weight_sums(ledger: Ledger, summand: Summand) -> Floats:
    """Return the sums of the weights of all points, (repeats · shifts, models)."""
    own = np.s_[: summand.repeats, : summand.shifts, :, 2, 0]
    sums = np.sum([series.moments[own] for series in ledger.series_of(summand.segments())], axis=0)
    return np.asarray(sums.reshape(-1, sums.shape[-1]))


def shares_of(sums: Floats, totals: Floats) -> Floats:
    """Return each shift's estimate of the ratio of two sums, which have the shifts as first axis.

    Their mean is the ratio over all shifts, and their scatter is its error, by the delta method.
    """
    usual = totals.mean() or 1.0
    relative = (totals / usual).reshape(-1, *[1] * (sums.ndim - 1))
    shares = sums / usual
    return np.asarray(shares + (1 - relative) * shares.mean(axis=0))


def tallied(ledger: Ledger, summand: Summand, first: int, threshold: float) -> Floats | None:
    """Return the share of all points at which the values exceed a threshold, (shifts, columns).

    The columns are those of the tally that starts at the column `first`. The result is None if the
    ledger has neither that tally nor every sample.
    """
    counts: list[np.ndarray] = []
    for series in ledger.series_of(summand.segments()):
        own = np.s_[: summand.repeats, : summand.shifts]
        if series.counts is not None and (columns := series.keeping.columns(first, threshold)):
            counts.append(series.counts[own][..., columns])
        elif (
            series.samples is not None
            and series.keeping.stride == 1
            and first < len(summand.fine.names)
        ):
            kept = series.samples[own][:, :, 0]
            weights = kept[..., -1:] if summand.fine.is_weighted else 1
            counts.append((weights * (kept[..., first : first + 1] > threshold)).sum(axis=2))
        else:
            return None
    sums = np.sum(counts, axis=0).reshape(summand.repeats * summand.shifts, -1).astype(float)
    if summand.fine.is_weighted:
        return shares_of(sums, weight_sums(ledger, summand)[:, 0])
    return np.asarray(sums / summand.points)


def half_width_of(shares: Floats, samples: float, more_variance: float = 0.0) -> Floats:
    """Return the 95% half-width of a probability, from each shift's estimate along the first axis.

    Shifts can agree by chance, above all when none has a hit, so their scatter alone is not
    trusted. `samples` is the number in all shifts together.
    """
    scatter = stdtrit(len(shares) - 1, 0.975) * shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
    both = np.hypot(scatter, 1.96 * np.sqrt(more_variance))
    return np.asarray(np.maximum(both + _SKEW / samples, _UNSEEN / samples))


class Empirical:
    """The empirical distribution of one functional, from its values (shifts, points).

    The `weights` have the same shape, and the mean 1.
    """

    def __init__(self, values: Floats, weights: Floats) -> None:
        self.values = values
        self.weights = weights
        order = np.argsort(values, axis=None)
        self._sorted = values.ravel()[order]
        self._masses = weights.ravel()[order]

    def exceeding(self, thresholds: ArrayLike) -> Floats:
        """Return the share of each shift's values above each threshold, (shifts, ...)."""
        rows, masses = self._by_shift
        pairs = zip(rows, masses, strict=True)
        below = np.array([own[np.searchsorted(row, thresholds, "right")] for row, own in pairs])
        return 1 - shares_of(below, masses[:, -1])

    def quantile(self, level: ArrayLike) -> Floats:
        return weighted_quantiles(self._sorted, self._masses, level)

    def reweighted_quantiles(self, levels: Floats, places: Floats, weights: Floats) -> Floats:
        """Return quantiles after adding samples at the values `places`, with these `weights`.

        An original sample weighs about 1, so the weights −1 and +1 move one. With negative weights
        the distribution function may fall, so it is rearranged to rise. A level beyond 0 or 1 gives
        an infinite value.
        """
        order = np.argsort(places, kind="stable")
        at = np.searchsorted(self._sorted, places[order])
        values = np.insert(self._sorted, at, places[order])
        masses = np.insert(self._masses, at, weights[order])
        shares = masses.cumsum() / len(self._sorted)
        found = values[0] + np.array([np.diff(values) @ (shares[:-1] < level) for level in levels])
        return np.where(levels <= 0, -np.inf, np.where(levels >= 1, np.inf, found))

    def moved_by(self, threshold: float, distance: float) -> float:
        """Return how far the threshold's probability changes if all values move by a distance."""
        if not distance > 0:
            return distance
        gaps = np.abs(self._sorted - threshold)
        rank = min(_SMOOTHED, len(gaps) // 4)
        reach = max(distance, float(np.partition(gaps, rank)[rank]))
        ends = np.searchsorted(self._sorted, threshold + reach * np.array([-1, 0, 1]), "right")
        counts = np.diff(np.append(0.0, self._masses.cumsum())[ends])
        return float(counts.max() / len(gaps) * distance / reach)

    @cached_property
    def _by_shift(self) -> tuple[Floats, Floats]:
        """Each shift's sorted values, and the sums of the weights before each and of all."""
        order = np.argsort(self.values, axis=1)
        masses = np.take_along_axis(self.weights, order, axis=1).cumsum(axis=1)
        return np.take_along_axis(self.values, order, axis=1), np.pad(masses, ((0, 0), (1, 0)))
