"""Carries what a better mesh does to a few samples over to all the samples of an answer.

The few are spread evenly over each functional's distribution, and lie on both sides of each
threshold. Their changes are interpolated between them, in the order of the functional's values. So
a dozen solves show how the mean, the probabilities and the quantiles would move.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.core.errors import RunError, SampleError
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.with_mesh import MeshModel, Record
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.sampling.sampler import Sampler
from qmc_dolfinx.uq.sampling.samples import kept_samples, kept_weights, weighted_quantiles
from qmc_dolfinx.uq.sampling.summands import Summand

# The few samples are chosen for so many levels of the distributions of so many functionals.
_LEVELS = 48
_MOST_FUNCTIONALS = 12


class Samples(NamedTuple):
    """The values (samples, functionals) of an answer's samples, and weights that add up to 1."""

    values: Floats
    weights: Floats

    @property
    def mean(self) -> Floats:
        return self.weights @ self.values

    @property
    def size(self) -> Floats:
        """The mean of each functional's absolute value."""
        return self.weights @ np.abs(self.values)

    def exceeding(self, index: int, threshold: float) -> float:
        return float(self.weights @ (self.values[:, index] > threshold))

    def within(self, index: int, threshold: float, distance: float) -> float:
        """Return how far an error of this size can move the probability of a threshold."""
        shares = [self.exceeding(index, threshold + k * distance) for k in (-1, 0, 1)]
        return float(np.abs(np.diff(shares)).max())

    def quantile(self, index: int, level: float) -> float:
        return float(weighted_quantiles(self.values[:, index], self.weights, level))


@dataclass(frozen=True)
class Carried:
    """An answer's samples as they are, and about as they would be on the better mesh."""

    before: Samples
    after: Samples
    noise: Floats  # (functionals,): the standard error of each mean's change
    parameters: Floats  # the change of each parameter's posterior mean, if there is a posterior

    def of_probability(self, index: int, threshold: float) -> float:
        return self.after.exceeding(index, threshold) - self.before.exceeding(index, threshold)


