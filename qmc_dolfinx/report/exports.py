"""Tables as CSV and as LaTeX, in which users' names stay text."""

import csv
import io
import re
from collections.abc import Sequence

from qmc_dolfinx.result.result import Result
from qmc_dolfinx.result.summary import Section, Table

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after \\ they would be read as its arguments
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "ε": r"$\varepsilon$", "ν": r"$\nu$", "φ": r"$\varphi$", "μ": r"$\mu$",
}  # fmt: skip


def as_csv(result: Result) -> str:
    """A row for each estimate and functional, at full precision."""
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
            # A spreadsheet would run a cell that starts like a formula.
            text = f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
            writer.writerow([text, *(getattr(e, count) for count in counts), *map(float, values)])
    return buffer.getvalue()


def as_latex(parts: Sequence[Section]) -> str:
    """The tables among the parts. They need no package."""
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
