"""All finished work of a study, kept by rank 0. A checkpoint is a copy of it.

An estimator that is run again asks for the same work in the same order. So it resumes, or goes
on to a tighter tolerance, simply by finding that work here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qmc_dolfinx.support.arrays import Floats, Integers

type Block = tuple[int, int, int, int]  # repeat, shift, first point, end point


def moments_of(values: Floats) -> Floats:
    """Of values (n, width): the mean and the sum of squared deviations from it, (2, width)."""
    mean = values.mean(axis=0)
    deviations = values - mean
    return np.array([mean, np.einsum("ij,ij->j", deviations, deviations)])


def merge_moments(first: Floats, count: int, second: Floats, more: int) -> Floats:
    """The moments (..., 2, width) of two sets of values joined (Chan, Golub and LeVeque)."""
    if count == 0:
        return second
    gap, share = second[..., 0, :] - first[..., 0, :], more / (count + more)
    merged = first.copy()
    merged[..., 0, :] += share * gap
    merged[..., 1, :] += second[..., 1, :] + count * share * gap**2
    return merged


@dataclass(frozen=True)
class Keeping:
    """What is kept of a block beside its moments."""

    stride: int = 0  # the functionals at the points whose numbers it divides; 0 for none
    # Rows (first column, end column, threshold): how often the first model's values exceed it
    tallies: Floats = field(default_factory=lambda: np.zeros((0, 3)))

    def columns(self, first: int, threshold: float) -> slice | None:
        """Where that tally stands among the counts."""
        ends = np.cumsum([0, *(self.tallies[:, 1] - self.tallies[:, 0])]).astype(int)
        rows = np.flatnonzero((self.tallies[:, 0] == first) & (self.tallies[:, 2] == threshold))
        return slice(ends[rows[0]], ends[rows[0] + 1]) if len(rows) else None

    def includes(self, other: "Keeping") -> bool:
        has_tallies = all(self.columns(int(first), t) for first, _, t in other.tallies)
        return has_tallies and (not other.stride or 0 < self.stride <= other.stride)


class Sums(NamedTuple):
    moments: Floats  # (models, 2, width)
    samples: Floats | None = None  # (models, kept points, functionals)
    counts: Integers | None = None


@dataclass
class Series:
    """The moments of one or two models over the points start … stop − 1 of each shift.

    Blocks are added in the order of their points, whichever rank finishes first. Only those
    that come early wait, so beyond the capped `samples` memory does not grow with the run.
    """

    start: int
    stop: int
    block: int
    seconds: float = 0.0
    added: Integers = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))
    moments: Floats = field(default_factory=lambda: np.zeros((0, 0, 0, 2, 0)))
    early: dict[tuple[int, int, int], Floats] = field(default_factory=dict)
    keeping: Keeping = field(default_factory=Keeping)
    samples: Floats | None = None  # (repeats, shifts, models, kept points, functionals)
    counts: Integers | None = None  # (repeats, shifts, tallied columns)

    def extend(self, repeats: int, shifts: int) -> None:
        more = (0, max(repeats - len(self.added), 0)), (0, max(shifts - self.added.shape[1], 0))
        if more != ((0, 0), (0, 0)):
            self.added = np.pad(self.added, more)
            self.moments = np.pad(self.moments, (*more, (0, 0), (0, 0), (0, 0)))
            if self.samples is not None:
                self.samples = np.pad(self.samples, (*more, (0, 0), (0, 0), (0, 0)))
            if self.counts is not None:
                self.counts = np.pad(self.counts, (*more, (0, 0)))

    def missing(self, repeats: int, shifts: int) -> Iterator[Block]:
        for repeat, shift in np.ndindex(repeats, shifts):
            for first in range(self.start + self.added[repeat, shift], self.stop, self.block):
                if (repeat, shift, first) not in self.early and self._is_ahead(
                    repeat, shift, first
                ):
                    yield repeat, shift, first, min(first + self.block, self.stop)

    def count_missing(self, repeats: int, shifts: int) -> tuple[int, int]:
        """Blocks and points."""
        left = self.stop - self.start - self.added[:repeats, :shifts]
        early = [self._length(first) for r, k, first in self.early if r < repeats and k < shifts]
        return int((-(-left // self.block)).sum()) - len(early), int(left.sum()) - sum(early)

    @property
    def kept_points(self) -> Integers:
        return np.arange(self.start, self.stop, self.keeping.stride)

    def add(
        self,
        block: Block,
        moments: Floats,
        samples: Floats | None = None,
        counts: Integers | None = None,
    ) -> None:
        repeat, shift, first, _ = block
        if samples is not None:
            if self.samples is None:
                shape = len(samples), len(self.kept_points), samples.shape[2]
                self.samples = np.zeros((*self.added.shape, *shape))
            place = -((self.start - first) // self.keeping.stride)
            self.samples[repeat, shift, :, place : place + samples.shape[1]] = samples
        if counts is not None:
            if self.counts is None:
                self.counts = np.zeros((*self.added.shape, len(counts)), dtype=np.int64)
            self.counts[repeat, shift] += counts
        if self.moments.size == 0:
            self.moments = np.zeros((*self.added.shape, *moments.shape))
        self.early[repeat, shift, first] = moments
        count = int(self.added[repeat, shift])
        while (due := self.early.pop((repeat, shift, self.start + count), None)) is not None:
            more = self._length(self.start + count)
            self.moments[repeat, shift] = merge_moments(
                self.moments[repeat, shift], count, due, more
            )
            count += more
        self.added[repeat, shift] = count

    def complete(self, repeats: int, shifts: int) -> np.ndarray:
        return self.added[:repeats, :shifts] == self.stop - self.start

    def _length(self, first: int) -> int:
        return min(self.block, self.stop - first)

    def _is_ahead(self, repeat: int, shift: int, first: int) -> bool:
        """False for an early block that has been added since `missing` began."""
        return bool(first >= self.start + self.added[repeat, shift])


@dataclass
class Ledger:
    series: dict[str, Series] = field(default_factory=dict)
    # Generating vectors, training solutions, reduced models, adapted meshes, single solves
    products: dict[str, dict[str, Any]] = field(default_factory=dict)

    def has_solves(self) -> bool:
        trained = any(not key.startswith(("vector", "warnings")) for key in self.products)
        return trained or any(series.moments.size for series in self.series.values())