class Carry:
    """Compares the `summand`'s samples, which are those of `own` or near them, with a better mesh.

    `marks` are pairs of a functional's index and a value near which the change matters most.
    Methods are collective.
    """

    def __init__(
        self,
        sampler: Sampler,
        summand: Summand,
        own: MeshModel,
        marks: Sequence[tuple[int, float]] = (),
    ) -> None:
        self._sampler = sampler
        self._own = own
        self._marks = marks
        if not sampler.team.on_root(lambda: kept_samples(sampler.ledger, summand)[0].size):
            summand = few_samples(sampler, own)  # release 0.1.0 kept none
        self._summand = summand
        self.samples = sampler.team.on_root(self._kept)

    def _kept(self) -> Samples:
        ledger = self._sampler.ledger
        values = kept_samples(ledger, self._summand)[0][:, 0]
        weights = kept_weights(ledger, self._summand)[:, 0].ravel()
        return Samples(values.reshape(len(weights), -1), weights / weights.sum())

    def to(self, better: MeshModel, count: int, *, beside_marks: bool = True) -> Carried:
        """Solve so many samples on the better mesh, and those beside the marks."""
        sampler = self._sampler
        rows = sampler.team.on_root(
            lambda: self._chosen(count, self._marks if beside_marks else ())
        )
        y = self._inputs(rows)
        keys = [f"compared at {fingerprint(each)} | {self._own.key} | {better.key}" for each in y]

        def compute(task: int) -> Record:
            try:
                return {"values": self._own.compared_with(better, y[task])}
            except SampleError as error:
                raise RunError(f"on the mesh of {better.label}: {error.cause}") from None

        def carried() -> Carried:
            pairs = np.array([sampler.ledger.products[key]["values"] for key in keys])
            return _carried(self.samples, rows, pairs[:, 1] - pairs[:, 0])

        sampler.gather("checking the mesh", keys, better, 1, compute)
        return sampler.team.on_root(carried)

    def _chosen(self, count: int, marks: Sequence[tuple[int, float]]) -> Integers:
        """Return the samples to solve. A larger count keeps those of a smaller one."""
        if not self._own.is_random:
            return np.zeros(1, dtype=int)
        values, weights = self.samples
        rows = []
        for index, value in marks[: tuning.MOST_MARKS]:
            order = np.argsort(values[:, index], kind="stable")
            order = order[weights[order] > 0]
            above = np.searchsorted(values[order, index], value, "right")
            rows += order[max(above - 1, 0) : above + 1].tolist()
        levels = (np.arange(_LEVELS) + 0.5) / _LEVELS
        places = np.array([_places(own, weights) for own in values.T[:_MOST_FUNCTIONALS]])
        candidates = np.unique([np.abs(own - level).argmin() for own in places for level in levels])
        gaps = (places[:, candidates, None] - levels).swapaxes(0, 1) ** 2
        nearest = np.ones(gaps.shape[1:])
        for _ in range(count):  # each fills the largest gaps that the others have left
            best = np.minimum(gaps, nearest).sum(axis=(1, 2)).argmin()
            nearest = np.minimum(gaps[best], nearest)
            rows.append(candidates[best])
        return np.unique(rows)

    def _inputs(self, rows: Integers) -> Floats:
        sampler = self._sampler
        summand = self._summand
        point_set = sampler.point_sets.of(summand)
        points = sampler.team.on_root(lambda: kept_samples(sampler.ledger, summand)[1])
        shifts, columns = np.divmod(rows, len(points))
        y: list[Floats] = []
        for number, point in zip(shifts.tolist(), points[columns].tolist(), strict=True):
            repeat, shift = divmod(number, summand.shifts)
            y += point_set.chunks(repeat, shift, point, point + 1)
        return np.vstack(y)


def few_samples(sampler: Sampler, model: Model, points: int = tuning.FEW_POINTS) -> Summand:
    """Return a small summand of the model, once it has been sampled."""
    summand = Summand("a few", model, None, points, tuning.FEW_SHIFTS, auxiliary=True)
    sampler.measure([summand])
    return summand


def _places(values: Floats, weights: Floats) -> Floats:
    """Return each sample's place from 0 to 1, half by probability and half by share of the mean."""
    order = np.argsort(values, kind="stable")
    sizes = weights * np.abs(values)
    masses = (weights + (sizes / sizes.sum() if sizes.any() else weights))[order] / 2
    places = np.empty(len(values))
    places[order] = masses.cumsum() - masses / 2
    return np.where(weights > 0, places, np.inf)


def _carried(samples: Samples, rows: Integers, changes: Floats) -> Carried:
    """Return all samples moved by the `changes` (rows, columns) of some of them."""
    values, weights = samples
    moved = values.copy()
    noise = np.zeros(values.shape[1])
    for i, column in enumerate(values.T):
        order = np.argsort(column, kind="stable")
        ranks = np.empty(len(column))
        ranks[order] = weights[order].cumsum() - weights[order] / 2
        # The trend in the value carries the change beyond the outermost of the few.
        centred = column - column[rows].mean()
        spread = centred[rows] @ centred[rows]
        is_spread = spread > 1e-20 * (column[rows] @ column[rows])
        trend = centred * (centred[rows] @ changes[:, i] / spread if is_spread else 0.0)
        by_rank = np.argsort(ranks[rows], kind="stable")
        known = ranks[rows[by_rank]]
        left = (changes[:, i] - trend[rows])[by_rank]
        moved[:, i] += trend + np.interp(ranks, known, left)
        noise[i] = np.linalg.norm(np.diff(known) * np.diff(left)) / np.sqrt(2)
    parameters = changes[:, values.shape[1] :].mean(axis=0)
    return Carried(samples, Samples(moved, weights), noise, parameters)
