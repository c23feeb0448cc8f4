"""The answer of a run as tables: each statistic, its interval, and which errors that covers.

summary.py has the tables on how the answer was reached.
"""

from math import isfinite
from typing import cast

import numpy as np

from qmc_dolfinx.results.estimates import Outcome, bias_of
from qmc_dolfinx.results.posterior import posterior_sections
from qmc_dolfinx.results.risk import Probability, Quantile, Sensitivity, is_known
from qmc_dolfinx.results.tables import Section, Table, to_precision, with_mesh_check

_SAMPLING_ONLY = "sampling only"
_ROUGH_DEVIATION = 0.05  # with a larger relative error, even a second digit is in doubt


def answer_sections(result: Outcome) -> list[Section]:
    """Return what measurements have changed, and then the means and the risks."""
    if not result.estimates:
        return []
    final = result.estimates[-1]
    budget = result.error_budget
    deviations = final.deviation
    rows = []
    for i, (name, mean) in enumerate(zip(result.functionals, final.mean, strict=True)):
        bias = bias_of(budget)[i] if budget else None
        # A mean's half-width covers only sampling, unlike those of probabilities and quantiles.
        error = final.half_width[i] + (bias if bias and is_known(bias) else 0.0)
        shown, low, high = (
            to_precision(mean + k * error, max(error, 1e-9 * abs(mean))) for k in (0, -1, 1)
        )
        spread = _deviation(deviations[i], final.variance_error[i])
        rows.append([f"E[{name}]", shown, f"[{low}, {high}]", _covers(bias), spread])
    header = ["", "estimate", "95% interval", "covers", "standard deviation"]
    parts: list[Section] = []
    if result.posterior:
        parts += posterior_sections(result.posterior, result.functionals, final.mean, deviations)
    checks = [] if result.mesh_check is None else result.mesh_check.tolist()
    means = with_mesh_check(Table("Expected values", header, rows), checks)
    return [*parts, means, *risk_sections(result)]


def _deviation(deviation: float, variance_error: float) -> str:
    """Return a standard deviation, with no more digits than the samples support."""
    if not isfinite(deviation):
        return "not resolved"
    # Its 95% half-width, as a share of itself, is the variance's relative standard error.
    is_rough = deviation > 0 and variance_error > _ROUGH_DEVIATION * deviation**2
    return f"about {deviation:.2g}" if is_rough else f"{deviation:.3g}"


def risk_sections(result: Outcome) -> list[Section]:
    """Return the tables of probabilities, quantiles and Sobol' indices that the result has."""
    header = ["", "estimate", "95% interval", "covers"]
    chances = [*result.probabilities, *result.arrivals]
    tables = [
        with_mesh_check(
            Table("Probabilities", header, list(map(_probability_row, chances))),
            [item.mesh_check for item in chances],
        ),
        with_mesh_check(
            Table("Quantiles", header, list(map(_quantile_row, result.quantiles))),
            [item.mesh_check for item in result.quantiles],
        ),
    ]
    parts: list[Section] = [table for table in tables if table.rows]
    parts += [
        f"In {100 * share:.3g}% of the samples, {name!r} does not happen by the end, and counts as "
        "the end."
        for name, share in result.not_arrived.items()
        if share > 0
    ]
    for i, name in enumerate(result.functionals if result.sensitivity else ()):
        parts += _sensitivity(cast(Sensitivity, result.sensitivity), i, name)
    return parts


def _covers(mesh_error: float | None) -> str:
    """Return the words that say which errors an interval includes."""
    if mesh_error is None:
        return _SAMPLING_ONLY
    if is_known(mesh_error):
        return "sampling and mesh"
    return f"{_SAMPLING_ONLY}: mesh not resolved"


def _probability_row(item: Probability) -> list[str]:
    low, high, value = (
        to_precision(p, item.half_width) for p in (*item.interval, item.probability)
    )
    if item.half_width:
        value = {0.0: f"< {high}", 1.0: f"> {low}"}.get(item.probability, value)
    return [item.label, value, f"[{low}, {high}]", _covers(item.mesh_error)]


def _quantile_row(item: Quantile) -> list[str]:
    reach = min(item.value - item.low, item.high - item.value)
    error = reach if isfinite(reach) else 0.01 * abs(item.value)
    low, high = (to_precision(end, error) if isfinite(end) else "unknown" for end in item.interval)
    value = to_precision(item.value, error)
    return [item.label, value, f"[{low}, {high}]", _covers(item.mesh_error)]


def _sensitivity(indices: Sensitivity, i: int, name: str) -> list[Section]:
    if np.isnan(indices.total[i]).any():
        return [f"{name} does not vary, so no input matters to it."]
    columns = (indices.first, indices.first_half_width), (indices.total, indices.total_half_width)
    rows = [
        [
            indices.inputs[j],
            *(f"{round(v[i, j], 3) + 0.0:.3f} ± {max(w[i, j], 1e-3):.3f}" for v, w in columns),
        ]
        for j in np.argsort(-indices.total[i], kind="stable")
    ]
    title = f"Shares of the variance of {name} ({_SAMPLING_ONLY})"
    return [Table(title, ["input", "first order", "total"], rows)]
