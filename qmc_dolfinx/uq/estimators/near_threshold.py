"""One probability or quantile: many samples of a cheap model, corrected where they might be wrong.

A sample at the distance d from the threshold is solved with the better models with a probability π
that falls with d but is never zero, and counts 1/π times (priority sampling, by Duffield, Lund and
Thorup). So the correction is unbiased. Its variance is never taken below what the errors seen
imply, even if no sample has changed sides.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.lattice.points import Stream
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.results.estimates import Estimate
from qmc_dolfinx.results.risk import Distribution
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.samples import (
    Empirical,
    half_width_of,
    kept_samples,
    kept_weights,
    tallied,
)
from qmc_dolfinx.uq.sampling.single_solves import solved_singly
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.sampling.weights import effective_share


class Assessment(NamedTuple):
    """The answer to one question, with its 95% interval from `low` to `high`."""

    value: float  # the probability, or the quantile
    low: float
    high: float
    # The half-width of the probability from the cheap samples alone, and then with corrections.
    own_half_width: float
    half_width: float


@dataclass
class Question:
    """A probability P(G > threshold), or the quantile at a level, with the state of its search."""

    # Of the functional.
    index: int
    threshold: float | None = None
    level: float | None = None
    # How many samples near the threshold are solved with the better models.
    solves: int = tuning.FIRST_CHOICES
    # The cheap model's RMS error near the threshold, as far as it has been seen.
    error: float = 0.0
    # The quantile after its last correction, which serves as the next threshold.
    guess: float | None = None


class _Choice(NamedTuple):
    """Samples, with their cheap values and the probabilities with which they were chosen."""

    places: Integers  # rows (shift, point)
    values: Floats
    chances: Floats


class _Solved(NamedTuple):
    """Chosen samples after they were solved with better models."""

    choice: _Choice
    best: Floats
    is_near: np.ndarray  # whether a likely error could carry it across the threshold


class NearThreshold:
    """Answers questions about one functional from the samples of the first, cheapest summand.

    The later summands supply the better models. The samples stay on rank 0. Methods are collective
    unless they say otherwise.
    """

    def __init__(
        self, sampler: Sampler, summands: Sequence[Summand], estimate: Estimate, index: int
    ) -> None:
        self._sampler = sampler
        self._on_root = sampler.team.on_root
        self._index = index
        self._summands = summands
        self._base = summands[0]
        self._offset = float(sum(summand.mean[index] for summand in estimate.terms[1:]))

    def alone(self, question: Question) -> Assessment:
        """Answer from the cheap samples, shifted by the mean's correction. For rank 0 only."""
        return self._assessment(question, self._offset, None)

    def corrected(self, question: Question) -> Assessment:
        """Answer with the samples near the threshold solved again, and update the question."""
        if len(self._summands) == 1:
            return self._on_root(lambda: self.alone(question))
        better_models = [summand.fine for summand in self._summands[1:]]
        pilot, values = self.pilot(question, better_models)
        # Against the best model, each model has a mean offset and a scatter about that offset.
        offsets = (values[-1] - values).mean(axis=1)
        scatter = values[-1] - values - offsets[:, None]
        offset = offsets[0]
        question.error = question.error or max(_rms(scatter[0]), self._on_root(self._usual_error))
        threshold = question.guess or self._on_root(lambda: self._threshold(question, offset))
        chosen = self._on_root(lambda: self._choose(question, threshold - offset, pilot.places))
        cheap = chosen.values + offset
        best = self._solved_until_sure(chosen, threshold, offsets, scatter)
        # The farthest quarter were chosen by luck, and say little of the error at the threshold.
        distances = np.abs(cheap - threshold)
        is_near = distances <= np.quantile(distances, 0.75)
        question.error = max(_rms((best - cheap)[is_near]), _rms(scatter[0]), question.error / 2)
        reach = np.maximum(tuning.UNSURE * question.error, np.abs(best - cheap))
        solved = _Solved(chosen, best, distances <= reach)
        found = self._on_root(lambda: self._assessment(question, offset, solved))
        question.guess = None if question.level is None else found.value
        return found

    def pilot(self, question: Question, models: Sequence[Model]) -> tuple[_Choice, Floats]:
        """Return the few samples nearest the threshold, and their values (1 + models, samples).

        The first row holds the cheap values, and the others those of `models`.
        """

        def nearest() -> _Choice:
            values = self._empirical.values.ravel()
            gaps = np.abs(values + self._offset - self._threshold(question, self._offset))
            rows = np.argsort(gaps, kind="stable")[: tuning.PILOT_SAMPLES]
            return _Choice(self._places(rows), values[rows], np.ones(len(rows)))

        found = self._on_root(nearest)
        solved = [self._solved(model, found.places) for model in models]
        return found, np.array([found.values, *solved])

    def threshold_of(self, question: Question) -> float:
        """Return the question's threshold, or for a quantile about its value."""
        return self._on_root(lambda: self._threshold(question, self._offset))

    def effect_of(self, question: Question, error: float) -> float:
        """Return how far the answer moves if the functional has this error near the threshold."""
        if (threshold := question.threshold) is None:
            return error
        if not self._base.fine.is_random and error >= 0:
            value = self._on_root(lambda: self._empirical.values.flat[0]) + self._offset
            return float(abs(value - threshold) < error)
        return self._on_root(lambda: self._empirical.moved_by(threshold - self._offset, error))

    def variances_of_weights(self, threshold: float) -> Floats:
        """Return the variance that each summand's weights add to P(G > threshold)."""
        return self._on_root(lambda: self._by_better_weights(threshold)[1])

    def kept(self) -> int:
        """Return the number of cheap samples that the ledger has kept."""
        return self._on_root(lambda: self._empirical.values.size)

    def distribution(self, name: str) -> Distribution:
        """Return the curve of P(G > t) for figures. Only rank 0 may call this.

        Its band allows for the sampling error and for the cheap model's usual error.
        """
        empirical = self._empirical
        error = self._usual_error()
        tail = np.geomspace(min(1 / empirical.values.size, 0.01), 0.02, 24)
        low, high = empirical.quantile([0.0, 1.0])
        thresholds = np.union1d(
            np.linspace(low, high, 120), empirical.quantile([*tail, *(1 - tail)])
        )
        shares = empirical.exceeding(thresholds)
        own = half_width_of(shares, empirical.values.size * effective_share(empirical.weights))
        less, more = (empirical.exceeding(thresholds + s).mean(axis=0) for s in (error, -error))
        band = np.maximum(less - own, 0.0), np.minimum(more + own, 1.0)
        return Distribution(name, thresholds + self._offset, shares.mean(axis=0), *band)

    @cached_property
    def _empirical(self) -> Empirical:
        # Only rank 0 has the samples, and so only it gets their points' numbers.
        values, self._points = kept_samples(self._sampler.ledger, self._base)
        weights = kept_weights(self._sampler.ledger, self._base)
        return Empirical(values[:, 0, :, self._index], weights[:, 0])

    def _weights_at(self, places: Integers) -> Floats:
        """Return the weights of the cheap samples in the rows (shift, point)."""
        return self._empirical.weights[places[:, 0], np.searchsorted(self._points, places[:, 1])]

    def _by_better_weights(self, threshold: float) -> tuple[float, Floats]:
        """Return how the finer levels' weights change P(G > threshold), and each one's variance."""
        change = 0.0
        variances = np.zeros(len(self._summands))
        for i, summand in enumerate(self._summands[1:] if self._base.fine.is_weighted else (), 1):
            weights = kept_weights(self._sampler.ledger, summand)
            exceeds = (
                kept_samples(self._sampler.ledger, summand)[0][:, 1, :, self._index] > threshold
            )
            each = (weights[:, 0] - weights[:, 1]) * (exceeds - np.mean(weights[:, 1] * exceeds))
            change += each.mean()
            variances[i] = each.var() / each.size
        return change, variances

    def _solved_until_sure(
        self, chosen: _Choice, threshold: float, offsets: Floats, scatter: Floats
    ) -> Floats:
        """Return the best value of each chosen sample.

        A sample goes from one model to the next better one only while that model's error could
        still carry it across the threshold. `offsets` and `scatter` have a row for each model.
        """
        best = chosen.values + offsets[0]
        is_unsure = np.ones(len(best), dtype=bool)
        for summand, offset, own in zip(self._summands[1:], offsets[1:], scatter[1:], strict=True):
            best[is_unsure] = self._solved(summand.fine, chosen.places[is_unsure]) + offset
            is_unsure &= np.abs(best - threshold) <= tuning.UNSURE * np.abs(own).max() + abs(offset)
        return best

    def _usual_error(self) -> float:
        """Return the standard deviation of the cheap model's error over all samples."""
        pairs = [
            kept_samples(self._sampler.ledger, t)[0][..., self._index] for t in self._summands[1:]
        ]
        return float(np.sqrt(sum(np.var(pair[:, 0] - pair[:, 1]) for pair in pairs if pair.size)))

    def _threshold(self, question: Question, offset: float) -> float:
        """Return the question's threshold. For a quantile, that is the cheap samples' quantile."""
        if question.threshold is not None:
            return question.threshold
        return float(self._empirical.quantile(cast(float, question.level))) + offset

    def _places(self, rows: Integers) -> Integers:
        """Turn positions in the flattened samples into rows (shift, point)."""
        shifts, columns = np.divmod(rows, len(self._points))
        return np.column_stack([shifts, self._points[columns]])

    def _solved(self, model: Model, places: Integers) -> Floats:
        return solved_singly(self._sampler, self._base, model, places)[:, self._index]

    def _choose(self, question: Question, threshold: float, pilot: Integers) -> _Choice:
        """Choose the samples to solve by priority sampling, always with those of the `pilot`.

        A sample's priority is its weight over a uniform number. The highest priorities are chosen,
        and the next one is the cutoff. A sample then had the chance min(1, weight/cutoff).
        """
        values = self._empirical.values
        stream = Stream(self._sampler.sampling.seed, "near a threshold")
        weights = np.sqrt(_chance_of_wrong_side(values.ravel() - threshold, question.error))
        pilot_rows = pilot[:, 0] * values.shape[1] + np.searchsorted(self._points, pilot[:, 1])
        weights[pilot_rows] = np.inf
        uniform = 1 - np.concatenate(
            [stream.uniform(0, k).random(values.shape[1]) for k in range(len(values))]
        )
        order = np.argsort(-weights / uniform, kind="stable")
        rows, others = np.split(order, [question.solves + len(pilot)])
        cutoff = weights[others[0]] / uniform[others[0]] if len(others) else weights.min()
        self._chances = (
            np.minimum(weights / cutoff, 1.0) if np.isfinite(cutoff) else np.ones(values.size)
        )
        return _Choice(self._places(rows), values.ravel()[rows], self._chances[rows])

    def _assessment(self, question: Question, offset: float, solved: _Solved | None) -> Assessment:
        """Return the answer. A quantile's interval inverts that of the probability at its value."""
        if question.level is None:
            return self._exceedance(question, self._threshold(question, offset), offset, solved)
        places = weights = np.zeros(0)
        if solved:  # each moves from its cheap value to its best one
            places = np.concatenate([solved.best - offset, solved.choice.values])
            # A far one stands for so many that it would only add noise.
            masses = self._weights_at(solved.choice.places) * solved.is_near / solved.choice.chances
            weights = np.outer([1, -1], masses).ravel()
        quantiles = partial(self._empirical.reweighted_quantiles, places=places, weights=weights)
        value = float(quantiles(np.array([question.level]))[0]) + offset
        level = question.level + self._by_better_weights(value)[0]
        if 0 < level < 1 and level != question.level:
            value = float(quantiles(np.array([level]))[0]) + offset
        there = self._exceedance(question, value, offset, solved)
        ends = quantiles(level + there.half_width * np.array([-1, 1])) + offset
        return there._replace(value=value, low=float(ends[0]), high=float(ends[1]))

    def _exceedance(
        self, question: Question, threshold: float, offset: float, solved: _Solved | None
    ) -> Assessment:
        """Return P(G > threshold): the share of cheap samples, plus those that changed sides.

        `offset` is added to the cheap values. A solved sample counts one over its chance.
        """
        empirical = self._empirical
        values = empirical.values
        shares = empirical.exceeding(threshold - offset)
        samples = values.size
        if question.level is None and samples < self._base.samples:
            whole = tallied(self._sampler.ledger, self._base, self._index, threshold)
            if whole is not None:
                shares = shares + whole[:, 0] - empirical.exceeding(threshold)
                samples = self._base.samples
        effective = samples * effective_share(empirical.weights)
        own = float(half_width_of(shares, effective))
        change, variances = self._by_better_weights(threshold)
        variance = variances.sum()
        if solved:
            choice = solved.choice
            cheap = solved.choice.values > threshold - offset
            changes = np.subtract(solved.best > threshold, cheap, dtype=float) / choice.chances
            changes *= self._weights_at(choice.places)
            shares = (
                shares + np.bincount(choice.places[:, 0], changes, len(values)) / values.shape[1]
            )
            # Where more points were counted than kept, even a solved one stands for others.
            # The chances are those of the last `_choose`, which must have been this question's.
            left = 1 / self._chances - (samples == values.size)
            wrong_side = _chance_of_wrong_side(values.ravel() + offset - threshold, question.error)
            variance += float(wrong_side @ (left * empirical.weights.ravel() ** 2)) / values.size**2
        value = float(np.clip(shares.mean() + change, 0.0, 1.0))
        half = float(half_width_of(shares, effective, variance))
        if not self._base.fine.is_random:
            own = half = 0.0
        return Assessment(value, value - half, value + half, own, half)


def _chance_of_wrong_side(distances: Floats, error: float) -> Floats:
    """Return the chance that samples at these distances from a threshold are on its wrong side.

    Errors of the given size are taken to have heavy tails, which fall as the cube of the distance.
    """
    scale = max(error, 1e-15 * float(np.abs(distances).max()), 1e-300)
    return np.asarray(0.5 * (1 + (distances / scale) ** 2) ** -1.5)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
