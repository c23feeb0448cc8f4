"""The samples that the ledger has kept of a term, and the distribution that they show."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from qmc_dolfinx.sampling.ledger import Ledger
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats, Integers

# Samples' worth that a half-width gains for the skew of small counts, and that it has at least:
# with no hit in M samples, the probability is below 3.7/M with 97.5% confidence.
_SKEW, _UNSEEN = 2.0, 3.7
_SMOOTHED = 64  # samples, over which a density is taken


def kept_samples(ledger: Ledger, term: Term) -> tuple[Floats, Integers]:
    """Values (repeats · shifts, models, points, functionals), and the points' numbers."""
    parts, points = (
        [np.zeros((term.repeats, term.shifts, len(term.models), 0, len(term.fine.names)))],
        [np.zeros(0, int)],
    )
    for series in map(ledger.series.__getitem__, term.segments()):
        if series.samples is None:
            break
        parts.append(series.samples[: term.repeats, : term.shifts])
        points.append(series.kept_points)
    values = np.concatenate(parts, axis=3)
    return values.reshape(term.repeats * term.shifts, *values.shape[2:]), np.concatenate(points)


def tallied(ledger: Ledger, term: Term, first: int, threshold: float) -> Floats | None:
    """For each shift, the share of all its points at which some columns exceed the threshold."""
    counts = []
    for series in map(ledger.series.__getitem__, term.segments()):
        own = np.s_[: term.repeats, : term.shifts]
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
    return np.sum(counts, axis=0).reshape(term.repeats * term.shifts, -1) / term.points


def half_width_of(shares: Floats, samples: int, more_variance: float = 0.0) -> Floats:
    """Of a probability, from its estimates by each shift along the first axis.

    Shifts can agree by chance, above all on nothing, so their scatter alone is not trusted.
    """
    scatter = stdtrit(len(shares) - 1, 0.975) * shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
    both = np.hypot(scatter, 1.96 * np.sqrt(more_variance))
    return np.asarray(np.maximum(both + _SKEW / samples, _UNSEEN / samples))


class Empirical:
    """One functional's values, (shifts, points)."""

    def __init__(self, values: Floats) -> None:
        self.values, self._sorted = values, np.sort(values, axis=None)

    def exceeding(self, thresholds: ArrayLike) -> Floats:
        """Each shift's share, (shifts, ...)."""
        return (
            1
            - np.array([np.searchsorted(row, thresholds, "right") for row in self._by_shift])
            / self.values.shape[1]
        )

    def quantile(self, level: ArrayLike) -> Floats:
        places = np.multiply(level, self.values.size) - 0.5
        return np.asarray(np.interp(places, np.arange(self.values.size), self._sorted))

    def reweighted_quantiles(self, levels: Floats, places: Floats, weights: Floats) -> Floats:
        """After weights are added at some places. Some are negative, so the distribution function
        is rearranged to rise. A level beyond 0 or 1 gives an infinite value.
        """
        order = np.argsort(places, kind="stable")
        at = np.searchsorted(self._sorted, places[order])
        values = np.insert(self._sorted, at, places[order])
        shares = np.insert(np.ones(len(self._sorted)), at, weights[order]).cumsum() / len(
            self._sorted
        )
        found = values[0] + np.array([np.diff(values) @ (shares[:-1] < level) for level in levels])
        return np.where(levels <= 0, -np.inf, np.where(levels >= 1, np.inf, found))

    def moved_by(self, threshold: float, distance: float) -> float:
        """How far the probability changes if all values move by that distance."""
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
