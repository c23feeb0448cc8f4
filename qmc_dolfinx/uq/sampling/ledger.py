"""The ledger: all the finished work of a study, kept by rank 0. A checkpoint is a copy of it.

An estimator that is run again asks for the same work in the same order. So it resumes, or goes on
to a tighter tolerance, simply by finding that work here.

Samples are computed in blocks of consecutive points of one random shift, and summed in a `Series`.
All other work, such as a generating vector or an adapted mesh, is a named product.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers

type Block = tuple[int, int, int, int]  # repeat, shift, first point, end point


def moments_of(values: Floats) -> Floats:
    """From values (n, columns), return the mean and the sum of squared deviations, (2, columns)."""
    mean = values.mean(axis=0)
    deviations = values - mean
    return np.array([mean, np.einsum("ij,ij->j", deviations, deviations)])


def weighted_moments_of(values: Floats) -> Floats:
    """Return the same for values whose last column is a weight, with a third row for its sum."""
    weights = values[:, -1]
    total = weights.sum()
    mean = weights @ values[:, :-1] / (total or 1.0)
    return np.array([mean, weights @ (values[:, :-1] - mean) ** 2, np.full_like(mean, total)])


def merge_moments(first: Floats, count: int, second: Floats, more: int) -> Floats:
    """Return the moments (..., 2, columns) of the union of two sets, of `count` and `more` values.

    This is the update of Chan, Golub and LeVeque, which does not cancel as sums of squares would.
    """
    if count == 0:
        return second
    gap = second[..., 0, :] - first[..., 0, :]
    merged = first.copy()
    before: Any = count
    share: Any = more / (count + more)
    if first.shape[-2] == 3:  # then the sums of the weights take the place of the counts
        before = first[..., 2, :]
        merged[..., 2, :] += second[..., 2, :]
        share = second[..., 2, :] / np.maximum(merged[..., 2, :], 1e-300)
    merged[..., 0, :] += share * gap
    merged[..., 1, :] += second[..., 1, :] + before * share * gap**2
    return merged


@dataclass(frozen=True)
class Retention:
    """What the ledger keeps of a block besides its moments."""

    # The functionals are kept at every point whose number this divides. With 0, none are kept.
    stride: int = 0
    # Rows (first column, end column, threshold). For each column in that range, the ledger counts
    # how often the finer model's value exceeds the threshold.
    tallies: Floats = field(default_factory=lambda: np.zeros((0, 3)))

    # The curves of a transient model are kept in the same way, but for far fewer points.
    curve_stride: int = 0

    def columns(self, first: int, threshold: float) -> slice | None:
        """Return where that tally stands in the array of counts, or None if it is not kept."""
        ends = np.cumsum([0, *(self.tallies[:, 1] - self.tallies[:, 0])]).astype(int)
        rows = np.flatnonzero((self.tallies[:, 0] == first) & (self.tallies[:, 2] == threshold))
        return slice(ends[rows[0]], ends[rows[0] + 1]) if len(rows) else None

    def includes(self, other: "Retention") -> bool:
        """Say whether this keeps everything that the other one does."""
        has_tallies = all(self.columns(int(first), t) for first, _, t in other.tallies)
        return has_tallies and (not other.stride or 0 < self.stride <= other.stride)


# The key of a product that is quick to make again starts so. A file with only such is no loss.
CHEAP = "warnings"


class Sums(NamedTuple):
    """What one block adds to a series. Of its models, the fine one is first and the coarse second.

    For weighted models, `samples` and `curves` end with a column of weights, and `moments` have a
    third row, with the weights' sum in every column. `curves` hold all blocks that are `TRACED`.
    """

    moments: Floats  # (models, 2, width)
    samples: Floats | None = None  # (models, kept points, functionals)
    counts: Integers | None = None
    curves: Floats | None = None  # (models, kept points, values of the curves)


@dataclass
class Series:
    """The moments of one or two models over the points start … stop − 1 of each shift.

    Blocks are added in the order of their points, whichever rank finishes first, so the rounding
    does not depend on the ranks. Only blocks that come early have to wait. So apart from `samples`,
    which are capped, memory does not grow with the run.
    """

    start: int
    stop: int
    # Points in a block.
    block: int
    seconds: float = 0.0
    # (repeats, shifts): the points that `moments` hold so far.
    added: Integers = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))
    # (repeats, shifts, models, 2, columns)
    moments: Floats = field(default_factory=lambda: np.zeros((0, 0, 0, 2, 0)))
    # The moments of blocks that wait for an earlier one, by repeat, shift and first point.
    early: dict[tuple[int, int, int], Floats] = field(default_factory=dict)
    keeping: Retention = field(default_factory=Retention)
    samples: Floats | None = None  # (repeats, shifts, models, kept points, functionals)
    counts: Integers | None = None  # (repeats, shifts, tallied columns)
    curves: Floats | None = None  # like `samples`; in single precision unless weighted

    def extend(self, repeats: int, shifts: int) -> None:
        """Make room for at least so many repeats and shifts."""
        more_repeats = max(repeats - self.added.shape[0], 0)
        more_shifts = max(shifts - self.added.shape[1], 0)
        if more_repeats or more_shifts:
            more = (0, more_repeats), (0, more_shifts)
            self.added = np.pad(self.added, more)
            self.moments = np.pad(self.moments, (*more, (0, 0), (0, 0), (0, 0)))
            if self.samples is not None:
                self.samples = np.pad(self.samples, (*more, (0, 0), (0, 0), (0, 0)))
            if self.curves is not None:
                self.curves = np.pad(self.curves, (*more, (0, 0), (0, 0), (0, 0)))
            if self.counts is not None:
                self.counts = np.pad(self.counts, (*more, (0, 0)))

    def missing(self, repeats: int, shifts: int) -> Iterator[Block]:
        """Yield the blocks that are still to compute. Blocks may be added meanwhile."""
        for repeat, shift in np.ndindex(repeats, shifts):
            for first in range(self.start + self.added[repeat, shift], self.stop, self.block):
                if (repeat, shift, first) not in self.early and self._is_ahead(
                    repeat, shift, first
                ):
                    yield repeat, shift, first, min(first + self.block, self.stop)

    def count_missing(self, repeats: int, shifts: int) -> tuple[int, int]:
        """Return how many blocks, and how many points, are still to compute."""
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
        curves: Floats | None = None,
    ) -> None:
        """Take in a block's `Sums`, and merge every waiting block whose turn has come."""
        repeat, shift, first, _ = block
        if samples is not None:
            self.samples = self._with_kept(self.samples, block, samples, self.keeping.stride)
        if curves is not None:
            self.curves = self._with_kept(self.curves, block, curves, self.keeping.curve_stride)
        if counts is not None:
            if self.counts is None:
                self.counts = np.zeros((*self.added.shape, len(counts)), counts.dtype)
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
        """Return which shifts have all their points, as booleans (repeats, shifts)."""
        return self.added[:repeats, :shifts] == self.stop - self.start

    def _with_kept(self, kept: Floats | None, block: Block, new: Floats, stride: int) -> Floats:
        """Return the values kept at every `stride`th point, with those of one block put in."""
        repeat, shift, first, _ = block
        if kept is None:
            points = len(range(self.start, self.stop, stride))
            kept = np.zeros((*self.added.shape, len(new), points, new.shape[2]), new.dtype)
        place = -((self.start - first) // stride)
        kept[repeat, shift, :, place : place + new.shape[1]] = new
        return kept

    def _length(self, first: int) -> int:
        return min(self.block, self.stop - first)

    def _is_ahead(self, repeat: int, shift: int, first: int) -> bool:
        """Say whether a block is still to be merged. It may have been since `missing` began."""
        return bool(first >= self.start + self.added[repeat, shift])


@dataclass
class Ledger:
    """The series and the products of a study, by keys that are part of the result file's format."""

    series: dict[str, Series] = field(default_factory=dict)
    # Generating vectors, training solutions, reduced models, adapted meshes, single solves
    products: dict[str, dict[str, Any]] = field(default_factory=dict)

    def series_of(self, keys: Iterable[str]) -> list[Series]:
        return [self.series[key] for key in keys]

    def has_solves(self) -> bool:
        """Say whether it holds work that would be a loss, and not only vectors and warnings."""
        trained = any(not key.startswith(("vector", CHEAP)) for key in self.products)
        return trained or any(series.moments.size for series in self.series.values())
