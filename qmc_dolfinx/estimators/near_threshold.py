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

from qmc_dolfinx.lattice.points import Stream
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.result.risk import Distribution
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.samples import Empirical, half_width_of, kept_samples, tallied
from qmc_dolfinx.sampling.single_solves import solved_singly
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats, Integers

_PILOT, _FIRST_CHOICES = 8, 16
FIRST_SOLVES = _PILOT + _FIRST_CHOICES
_UNSURE = 5.0  # times a level's largest error seen: nearer the threshold, the next level decides


class Assessment(NamedTuple):
    value: float  # the probability, or the quantile
    low: float
    high: float
    own_half_width: float  # of the probability, from the cheap samples alone
    half_width: float  # of the probability


@dataclass
class Question:
    """P(G > threshold), or the quantile at a level, of the functional with this index."""

    index: int
    threshold: float | None = None
    level: float | None = None
    solves: int = _FIRST_CHOICES  # near the threshold
    error: float = 0.0  # the cheap model's there, as far as it has been seen
    guess: float | None = None  # of the quantile, once it has been corrected


class _Choice(NamedTuple):
    """Samples, with their cheap values and the probabilities with which they were chosen."""

    places: Integers  # rows (shift, point)
    values: Floats
    chances: Floats


class _Solved(NamedTuple):
    choice: _Choice
    best: Floats
    is_near: np.ndarray  # within its own or the usual error of the threshold


