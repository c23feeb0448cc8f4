"""The records of a run's means, and the statistics that follow from them.

Their attribute names are part of the result file's format. In shapes, q counts the functionals and
s the inputs.

Records are stored under their fields' names. So those stay, and a new field needs a default.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.results.posterior import Posterior
from qmc_dolfinx.results.risk import Arrival, Distribution, Probability, Quantile, Sensitivity

OUTDATED = " (outdated method)"  # ends the labels of an estimate that an earlier release made
# With a standard error of this share of the variance, a deviation may well be off by a quarter.
_NOISY = 0.25


@dataclass(frozen=True, eq=False)
class SummandEstimate:
    """One summand of an estimate: a level, the reduced model or its correction."""

    label: str
    points: int
    solves: int
    shift_means: Floats  # (repeats, shifts, q)
    vector: Integers | None = None
    random_shifts: Floats | None = None  # (repeats, shifts, s)
    # (q,): the error that a heavy tail, a rare event or a jump may hide from all shifts alike
    unseen: Floats | None = None

    @property
    def mean(self) -> Floats:
        return self.shift_means.mean(axis=(0, 1))

    @property
    def variance_of_mean(self) -> Floats:
        """The squared standard error: the shifts' scatter, or the unseen error if that is more."""
        scatter = variance_of_mean(self.shift_means)
        return scatter if self.unseen is None else np.maximum(scatter, self.unseen**2)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimate from one number of points. Arrays have an entry for each functional."""

    points: int
    shifts: int
    repeats: int
    mean: Floats
    standard_error: Floats  # of one repeat, averaged over the repeats
    half_width: Floats  # of the 95% interval about `mean`, from all repeats together
    variance: Floats  # of the functional itself
    variance_error: Floats  # the standard error of `variance`
    solves: int
    seconds: float
    repeat_errors: Floats  # (repeats, q): each repeat's standard error
    terms: list[SummandEstimate]

    @property
    def deviation(self) -> Floats:
        """The functionals' standard deviations, with NaN where the estimate of one is noise."""
        is_rounding = np.maximum(self.variance, self.variance_error) <= (1e-12 * self.mean) ** 2
        is_noise = self.variance_error > _NOISY * self.variance
        return np.where(is_rounding, 0.0, np.where(is_noise, np.nan, np.sqrt(self.variance)))


@dataclass(frozen=True, eq=False)
class Fields:
    """The mean and the standard deviation of u at the vertices of a mesh."""

    vertices: Floats
    cells: Integers
    mean: Floats
    standard_deviation: Floats
    levels: Floats = field(default_factory=lambda: np.zeros(0))
    # (levels, vertices): the probability that u is above each level
    exceedance: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    time: float | None = None  # in a transient problem


@dataclass(frozen=True, eq=False)
class BreakthroughCurve:
    """One linear functional at all `times`. `half_width` is that of its mean's 95% interval."""

    functional: str
    times: Floats
    mean: Floats
    half_width: Floats
    bands: dict[str, Floats]  # the quantiles at "0.05", "0.5" and "0.95"


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The contents of a `Result`, which describes them and adds only how they are shown."""

    functionals: list[str]
    estimates: list[Estimate]
    converged: bool
    stop_reason: str | None = None
    # Its entry "sampling" is a standard error, and the others are biases.
    error_budget: dict[str, Floats] | None = None  # "sampling", "mesh", "truncation" and "time"
    fields: Fields | None = None
    mesh: Mesh | None = None  # the finest that `total_tol` made
    output: Path | None = None
    remarks: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    request: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    earlier: list[Estimate] = field(default_factory=list)  # of other requests on the same file
    probabilities: list[Probability] = field(default_factory=list)
    quantiles: list[Quantile] = field(default_factory=list)
    sensitivity: Sensitivity | None = None
    distributions: list[Distribution] = field(default_factory=list)
    curves: list[BreakthroughCurve] = field(default_factory=list)
    field_series: list[Fields] = field(default_factory=list)  # `fields` is the last of these
    arrivals: list[Arrival] = field(default_factory=list)
    not_arrived: dict[str, float] = field(default_factory=dict)  # the share, by the arrival's name
    mass_balance: dict[str, float] = field(default_factory=dict)  # of the median sample
    posterior: Posterior | None = None
    mesh_check: Floats | None = None  # about how far the mesh moves each mean; NaN if not resolved
    # Those of the remarks that say why the answer must not be taken as it stands
    cautions: list[str] = field(default_factory=list)

    @property
    def mean(self) -> Floats:
        return self._final.mean

    @property
    def standard_error(self) -> Floats:
        return self._final.standard_error

    @property
    def interval(self) -> Floats:
        """The 95% interval for the sampling error: a row (low, high) for each functional."""
        return self.mean[:, None] + np.outer(self._final.half_width, [-1, 1])

    @property
    def variance(self) -> Floats:
        return self._final.variance

    @property
    def solves(self) -> int:
        return self._final.solves

    @property
    def rates(self) -> Floats | None:
        """A row (rate, low, high) for each functional, with the 90% interval; None for one N."""
        return None if is_total(self.request) else fit_rates(self.estimates)

    @property
    def _final(self) -> Estimate:
        if not self.estimates:
            raise RunError(f"there is no estimate yet: {self.stop_reason}")
        return self.estimates[-1]


def is_total(request: Mapping[str, Any]) -> bool:
    """Say whether a run had a tolerance that covers the mesh."""
    return "total_tol" in request or "total_rtol" in request


def bias_of(budget: Mapping[str, Floats]) -> Floats:
    """Return the sum of an error budget's errors other than that of sampling."""
    return np.sum([errors for kind, errors in budget.items() if kind != "sampling"], axis=0)


def variance_of_mean(shift_means: Floats) -> Floats:
    """Return the variance of the mean over all shifts, from their means (repeats, shifts, q)."""
    pooled = np.concatenate(shift_means)
    return pooled.var(axis=0, ddof=1) / len(pooled)


def fit_rates(estimates: list[Estimate]) -> Floats | None:
    """Return (rate, low, high) for each functional, or None with only one number of points N.

    The rate is the slope of −log(standard error) against log N, over every repeat. Two values give
    a rate without an interval, and a standard error of zero gives neither.
    """
    if len({estimate.points for estimate in estimates}) < 2:
        return None
    x = np.log([e.points for e in estimates for _ in e.repeat_errors])
    x -= x.mean()
    with np.errstate(all="ignore"):
        y = -np.log(np.vstack([estimate.repeat_errors for estimate in estimates]))
        y -= y.mean(axis=0)
        rate = x @ y / (x @ x)
        freedom = len(x) - 2
        scatter = ((y - np.outer(x, rate)) ** 2).sum(axis=0) / freedom
        reach = stdtrit(freedom, 0.95) * np.sqrt(scatter / (x @ x))
        return np.column_stack([rate, rate - reach, rate + reach])
