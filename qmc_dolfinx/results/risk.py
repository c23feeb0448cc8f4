"""The records of what a run says beyond the means: probabilities, quantiles and indices.

Records are stored under their fields' names. So those stay, and a new field needs a default.
"""

from dataclasses import dataclass, field

from qmc_dolfinx.core.arrays import Floats


@dataclass(frozen=True)
class Probability:
    """P(G > threshold), with the half-width of its 95% interval."""

    functional: str
    threshold: float
    probability: float
    half_width: float
    mesh_error: float | None = (
        None  # with truncation; the interval includes it; NaN where it is not resolved
    )
    mesh_check: float | None = None  # about how far the mesh moves it; NaN likewise

    @property
    def label(self) -> str:
        return f"P({self.functional} > {self.threshold:.12g})"

    @property
    def interval(self) -> tuple[float, float]:
        low = max(self.probability - self.half_width, 0.0)
        high = min(self.probability + self.half_width, 1.0)
        return low, high

    @property
    def covers_mesh_error(self) -> bool:
        return is_known(self.mesh_error)


class Arrival(Probability):
    """The chance that an arrival happens by the end. Its `threshold` is the arrival's level."""

    @property
    def label(self) -> str:
        return f"P({self.functional} happens)"


@dataclass(frozen=True)
class Quantile:
    """The value below which a functional stays with the probability `level`.

    An end of its 95% interval is infinite if too few samples lie beyond it.
    """

    functional: str
    level: float
    value: float
    low: float
    high: float
    mesh_error: float | None = None
    mesh_check: float | None = None

    @property
    def label(self) -> str:
        return f"{100 * self.level:.10g}% of {self.functional}"

    @property
    def interval(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def covers_mesh_error(self) -> bool:
        return is_known(self.mesh_error)


@dataclass(frozen=True)
class Risk:
    probabilities: list[Probability] = field(default_factory=list)
    quantiles: list[Quantile] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Distribution:
    """One functional's exceedance curve and its 95% band, from the samples kept."""

    functional: str
    thresholds: Floats
    probabilities: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Sobol' indices, each (functionals, inputs); NaN for a functional that does not vary."""

    inputs: list[str]
    first: Floats
    total: Floats
    first_half_width: Floats
    total_half_width: Floats


def is_known(error: float | None) -> bool:
    """Say whether a mesh error was estimated (not None) and resolved (not NaN)."""
    return error is not None and error >= 0
