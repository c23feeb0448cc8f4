"""Reads measured values, some of which may be only limits: non-detects, and values off the scale.

A limit is marked in its own cell, as "<0.5" or "0.5 U", or in a column of qualifiers beside it.
"""

import re
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.tables.cells import MISSING, NOT_DETECTED, QUALIFIED, is_number
from qmc_dolfinx.core.tables.numbers import numbers_in
from qmc_dolfinx.core.tables.table import Table
from qmc_dolfinx.core.tables.units import in_unit_of

_QUALIFIER = r"(.*[ _])?(flags?|qual(ifiers?)?|remarks?([ _]?(cd|code))?|rmk|q|validation)"
_LIMIT = r"(.*(detection|reporting|quanti\w+)[ _]?)?limit|m?dl|m?rl|lo[dq]|pql"
# The headings of columns of yes and no, by their roles. ProUCL heads its own with D_ and a name.
_SWITCHES = {
    "censored": r"censored|cens?|non.?detect(ed)?|nd",
    "detected": r"detect(ed)?([ _]?flag)?|d_.+",
}
# The roles of the columns that say which values are limits, and what those limits are
ROLES = "qualifier", *_SWITCHES, "limit"
REJECTED = "the qualifier R, for rejected"  # why a row is left out
_REJECTED = "r"  # the qualifier of a result that data validation has thrown out
# Qualifiers that leave a value as it is: estimated, diluted, approved, provisional, and so on
_HARMLESS = re.compile(r"[jebdhap=]+[+-]?|ok|good")
_LONGEST_CODE = 4  # letters; a longer text is a comment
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
            given = numbers_in(table, of_limits, may_be_missing=True)
            limits = in_unit_of(table, given, of_limits, column)
        if default_limit is not None:
            limits[np.isnan(limits)] = default_limit
        if (is_unknown := has_no_limit & np.isnan(limits)).any():
            raise table.error(
                int(is_unknown.argmax()),
                column,
                "is a non-detect with no limit; write it as <0.5, or beside the file give "
                'below = 0.5 or columns = { limit = "its heading" }',
            )
        values[has_no_limit] = limits[has_no_limit]
    is_rejected = rejected_in(table, takes_limits=True) & ~np.isnan(values)
    table.leave_out(is_rejected, REJECTED)
    values[is_rejected] = np.nan
    sides[np.isnan(values)] = 0
    if count := int(np.count_nonzero(sides)):
        table.note(f"{count} of them only give{'s' * (count == 1)} a limit")
    return Measured(values, sides)


def rejected_in(table: Table, *, takes_limits: bool = False) -> np.ndarray:
    """Return which rows a qualifier rejects, and note those whose meaning is passed over."""
    is_rejected = np.zeros(len(table.lines), dtype=bool)
    if table.keys.columns.get("qualifier") == "":
        return is_rejected
    table.column("qualifier")  # gives its role to the column that the user has named
    for column in sorted({*table.matching(_QUALIFIER), *table.taken_as("qualifier")}):
        marks = np.char.lower(np.char.strip(table.cells[column]))
        if (is_own := marks == _REJECTED).any():
            table.take(column, "qualifier")
            is_rejected |= is_own
        codes = [mark for mark in np.unique(marks).tolist() if len(mark) <= _LONGEST_CODE]
        unknown = [
            repr(code.upper())
            for code in codes
            if not (code in (*MISSING, *_YES, _REJECTED) or is_number(code))
            and not (_HARMLESS.fullmatch(code) or (takes_limits and _side_of(code)))
        ]
        if unknown:
            listed = ", ".join(unknown[:5])
            table.note(
                f"values with {listed} under {table.label(column)} count as they stand",
                is_doubt=True,
            )
    return is_rejected


def _side_of(mark: str | None) -> int:
    mark = (mark or "").strip()
    if mark[:1] in ("<", "≤") or re.fullmatch(NOT_DETECTED, mark, re.IGNORECASE):
        return -1
    return int(mark[:1] in (">", "≥") or mark.lower() == "gt")


def _is_plain_mark(cell: str) -> bool:
    """Say whether a cell marks a limit under any heading. A short word like ND may be a name."""
    mark = cell.strip()
    is_word = len(mark) > 2 and re.fullmatch(NOT_DETECTED, mark, re.IGNORECASE)
    return mark in ("<", ">", "<=", "≤") or bool(is_word)


def _columns_of_marks(table: Table) -> list[int]:
    """Return the columns that may hold qualifiers, such as < or U."""
    if "qualifier" in table.keys.columns:
        return [column for column in [table.column("qualifier")] if column is not None]
    has_signs = [i for i in table.free() if any(map(_is_plain_mark, set(table.cells[i])))]
    return sorted({*table.matching(_QUALIFIER), *has_signs, *table.taken_as("qualifier")})


def _qualifiers(table: Table) -> np.ndarray:
    """Return the sides that columns beside the values give, or zeros if the table has none."""
    found: dict[tuple[int, str], list[int]] = {}
    for role, pattern in _SWITCHES.items():
        is_named = role in table.keys.columns
        for column in [table.column(role)] if is_named else table.matching(pattern):
            if column is not None and (is_named or _is_yes_or_no(table, column)):
                found[column, role] = _switched(table, column, means_limit=role == "censored")
    for column in _columns_of_marks(table):
        if "qualifier" in table.keys.columns and _is_yes_or_no(table, column):
            raise table.error(
                0,
                column,
                "is a yes or a no, and no qualifier such as < or U. In columns, name that column "
                "as detected or as censored, by what its yes means",
            )
        marks = [cell.strip().lower() for cell in table.cells[column]]
        # A longer text with a digit, such as "<5 NTU", is a note on something else.
        sides = [0 if len(m) > 2 and re.search(r"\d", m) else _side_of(m) for m in marks]
        found[column, "qualifier"] = sides
    found = {place: sides for place, sides in found.items() if any(sides)}
    if len(set(map(tuple, found.values()))) > 1:
        raise table.ambiguous("qualifier", [column for column, _ in found])
    for column, role in found:
        table.take(column, role)
    return np.array(next(iter(found.values()), [0] * len(table.lines)))


def _is_yes_or_no(table: Table, column: int) -> bool:
    cells = {cell.lower() for cell in table.sample(column)}
    return bool(cells) and cells <= _YES.keys()


def _switched(table: Table, column: int, *, means_limit: bool) -> list[int]:
    """Return the sides from a column of yes and no, in which yes `means_limit` or the opposite."""
    cells = [cell.strip().lower() for cell in table.cells[column]]
    for row in (row for row, cell in enumerate(cells) if cell not in {*_YES, *MISSING}):
        raise table.error(row, column, "is neither yes nor no; write one of those, or 1 or 0")
    return [-(_YES.get(cell) is means_limit) for cell in cells]
