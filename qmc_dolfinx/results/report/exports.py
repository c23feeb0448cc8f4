"""Tables as CSV and as LaTeX, in which users' names stay text."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from qmc_dolfinx.core.tables.cells import as_cell
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.tables import Section, Table

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after \\ they would be read as its arguments
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "±": r"$\pm$", "ε": r"$\varepsilon$", "ν": r"$\nu$", "φ": r"$\varphi$", "μ": r"$\mu$",
}  # fmt: skip


def as_csv(result: Result) -> str:
    """Return a row for each estimate and functional, at full precision."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    counts = ("points", "shifts", "repeats", "solves")
    writer.writerow(["functional", *counts, "mean", "standard_error", "low", "high", "variance"])
    for e in result.estimates:
        columns = (
            e.mean,
            e.standard_error,
            e.mean - e.half_width,
            e.mean + e.half_width,
            e.variance,
        )
        for name, *values in zip(result.functionals, *columns, strict=True):
            writer.writerow(
                [as_cell(name), *(getattr(e, count) for count in counts), *map(float, values)]
            )
    return buffer.getvalue()


def statistics_as_csv(result: Result) -> str:
    """Return a row for each probability, quantile and index.

    The column `of` holds its threshold, its level or its input.
    """
    rows: list[tuple[Any, ...]] = [
        *(
            (
                p.functional,
                "probability",
                p.threshold,
                p.probability,
                *p.interval,
                p.covers_mesh_error,
            )
            for p in result.probabilities
        ),
        *(
            (q.functional, "quantile", q.level, q.value, *q.interval, q.covers_mesh_error)
            for q in result.quantiles
        ),
    ]
    for kind in ("first", "total") if (indices := result.sensitivity) else ():
        values = getattr(indices, kind).tolist()
        widths = getattr(indices, f"{kind}_half_width").tolist()
        for name, own, reaches in zip(result.functionals, values, widths, strict=True):
            each = zip(getattr(indices, "inputs", ()), own, reaches, strict=True)
            rows += [(name, f"{kind} index", of, v, v - w, v + w, False) for of, v, w in each]
    writer = csv.writer(buffer := io.StringIO())
    writer.writerow(["functional", "statistic", "of", "value", "low", "high", "covers_mesh_error"])
    writer.writerows((as_cell(name), *rest) for name, *rest in rows)
    return buffer.getvalue()


def curves_as_csv(result: Result) -> str:
    """Return a row for each curve and time."""
    writer = csv.writer(buffer := io.StringIO())
    levels = list(result.curves[0].bands)
    writer.writerow(
        ["functional", "time", "mean", "half_width", *(f"quantile_{p}" for p in levels)]
    )
    for curve in result.curves:
        table = np.column_stack(
            [curve.times, curve.mean, curve.half_width, *(curve.bands[p] for p in levels)]
        )
        writer.writerows([as_cell(curve.functional), *row] for row in table.tolist())
    return buffer.getvalue()


def as_latex(parts: Sequence[Section]) -> str:
    """Return the tables among the parts as LaTeX, which needs no package."""
    return "\n".join(_latex_table(part) for part in parts if isinstance(part, Table))


def _latex_table(table: Table) -> str:
    def row(cells: list[str]) -> str:
        return "    " + " & ".join(map(_latex_cell, cells)) + r" \\"

    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{_latex_cell(table.title)}}}",
        rf"  \begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"    \hline",
        row(table.header),
        r"    \hline",
        *map(row, table.rows),
        r"    \hline",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _latex_cell(text: str) -> str:
    if number := re.fullmatch(r"(-?[\d.]+)e([+-]\d+)", text):
        return rf"${number[1]} \times 10^{{{int(number[2])}}}$"
    if re.fullmatch(r"-[\d.]+", text):
        return f"${text}$"
    return "".join(_LATEX.get(character, character) for character in text)
