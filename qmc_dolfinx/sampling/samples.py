"""The individual samples that the ledger has kept, and the distribution that they show."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from qmc_dolfinx.sampling.ledger import Ledger
from qmc_dolfinx.sampling.summands import Summand
from qmc_dolfinx.support.arrays import Floats, Integers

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
        parts.append(series.samples[: summand.repeats, : summand.shifts])
        points.append(series.kept_points)
    values = np.concatenate(parts, axis=3)
    values = values.reshape(summand.repeats * summand.shifts, *values.shape[2:])
    return values, np.concatenate(points)


def tallied(ledger: Ledger, summand: Summand, first: int, threshold: float) -> Floats | None:
    """Return the share of all points at which the values exceed a threshold, (shifts, columns).

    The columns are those of the tally that starts at the column `first`. The result is None if the
    ledger has neither that tally nor every sample.
    """
    counts = []
    for series in ledger.series_of(summand.segments()):
        own = np.s_[: summand.repeats, : summand.shifts]
        if series.counts is not None and (columns := series.keeping.columns(first, threshold)):
            counts.append(series.counts[own][..., columns])
        elif (
            series.samples is not None
            and series.keeping.stride == 1
            and first < series.samples.shape[-1]
        ):
            counts.append(
                (series.samples[own][:, :, 0, :, first : first + 1] > threshold).sum(axis=2)
            )
        else:
            return None
    return np.sum(counts, axis=0).reshape(summand.repeats * summand.shifts, -1) / summand.points


def half_width_of(shares: Floats, samples: int, more_variance: float = 0.0) -> Floats:
    """Return the 95% half-width of a probability, from each shift's estimate along the first axis.

    Shifts can agree by chance, above all when none has a hit, so their scatter alone is not
    trusted. `samples` is the number in all shifts together.
    """
    scatter = stdtrit(len(shares) - 1, 0.975) * shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
    both = np.hypot(scatter, 1.96 * np.sqrt(more_variance))
    return np.asarray(np.maximum(both + _SKEW / samples, _UNSEEN / samples))


class Empirical:
    """The empirical distribution of one functional, from its values (shifts, points)."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        self._sorted = np.sort(values, axis=None)

    def exceeding(self, thresholds: ArrayLike) -> Floats:
        """Return the share of each shift's values above each threshold, (shifts, ...)."""
        below = np.array([np.searchsorted(row, thresholds, "right") for row in self._by_shift])
        return 1 - below / self.values.shape[1]

    def quantile(self, level: ArrayLike) -> Floats:
        places = np.multiply(level, self.values.size) - 0.5
        return np.asarray(np.interp(places, np.arange(self.values.size), self._sorted))

    def reweighted_quantiles(self, levels: Floats, places: Floats, weights: Floats) -> Floats:
        """Return quantiles after adding samples at the values `places`, with these `weights`.

        An original sample weighs 1, so the weights −1 and +1 move one. With negative weights the
        distribution function may fall, so it is rearranged to rise. A level beyond 0 or 1 gives an
        infinite value.
        """
        order = np.argsort(places, kind="stable")
        at = np.searchsorted(self._sorted, places[order])
        values = np.insert(self._sorted, at, places[order])
        masses = np.insert(np.ones(len(self._sorted)), at, weights[order])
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
        counts = np.diff(
            np.searchsorted(self._sorted, threshold + reach * np.array([-1, 0, 1]), "right")
        )
        return float(counts.max() / len(gaps) * distance / reach)

    @cached_property
    def _by_shift(self) -> Floats:
        return np.sort(self.values, axis=1)
