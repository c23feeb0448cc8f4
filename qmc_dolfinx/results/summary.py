"""A result as tables and sentences, for the terminal, the notebook and the report alike."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np

from qmc_dolfinx.results.answer import answer_sections
from qmc_dolfinx.results.estimates import (
    OUTDATED,
    Estimate,
    Outcome,
    bias_of,
    is_total,
)
from qmc_dolfinx.results.tables import Section, Table, to_precision

# These are also the columns of the budget, in which the sampling must come first.
_REMEDIES = {
    "sampling": "use more points, or --tol",
    "mesh": "refine the mesh, raise --degree, or use --total-rtol",
    "truncation": "raise --terms",
    "time": "use --total-rtol",
}


def format_rate(rate: float, low: float, high: float) -> str:
    if not isfinite(rate):
        return "none"
    return f"{rate:.2f} [{low:.2f}, {high:.2f}]" if isfinite(low) else f"{rate:.2f}"


def sections(result: Outcome, *, verbose: bool = False) -> list[Section]:
    """Return what to print. The answer comes last, where a terminal is read first.

    How it converged is left out, unless that is `verbose` or several N were asked for.
    """
    parts = details(result) if verbose else []
    if result.estimates and not verbose:
        if len(result.request.get("points", ())) > 1:
            parts.append(_convergence_table(result))
        parts += [_effort(result.estimates[-1]), *_mass_balance(result)]
        parts += _budget(result) if result.error_budget else []
    return [*parts, *answer_sections(result), *unfinished(result)]


def unfinished(result: Outcome) -> list[Section]:
    """Return why the numbers must not be taken as the answer, if they must not."""
    wrong: list[Section] = list(result.cautions)
    return wrong if result.converged else [*wrong, f"Not finished: {result.stop_reason}"]


def details(result: Outcome) -> list[Section]:
    """Return the tables of convergence, levels, means and errors."""
    parts: list[Section] = []
    if len(result.estimates) > 1 and not is_total(result.request):
        parts.append(_convergence_table(result))
    if result.estimates:
        parts += estimate_sections(result.functionals, result.estimates[-1])
        parts += _mass_balance(result)
        parts += _budget(result)
    return parts


def estimate_sections(names: list[str], estimate: Estimate) -> list[Section]:
    """Return the tables of one estimate, and a sentence on the work that it took."""
    levels = [_terms_table(names, estimate)] if len(estimate.terms) > 1 else []
    return [*levels, _expectations_table(names, estimate), _effort(estimate)]


def _convergence_table(result: Outcome) -> Table:
    header = ["N", "solves", *(f"standard error, {name}" for name in result.functionals)]
    rows = [
        [str(e.points), str(e.solves), *(f"{error:.2e}" for error in e.standard_error)]
        for e in result.estimates
    ]
    if result.rates is not None:
        rows.append(["rate [90%]", "", *(format_rate(*rate) for rate in result.rates)])
    return Table("Convergence", header, rows)


def _expectations_table(names: list[str], final: Estimate) -> Table:
    rows = []
    for i, name in enumerate(names):
        error = min(final.standard_error[i], final.half_width[i])
        low, high = (to_precision(final.mean[i] + k * final.half_width[i], error) for k in (-1, 1))
        variance = to_precision(final.variance[i], final.variance_error[i])
        variance = variance if isfinite(final.deviation[i]) else "not resolved"
        mean = to_precision(final.mean[i], error)
        rows.append(
            [f"E[{name}]", mean, f"{final.standard_error[i]:.2e}", f"[{low}, {high}]", variance]
        )
    return Table(
        "Sampling statistics", ["", "mean", "standard error", "95% interval", "variance"], rows
    )


def _terms_table(names: list[str], final: Estimate) -> Table:
    columns = [f"{what}, {name}" for name in names for what in ("mean", "error")]
    rows = []
    for term in final.terms:
        row = [term.label, str(term.points), str(term.shift_means.shape[1]), str(term.solves)]
        for mean, error in zip(term.mean, np.sqrt(term.variance_of_mean), strict=True):
            row += [to_precision(mean, error), f"{error:.1e}"]
        rows.append(row)
    return Table("Levels", ["level", "points", "shifts", "solves", *columns], rows)


def _effort(final: Estimate) -> str:
    effort = f"{final.points} points × {final.shifts} shifts"
    if final.repeats > 1:
        effort += f" × {final.repeats} repeats (standard error of one, interval of all)"
    if len(final.terms) > 1:
        effort = f"{len(final.terms)} levels"
    effort += OUTDATED * final.terms[0].label.endswith(OUTDATED)
    if final.solves == 1:
        return f"Nothing is random: one solve in {final.seconds:.1f} s."
    return f"{effort}: {final.solves:,} solves in {final.seconds:.1f} s."


def _mass_balance(result: Outcome) -> list[Section]:
    if not (balance := result.mass_balance):
        return []
    masses = {name: mass for name, mass in balance.items() if name != "discrepancy"}
    largest = max(map(abs, masses.values()))
    entries = [f"{name} {mass:.4g}" for name, mass in masses.items() if abs(mass) > 1e-9 * largest]
    entries.append(f"discrepancy {abs(balance['discrepancy']):.1e} of the whole")
    whose = "the prior's" if result.posterior else "the"
    return [f"Mass balance of {whose} median sample: {', '.join(entries)}."]


def _tolerance(request: Mapping[str, Any]) -> str:
    parts = [f"{request['total_tol']:g}"] if "total_tol" in request else []
    if "total_rtol" in request:
        parts.append(f"{100 * request['total_rtol']:g}% of each functional's size")
    return " or ".join(parts)


def _budget(result: Outcome) -> list[Section]:
    """Return the error budget with a remedy for the largest error, or say what is not covered."""
    budget = result.error_budget
    if budget is None:
        if "mesh" not in result.settings:
            return ["The intervals cover the sampling error only."]
        return ["The intervals cover sampling only; with --total-rtol they cover the mesh too."]
    sources = [kind for kind in _REMEDIES if kind in budget]
    errors = np.array([budget[kind] for kind in sources])
    totals = np.hypot(errors[0], bias_of(budget))
    rows = [
        [name, *(f"{e:.1e}" if isfinite(e) else "not resolved" for e in (*errors[:, i], totals[i]))]
        for i, name in enumerate(result.functionals)
    ]
    table = Table("Error budget", ["", *sources, "total"], rows)
    if result.converged and is_total(result.request):
        return [table, f"The estimated total error is within {_tolerance(result.request)}."]
    kinds = [sources[e.argmax()] if np.isfinite(e).all() else "" for e in errors.T]
    verdicts: list[Section] = []
    for kind in filter(None, dict.fromkeys(kinds)):
        names = [name for name, own in zip(result.functionals, kinds, strict=True) if own == kind]
        remedy = "" if is_total(result.request) else f": {_REMEDIES[kind]}"
        verdicts.append(f"The {kind} error dominates for {', '.join(names)}{remedy}.")
    return [table, *verdicts]
