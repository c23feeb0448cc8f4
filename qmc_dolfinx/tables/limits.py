"""Reads measured values, some of which may be only limits: non-detects, and values off the scale.

A limit is marked in its own cell, as "<0.5" or "0.5 U", or in a column of qualifiers beside it.
"""

import re
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.tables.cells import NOT_DETECTED, QUALIFIED
from qmc_dolfinx.tables.numbers import numbers_in
from qmc_dolfinx.tables.table import Table

_QUALIFIER = r"(.*[ _])?(flags?|qual(ifiers?)?|remarks?([ _]?(cd|code))?|rmk|q)"
_LIMIT = r"((detection|reporting|quanti\w+)[ _]?)?limit|m?dl|m?rl|lo[dq]|pql"
# Columns of yes and no, by whether yes means that a value is only a limit
_SWITCHES = {r"censored|cens?|non.?detect(ed)?|nd": True, r"detect(ed)?([ _]?flag)?": False}
_YES = {"y": True, "yes": True, "true": True, "1": True}
_YES |= {"n": False, "no": False, "false": False, "0": False}
# The manual names this code as missing in any table.
NO_DATA = -9999.0


class Measured(NamedTuple):
    values: Floats  # NaN where nothing was measured
    sides: np.ndarray  # −1 where the truth is below the value, 1 where above, and 0 where at it


def measured_in(table: Table, column: int, default_limit: float | None) -> Measured:
    """Return a column's values. A non-detect with no number takes its row's limit, or this."""
    cells = list(map(str.strip, table.cells[column]))
    sides = _qualifiers(table)
    for row, cell in enumerate(cells):
        if cell.lower() in (table.keys.missing or ()):
            continue
        if re.fullmatch(NOT_DETECTED, cell, re.IGNORECASE):
            cells[row] = ""
            sides[row] = -1
        elif found := QUALIFIED.fullmatch(cell):
            cells[row] = found["number"]
            sides[row] = _side_of(found["before"] or found["word"] or found["after"]) or sides[row]
    values = numbers_in(table, column, cells=cells, may_be_missing=True, codes=[NO_DATA])
    # Some laboratories write 0 for a non-detect, which is no limit.
    has_no_limit = (sides < 0) & ~(np.abs(values) > 0)
    if has_no_limit.any():
        limits = np.full(len(cells), np.nan)
        if (of_limits := table.column("limit", _LIMIT)) is not None:
            limits = numbers_in(table, of_limits, may_be_missing=True)
        if default_limit is not None:
            limits[np.isnan(limits)] = default_limit
        if (is_unknown := has_no_limit & np.isnan(limits)).any():
            raise table.error(
                int(is_unknown.argmax()),
                column,
                "is a non-detect with no limit; write it as <0.5, add a column limit, or give "
                "below = 0.5 beside the file",
            )
        values[has_no_limit] = limits[has_no_limit]
    sides[np.isnan(values)] = 0
    if count := int(np.count_nonzero(sides)):
        table.note(f"{count} of them only give{'s' * (count == 1)} a limit")
    return Measured(values, sides)


def _side_of(mark: str | None) -> int:
    mark = (mark or "").strip()
    if mark[:1] in ("<", "≤") or re.fullmatch(NOT_DETECTED, mark, re.IGNORECASE):
        return -1
    return int(mark[:1] in (">", "≥"))


def _qualifiers(table: Table) -> np.ndarray:
    """Return the sides that a column of qualifiers gives, or zeros if the table has none."""

    def sides_in(column: int) -> list[int]:
        name = table.names[column] if table.names else ""
        cells = [cell.strip().lower() for cell in table.cells[column]]
        for pattern, means_limit in _SWITCHES.items():
            if re.fullmatch(pattern, name, re.IGNORECASE) and _YES.keys() & set(cells):
                return [-(_YES.get(cell) is means_limit) for cell in cells]
        return [_side_of(cell) * (len(cell) < 3 or not re.search(r"\d", cell)) for cell in cells]

    if "qualifier" in table.keys.columns:
        column = table.column("qualifier")
        return np.array([0] * len(table.lines) if column is None else sides_in(column))
    headed = table.matching("|".join([_QUALIFIER, *_SWITCHES]))
    has_signs = [
        i for i in table.free() if {"<", ">", "<=", "≤"} & set(map(str.strip, table.cells[i]))
    ]
    found = {i: sides for i in sorted({*headed, *has_signs}) if any(sides := sides_in(i))}
    if len(set(map(tuple, found.values()))) > 1:
        raise table.ambiguous("qualifier", list(found))
    for column in found:
        table.take(column, "qualifier")
    return np.array(next(iter(found.values()), [0] * len(table.lines)))
