"""The records of what measurements have taught, with their tables.

Records are stored under their fields' names. So those stay, and a new field needs a default.
"""

from dataclasses import dataclass
from math import floor, isnan, log10

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.results.tables import Section, Table, with_mesh_check

_MOST_ROWS = 20  # of observations in a table; the JSON and the report's figure have them all


@dataclass(frozen=True, eq=False)
class UpdatedParameter:
    """One parameter's posterior. `interval` holds 95% of it."""

    name: str
    mean: float
    std: float
    interval: Floats
    edges: Floats  # of the histogram `density`
    density: Floats
    prior_quantiles: Floats  # at 100 even levels
    prior_mean: float
    prior_std: float
    mesh_check: float | None = None  # about how far the mesh moves the mean


@dataclass(frozen=True)
class Prediction:
    """A measured `value`, with the posterior mean and deviation of what the model predicts."""

    name: str
    value: float
    mean: float
    std: float
    limit: str | None = None  # "below" or "above", if the value is only a limit

    @property
    def measured(self) -> str:
        return {"below": "< ", "above": "> ", None: ""}[self.limit] + f"{self.value:.6g}"


@dataclass(frozen=True, eq=False)
class FieldSpread:
    """The posterior mean and deviation of the field a at the vertices, good to about a tenth."""

    vertices: Floats
    cells: Integers
    mean: Floats
    std: Floats
    points: Floats  # at which something was measured


@dataclass(frozen=True, eq=False)
class Posterior:
    effective_share: float  # the effective sample size over the number of samples
    log_evidence: float  # of the density that the model gives to the measured values
    parameters: list[UpdatedParameter]
    observations: list[Prediction]
    # Of each functional without the measurements, from a few samples
    prior_mean: Floats
    prior_std: Floats
    field: FieldSpread | None = None


def posterior_sections(
    posterior: Posterior, names: list[str], means: Floats, deviations: Floats
) -> list[Section]:
    """Return the tables that set the prior beside the posterior, and predictions beside values."""
    rows = zip(names, posterior.prior_mean, posterior.prior_std, means, deviations, strict=True)
    before_and_after = [
        *rows,
        *((p.name, p.prior_mean, p.prior_std, p.mean, p.std) for p in posterior.parameters),
    ]
    changes = [[name, _spread(a, b), _spread(c, d)] for name, a, b, c, d in before_and_after]
    checks = [None] * len(names) + [p.mesh_check for p in posterior.parameters]
    title_of_changes = "Mean ± standard deviation, before and after them"
    fits = [
        [each.name, each.measured, _spread(each.mean, each.std)]
        for each in posterior.observations[:_MOST_ROWS]
    ]
    more = len(posterior.observations) - len(fits)
    title = "Observations" + f" (and {more} more)" * bool(more)
    return [
        Table(title, ["", "measured", "predicted"], fits),
        with_mesh_check(Table(title_of_changes, ["", "prior", "posterior"], changes), checks),
        f"The effective share of the samples is {posterior.effective_share:.0%}.",
    ]


def _spread(mean: float, deviation: float) -> str:
    """Return both numbers to the second digit of the deviation."""
    if isnan(deviation):
        return f"{mean:.4g} ± not resolved"
    if not deviation > 1e-12 * abs(mean):
        return f"{mean:.12g} ± 0"
    digits = 1 - floor(log10(deviation))
    style = f".{max(digits, 0)}f" if -6 < digits < 8 else ".3g"
    return f"{round(mean, digits) + 0.0:{style}} ± {round(deviation, digits):{style}}"
