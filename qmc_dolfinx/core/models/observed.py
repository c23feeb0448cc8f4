"""The seam for measurements: what a model predicts for them, and how that depends on its inputs.

Here an input is given by its *score* z, which is standard normal, with y = Φ(z) − ½. So every prior
is the same standard normal law, whatever the laws of the parameters and the field.
"""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Protocol, Self, runtime_checkable

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.models.limits import Limit, Method, on_one_rank
from qmc_dolfinx.core.records.observations import Observation

if TYPE_CHECKING:
    from qmc_dolfinx.core.models.base import Model

# The step of a difference quotient in a score. It is large, since a transient model has some noise,
# and since an inexact slope costs only efficiency.
STEP = 1e-3
_EDGE = 2.0**-53
# Below the logarithm's value at so many deviations, a straight line stands for it. So a prediction
# of 0 is very unlikely and still has a slope.
FARTHEST = 12.0

OF_OBSERVATIONS = (
    Limit("observations", Method.SENSITIVITY, "they make the inputs depend on each other"),
    Limit("observations", Method.REDUCED, "the weights of a posterior need full solves"),
    on_one_rank("observations"),
)


def scores_of(y: Floats) -> Floats:
    return np.asarray(ndtri(np.clip(y + 0.5, _EDGE, 1 - _EDGE)))


def inputs_of(z: Floats) -> Floats:
    return np.asarray(ndtr(z) - 0.5)


def hazard(x: Floats) -> Floats:
    """Return φ(x) / Φ(x), by the scaled complementary error function, which does not cancel."""
    return np.asarray(np.sqrt(2 / np.pi) / erfcx(-x / np.sqrt(2)))


class Measurements:
    """The measured values and their errors. Arrays have an entry for each of the m of them.

    The likelihood is exp(−|r|²/2) for the `residuals` r. That holds for a limit too, whose
    likelihood is the chance Φ of a measurement on its side: its residual is √(−2 log Φ).
    """

    def __init__(self, observations: Sequence[Observation]) -> None:
        self.names = [str(each.name) for each in observations]
        # −1 where the measurement was below its value, 1 where above, and 0 where at it
        self.sides = np.array([(o.above is not None) - (o.below is not None) for o in observations])
        outcomes = [(each.value, each.above, each.below) for each in observations]
        self.values = np.array([own[side] for own, side in zip(outcomes, self.sides, strict=True)])
        self.is_limit = self.sides != 0
        self.stds = np.array([each.std for each in observations])
        self.is_log = np.array([each.log for each in observations])
        self._floors = np.where(self.is_log, self.values * np.exp(-FARTHEST * self.stds), 1.0)
        self._floors = np.maximum(self._floors, 1e-9 * np.abs(self.values))
        # The logarithm of the density of the measurements where all residuals are 0
        widths = self.widths()
        self.log_peak = -float(np.log(np.sqrt(2 * np.pi) * widths[~self.is_limit]).sum())

    def residuals(self, predicted: Floats) -> Floats:
        """Return the residuals of the predictions (…, m)."""
        gaps = self.gaps(predicted)
        if not self.is_limit.any():
            return gaps
        return np.where(self.is_limit, np.sqrt(-2 * log_ndtr(self.sides * gaps)), gaps)

    def slopes(self, predicted: Floats) -> Floats:
        """Return the derivatives of the residuals by the predictions."""
        slopes = self.gap_slopes(predicted)
        if not self.is_limit.any():
            return slopes
        inside = np.minimum(self.sides * self.gaps(predicted), FARTHEST)
        factors = -self.sides * hazard(inside) / np.sqrt(-2 * log_ndtr(inside))
        return np.where(self.is_limit, factors * slopes, slopes)

    def widths(self) -> Floats:
        """Return the deviations of the measurements' errors, in the units of their values."""
        return self.stds * np.where(self.is_log, self.values, 1.0)

    def gaps(self, predicted: Floats) -> Floats:
        """Return how many deviations the predictions (…, m) lie above the values."""
        gaps = predicted - self.values
        if self.is_log.any():
            above = np.maximum(predicted, self._floors)
            ratios = above / np.where(self.is_log, self.values, 1.0)
            gaps = np.where(self.is_log, np.log(ratios) + (predicted - above) / self._floors, gaps)
        return gaps / self.stds

    def gap_slopes(self, predicted: Floats) -> Floats:
        """Return the derivatives of the gaps by the predictions."""
        return 1 / (self.stds * np.where(self.is_log, np.maximum(predicted, self._floors), 1.0))


class Observed:
    """A model with measurements of some of its values, which are those in the `columns`.

    Its first `count` functionals are the user's own. This class evaluates the whole model for a
    prediction, and takes differences for the slopes. A subclass may know cheaper ways.
    """

    def __init__(self, model: "Model", data: Measurements, columns: Integers, count: int) -> None:
        self.model = model
        self.data = data
        self.columns = columns
        self.count = count

    def on(self, model: "Model") -> Self:
        """Return the same measurements of a variant of the model, such as on another mesh."""
        other = copy(self)
        other.model = model
        return other

    @property
    def solves(self) -> int:
        """The solves that one prediction takes."""
        return 1

    @property
    def cost(self) -> float:
        """The nominal seconds of one prediction."""
        return self.model.cost

    def effort(self, directions: int) -> int:
        """Return about how many predictions `linearised` costs for so many directions."""
        return 1 + directions

    def limits(self) -> list[Limit]:
        """Return what keeps this model from the adjoints that it would otherwise have."""
        return []

    def build(self) -> None:
        self.model.build()

    def predicted(self, z: Floats) -> Floats:
        """Return the predictions (n, m) at the scores z, (n, s)."""
        return self.model.checked(inputs_of(z))[:, self.columns]

    def linearised(self, z: Floats, directions: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the predictions (m,) at one z, and their slopes (m, k).

        The slopes are along the `directions` (s, k), or by default along every score.
        """
        along = np.eye(len(z)) if directions is None else directions.T
        along = along * self.model.is_smooth()
        values = self.predicted(np.vstack([z, z + STEP * along]))
        return values[0], (values[1:] - values[0]).T / STEP


@runtime_checkable
class Observable(Protocol):
    """A model that can have measurements."""

    def observed(self) -> Observed | None:
        """Return the model with its measurements, or None if it has none."""
