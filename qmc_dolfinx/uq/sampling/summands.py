"""A summand is the mean of a model, or of the difference of two, with its number of samples.

Every estimator is a sum of summands. Plain QMC has one. The reduced engine adds a correction E[G −
G_r], and multilevel QMC adds E[G_l − G_(l−1)] for each finer mesh.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import RunError, SampleError, as_reportable
from qmc_dolfinx.core.lattice.points import PointSet
from qmc_dolfinx.core.lattice.sizes import floor_power_of_two
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.layout import TRACED, Output
from qmc_dolfinx.uq.sampling.ledger import Block, Retention, Sums, moments_of, weighted_moments_of

# Nominal seconds of a block: long enough to hide its message, short enough to share and to stop
_SHORTEST = 0.1
_LONGEST = 0.25
# The most individual values that the ledger keeps of one summand: 16 MB.
MOST_KEPT = 1 << 21
# The points of each shift whose curves are kept for the bands. With 16 shifts, the band at 5% then
# lies between about 4 and 6%.
_KEPT_CURVES = 64
# The effective samples that a weighted mean starts with, and a difference of two. A ratio of sums
# has a bias of about one over that number, times its own scatter. More than the second share's
# worth are not spent on weights that may be hopeless.
_EFFECTIVE = 128, 16
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Summand:
    """E[fine − coarse] from `points` points in each of `shifts` × `repeats` randomisations."""

    # Names the summand for the user. If it is `embedded`, this seeds its random shifts too. Other
    # summands with the same number of points share their shifts.
    label: str
    fine: Model
    coarse: Model | None
    points: int
    shifts: int
    repeats: int = 1
    # Whether the points are the start of a sequence, so that doubling them reuses the old ones.
    # Their number must then be a power of two.
    embedded: bool = True
    # Whether it takes the tent rule whatever the study's rule is, as corrections and checks do.
    auxiliary: bool = False
    keeps_samples: bool = True
    is_traced: bool = True  # whether a few samples' curves are kept too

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
        samples = self.samples if self.fine.is_random else 1
        return samples * sum(model.solves for model in self.models)

    @property
    def stream(self) -> str:
        """The name from which the random shifts are seeded."""
        return self.label if self.embedded else f"{self.points} points"

    def doubled(self, full_shifts: int) -> "Summand":
        """Return it with twice the samples: more shifts up to `full_shifts`, then more points."""
        if self.shifts < full_shifts:
            return replace(self, shifts=min(2 * self.shifts, full_shifts))
        return replace(self, points=2 * self.points)

    def with_effective_samples(self) -> "Summand":
        """Return it with enough points for the weights, if there are any, to be normalised well."""
        wanted = _EFFECTIVE[self.coarse is not None] / max(self.fine.effective_share, _LEAST_SHARE)
        summand = self
        while self.fine.is_weighted and summand.points * summand.shifts < wanted:
            summand = summand.doubled(full_shifts=0)
        return summand

    def segments(self) -> dict[str, tuple[int, int]]:
        """Return the ranges (start, stop) of points that the ledger sums apart, by their keys.

        A sequence is cut at each power of two, so that a longer run finds a shorter run's segments.
        """
        ends = [1 << m for m in range(1, self.points.bit_length())] if self.embedded else []
        ends = ends or [self.points]
        name = f"{self.stream} | {' minus '.join(model.key for model in self.models)}"
        return {f"{name} | {a}:{b}": (a, b) for a, b in zip([0, *ends], ends, strict=False)}

    def stride(self, stop: int) -> int:
        """Return the spacing of the samples to keep from the segment that ends at `stop`.

        It is 0 if none are kept. A sequence keeps its first points, and any other set keeps evenly
        spaced ones, since either choice is a lattice again.
        """
        room = MOST_KEPT // (self.shifts * self.repeats * len(self.models) * len(self.fine.names))
        return self._spacing(stop, room)

    def curve_stride(self, stop: int) -> int:
        """Return the same for the curves, of which only a fixed number are kept."""
        is_traced = self.is_traced and self.fine.outputs.columns(*TRACED)
        return self._spacing(stop, _KEPT_CURVES) if is_traced else 0

    def _spacing(self, stop: int, room: int) -> int:
        if not self.keeps_samples:
            return 0
        if self.embedded:
            return int(stop <= max(room, 2))
        return 1 << (-(-stop // max(room, 1)) - 1).bit_length()

    def block_size(self, points: int) -> int:
        """Return the points in a block. The ranks do not affect it, so they do not affect sums."""
        seconds = np.clip(self.sample_cost * points / 16, _SHORTEST, _LONGEST)
        return min(floor_power_of_two(seconds / self.sample_cost), 1 << 16)

    def compute(self, point_set: PointSet, block: Block, retention: Retention) -> Sums:
        """Evaluate the models at a block's points, and return what the ledger keeps of that."""
        values = self._values(point_set, block)
        is_weighted = self.fine.is_weighted
        moments = np.array(list(map(weighted_moments_of if is_weighted else moments_of, values)))
        outputs = self.fine.outputs
        samples = None
        if stride := retention.stride:
            first = block[2]
            columns = outputs.columns(Output.FUNCTIONALS, Output.WEIGHT)
            samples = np.array([own[-first % stride :: stride, columns] for own in values])
        exceeds = (values[0][:, int(a) : int(b)] > level for a, b, level in retention.tallies)
        weights = values[0][:, outputs[Output.WEIGHT]].ravel()
        counts = [weights @ each if is_weighted else each.sum(axis=0) for each in exceeds]
        curves: np.ndarray | None = None
        if stride := retention.curve_stride:
            columns = outputs.columns(*TRACED, Output.WEIGHT)
            curves = np.array([own[-block[2] % stride :: stride, columns] for own in values])
            curves = curves if is_weighted else curves.astype(np.float32)
        return Sums(moments, samples, np.concatenate(counts) if counts else None, curves)

    def _values(self, point_set: PointSet, block: Block) -> list[Floats]:
        """Return each model's values (points, columns). An error names the sample that failed."""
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
        # Each column is contiguous, so NumPy sums it pairwise, with little rounding.
        return [np.hstack(parts).T for parts in values]
