"""Every estimator is a sum of terms, each the mean of a model or of a difference of two."""

from dataclasses import dataclass, replace

import numpy as np

from qmc_dolfinx.lattice.points import PointSet
from qmc_dolfinx.lattice.sizes import floor_power_of_two
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.sampling.ledger import Block, Keeping, Sums, moments_of
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import RunError, SampleError, as_reportable

# Nominal seconds of a block: long enough to hide its message, short enough to share and to stop
_SHORTEST, _LONGEST = 0.1, 0.25
MOST_KEPT = 1 << 21  # values of one term


@dataclass(frozen=True)
class Term:
    """E[fine − coarse] from `points` points in each of `shifts` × `repeats` randomisations."""

    label: str  # also names the term's own random shifts
    fine: Model
    coarse: Model | None
    points: int
    shifts: int
    repeats: int = 1
    embedded: bool = True  # whether the points are the start of a sequence
    auxiliary: bool = False  # takes the tent rule, whatever the study's own
    keeps_samples: bool = True

    @property
    def models(self) -> list[Model]:
        return [self.fine] if self.coarse is None else [self.fine, self.coarse]

    @property
    def samples(self) -> int:
        return self.points * self.shifts * self.repeats

    @property
    def sample_cost(self) -> float:
        return sum(model.cost for model in self.models)

    @property
    def solves(self) -> int:
        return self.samples * sum(model.solves for model in self.models)

    @property
    def stream(self) -> str:
        return self.label if self.embedded else f"{self.points} points"

    def doubled(self, full_shifts: int) -> "Term":
        """Twice the samples: first more shifts, if it began with few, and then more points."""
        if self.shifts < full_shifts:
            return replace(self, shifts=min(2 * self.shifts, full_shifts))
        return replace(self, points=2 * self.points)

    def segments(self) -> dict[str, tuple[int, int]]:
        """The ranges of points that the ledger sums apart, by their keys there."""
        ends = [1 << m for m in range(1, self.points.bit_length())] if self.embedded else []
        ends = ends or [self.points]
        name = f"{self.stream} | {' minus '.join(model.key for model in self.models)}"
        return {f"{name} | {a}:{b}": (a, b) for a, b in zip([0, *ends], ends, strict=False)}

    def stride(self, stop: int) -> int:
        """Of the samples kept from the segment that ends there: the start of a sequence, or
        evenly spaced points of any other set.
        """
        room = MOST_KEPT // (self.shifts * self.repeats * len(self.models) * len(self.fine.names))
        if not self.keeps_samples:
            return 0
        if self.embedded:
            return int(stop <= max(room, 2))
        return 1 << (-(-stop // max(room, 1)) - 1).bit_length()

    def block_size(self, points: int) -> int:
        """It depends on the work alone, never on the ranks, so sums are the same on any number."""
        seconds = np.clip(self.sample_cost * points / 16, _SHORTEST, _LONGEST)
        return min(floor_power_of_two(seconds / self.sample_cost), 1 << 16)

    def compute(self, point_set: PointSet, block: Block, keeping: Keeping) -> Sums:
        repeat, shift, first, end = block
        values: list[list[Floats]] = [[] for _ in self.models]
        place = f"shift {shift + 1}" + f" of repeat {repeat + 1}" * (self.repeats > 1)
        for y in point_set.chunks(*block):
            for model, parts in zip(self.models, values, strict=True):
                try:
                    parts.append(model.checked(y[:, : model.dimension]).T)
                except SampleError as error:
                    shown = ", ".join(f"{value:.6g}" for value in y[error.row, :3])
                    raise RunError(
                        f"sample {first + error.row + 1} of {place} ({self.label}, "
                        f"y = {shown}, …): {error.cause}"
                    ) from None
                except Exception as error:
                    where = f"the model failed on samples {first + 1} to {end} of {place}"
                    reportable = as_reportable(error, where)
                    raise reportable from reportable.__cause__
            first += len(y)
        whole, stride = [np.hstack(parts).T for parts in values], keeping.stride
        kept = stride and (slice(-block[2] % stride, None, stride), slice(len(self.fine.names)))
        counts = [(whole[0][:, int(a) : int(b)] > t).sum(axis=0) for a, b, t in keeping.tallies]
        return Sums(
            np.array(list(map(moments_of, whole))),
            np.array([each[kept] for each in whole]) if kept else None,
            np.concatenate(counts) if counts else None,
        )
