"""Tables and sentences, as text and as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from math import floor, isfinite, log10


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


type Section = Table | str


def to_precision(value: float, error: float) -> str:
    """Return a value with the digits that its error makes worth reading.

    >>> to_precision(61.20506123456, 1.7e-6)
    '61.2050612'
    """
    if not (value and error and isfinite(value) and isfinite(error)):
        return f"{value:.15g}"
    digits = min(max(floor(log10(abs(value))) - floor(log10(error)) + 2, 2), 16)
    if 1 <= abs(value) < 1e9:
        digits = max(digits, floor(log10(abs(value))) + 1)
    return f"{value:#.{digits}g}".rstrip(".")


def with_mesh_check(table: Table, checks: Sequence[float | None]) -> Table:
    """Return the table with a column for what a mesh check found, if it found anything."""
    if all(check is None for check in checks):
        return table
    cells = ["" if c is None else f"{c:.2g}" if isfinite(c) else "not resolved" for c in checks]
    rows = [[*row, cell] for row, cell in zip(table.rows, cells, strict=True)]
    return Table(table.title, [*table.header, "mesh moves it by"], rows)


def as_text(parts: list[Section]) -> str:
    lines = []
    for part in parts:
        if isinstance(part, str):
            lines.append(part)
            continue
        grid = [part.header, *part.rows]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines += ["", part.title] if lines and lines[-1] else [part.title]
        for first, *rest in grid:
            cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
            lines.append("  ".join(["", first.ljust(widths[0]), *cells]).rstrip())
        lines.append("")
    return "\n".join(lines).rstrip()


def as_html(parts: list[Section]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(
        f"<p>{escape(part)}</p>"
        if isinstance(part, str)
        else f"<table><caption>{escape(part.title)}</caption>{row(part.header, 'th')}"
        f"{''.join(row(cells, 'td') for cells in part.rows)}</table>"
        for part in parts
    )