class NearThreshold:
    """The cheap samples of one functional. They stay on rank 0, and every method is collective."""

    def __init__(
        self, sampler: Sampler, terms: Sequence[Term], estimate: Estimate, index: int
    ) -> None:
        self._sampler, self._on_root, self._index = sampler, sampler.team.on_root, index
        self._terms, self._base = terms, terms[0]
        self._offset = float(sum(term.mean[index] for term in estimate.terms[1:]))

    def alone(self, question: Question) -> Assessment:
        """Without any correction but for the mean's. On rank 0 alone."""
        return self._assessment(question, self._offset, None)

    def corrected(self, question: Question) -> Assessment:
        if len(self._terms) == 1:
            return self._on_root(lambda: self.alone(question))
        pilot, steps = self.pilot(question, [term.fine for term in self._terms[1:]])
        offsets = (steps[-1] - steps).mean(axis=1)
        misses = steps[-1] - steps - offsets[:, None]
        question.error = question.error or max(_rms(misses[0]), self._on_root(self._usual_error))
        threshold = question.guess or self._on_root(lambda: self._threshold(question, offsets[0]))
        chosen = self._on_root(lambda: self._choose(question, threshold - offsets[0], pilot.places))
        best, is_open = chosen.values + offsets[0], np.ones(len(chosen.values), dtype=bool)
        for term, offset, miss in zip(self._terms[1:], offsets[1:], misses[1:], strict=True):
            best[is_open] = self._solved(term.fine, chosen.places[is_open]) + offset
            is_open &= np.abs(best - threshold) <= _UNSURE * np.abs(miss).max() + abs(offset)
        designed, cheap = question.error, chosen.values + offsets[0]
        is_near = np.abs(cheap - threshold) <= np.quantile(np.abs(cheap - threshold), 0.75)
        question.error = max(_rms((best - cheap)[is_near]), _rms(misses[0]), designed / 2)
        reach = np.maximum(_UNSURE * question.error, np.abs(best - cheap))
        solved = _Solved(chosen, best, np.abs(cheap - threshold) <= reach)
        found = self._on_root(lambda: self._assessment(question, offsets[0], solved))
        question.guess = None if question.level is None else found.value
        return found

    def pilot(self, question: Question, models: Sequence[Model]) -> tuple[_Choice, Floats]:
        """The samples nearest the threshold, and their values: the cheap one, then each model's."""

        def nearest() -> _Choice:
            values = self._empirical.values.ravel()
            gaps = np.abs(values + self._offset - self._threshold(question, self._offset))
            rows = np.argsort(gaps, kind="stable")[:_PILOT]
            return _Choice(self._places(rows), values[rows], np.ones(len(rows)))

        found = self._on_root(nearest)
        solved = [self._solved(model, found.places) for model in models]
        return found, np.array([found.values, *solved])

    def effect_of(self, question: Question, error: float) -> float:
        """On the answer, of such an error in the functional near the threshold."""
        if (threshold := question.threshold) is None:
            return error
        return self._on_root(lambda: self._empirical.moved_by(threshold - self._offset, error))

    def kept(self) -> int:
        return self._on_root(lambda: self._empirical.values.size)

    def distribution(self, name: str) -> Distribution:
        """On rank 0 alone. The band allows for the cheap model's usual error."""
        empirical, error = self._empirical, self._usual_error()
        tail = np.geomspace(min(1 / empirical.values.size, 0.01), 0.02, 24)
        low, high = empirical.quantile([0.0, 1.0])
        thresholds = np.union1d(
            np.linspace(low, high, 120), empirical.quantile([*tail, *(1 - tail)])
        )
        shares = empirical.exceeding(thresholds)
        own = half_width_of(shares, empirical.values.size)
        less, more = (empirical.exceeding(thresholds + s).mean(axis=0) for s in (error, -error))
        band = np.maximum(less - own, 0.0), np.minimum(more + own, 1.0)
        return Distribution(name, thresholds + self._offset, shares.mean(axis=0), *band)

    @cached_property
    def _empirical(self) -> Empirical:
        values, self._points = kept_samples(self._sampler.ledger, self._base)
        return Empirical(values[:, 0, :, self._index])

    def _usual_error(self) -> float:
        """The standard deviation of the differences between the models, away from any threshold."""
        pairs = [
            kept_samples(self._sampler.ledger, t)[0][..., self._index] for t in self._terms[1:]
        ]
        return float(np.sqrt(sum(np.var(pair[:, 0] - pair[:, 1]) for pair in pairs if pair.size)))

    def _threshold(self, question: Question, offset: float) -> float:
        if question.threshold is not None:
            return question.threshold
        return float(self._empirical.quantile(cast(float, question.level))) + offset

    def _places(self, rows: Integers) -> Integers:
        shifts, columns = np.divmod(rows, len(self._points))
        return np.column_stack([shifts, self._points[columns]])

    def _solved(self, model: Model, places: Integers) -> Floats:
        return solved_singly(self._sampler, self._base, model, places)[:, self._index]

    def _choose(self, question: Question, threshold: float, certain: Integers) -> _Choice:
        values, stream = (
            self._empirical.values,
            Stream(self._sampler.sampling.seed, "near a threshold"),
        )
        weights = np.sqrt(_flips(values.ravel() - threshold, question.error))
        weights[certain[:, 0] * values.shape[1] + np.searchsorted(self._points, certain[:, 1])] = (
            np.inf
        )
        luck = 1 - np.concatenate(
            [stream.uniform(0, k).random(values.shape[1]) for k in range(len(values))]
        )
        order = np.argsort(-weights / luck, kind="stable")
        rows, others = np.split(order, [question.solves + len(certain)])
        bar = weights[others[0]] / luck[others[0]] if len(others) else weights.min()
        self._chances = np.minimum(weights / bar, 1.0) if np.isfinite(bar) else np.ones(values.size)
        return _Choice(self._places(rows), values.ravel()[rows], self._chances[rows])

    def _assessment(self, question: Question, offset: float, solved: _Solved | None) -> Assessment:
        if question.level is None:
            return self._exceedance(question, self._threshold(question, offset), offset, solved)
        places = weights = np.zeros(0)
        if solved:  # each moves from its cheap value to its best one
            places = np.concatenate([solved.best - offset, solved.choice.values])
            # A far one stands for so many that it would only add noise.
            weights = np.outer([1, -1], solved.is_near / solved.choice.chances).ravel()
        quantiles = partial(self._empirical.reweighted_quantiles, places=places, weights=weights)
        value = float(quantiles(np.array([question.level]))[0]) + offset
        there = self._exceedance(question, value, offset, solved)
        ends = quantiles(question.level + there.half_width * np.array([-1, 1])) + offset
        return there._replace(value=value, low=float(ends[0]), high=float(ends[1]))

    def _exceedance(
        self, question: Question, threshold: float, offset: float, solved: _Solved | None
    ) -> Assessment:
        empirical, values = self._empirical, self._empirical.values
        shares, samples = empirical.exceeding(threshold - offset), values.size
        if question.level is None and samples < self._base.samples:
            whole = tallied(self._sampler.ledger, self._base, self._index, threshold)
            if whole is not None:
                shares, samples = (
                    shares + whole[:, 0] - empirical.exceeding(threshold),
                    self._base.samples,
                )
        own, variance = float(half_width_of(shares, samples)), 0.0
        if solved:
            choice, cheap = solved.choice, solved.choice.values > threshold - offset
            changes = np.subtract(solved.best > threshold, cheap, dtype=float) / choice.chances
            shares = (
                shares + np.bincount(choice.places[:, 0], changes, len(values)) / values.shape[1]
            )
            # Where more points were counted than kept, even a solved one stands for others.
            left = 1 / self._chances - (samples == values.size)
            variance = (
                float(_flips(values.ravel() + offset - threshold, question.error) @ left)
                / values.size**2
            )
        value, half = (
            float(np.clip(shares.mean(), 0.0, 1.0)),
            float(half_width_of(shares, samples, variance)),
        )
        return Assessment(value, value - half, value + half, own, half)


def _flips(distances: Floats, error: float) -> Floats:
    """The chance that a sample lies on the wrong side, if errors of that size have heavy tails."""
    scale = max(error, 1e-15 * float(np.abs(distances).max()), 1e-300)
    return np.asarray(0.5 * (1 + (distances / scale) ** 2) ** -1.5)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
