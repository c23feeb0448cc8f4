"""Reads a column as numbers. A cell that could mean two things is refused by its line.

"1,250" is a decimal in some countries and a thousand times more in others. Other cells usually show
which. And −999 may be a value, or a code for none.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.tables.cells import MISSING, NOT_DETECTED, NUMBER, QUALIFIED
from qmc_dolfinx.core.tables.table import Table

# One mark before exactly three digits, which may be a decimal mark or may group thousands
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
# Digits that are certainly in groups: by two marks of one kind, or before the other kind
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(,\d{3}|\.\d*)"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(\.\d{3}|,\d*)"),
}
_SPACERS = re.compile(r"['’ \u202f\u2009]")
_OTHER = {",": ".", ".": ","}
# The usual codes for a missing value: nines, the least 16-bit integer, or beyond any measurement
_NINES = [10.0**digits - part for digits in range(2, 9) for part in (1, 0.1, 0.01, 0.001)]
_CODES = np.array([*(-code for code in _NINES), *_NINES[4:], -32768.0, -888.0, -8888.0])
_HUGE = 1e20
# A code is suspect if it lies so many of the other values' ranges beyond them.
_FAR = 3.0


class _Meaning(Enum):
    """What a mark before three digits is, in one column."""

    DECIMAL = 1
    THOUSANDS = 2
    UNKNOWN = 3


def numbers_in(
    table: Table,
    column: int,
    *,
    cells: Sequence[str] | None = None,
    may_be_missing: bool = False,
    codes: Sequence[float] | None = (),
) -> Floats:
    """Return a column's values, or those of `cells` that stand for its own. NaN is a missing one.

    `codes` are missing too, besides the user's. With None, no number is taken for a code.
    """
    cells = table.cells[column] if cells is None else cells
    values = _numbers(table, column, cells)
    if codes is not None:
        declared = [code for code in table.keys.missing or () if not isinstance(code, str)]
        # A code may have been written in single precision.
        with np.errstate(over="ignore"):
            is_code = np.isin(values.astype(np.float32), np.array([*declared, *codes], np.float32))
        values[is_code] = np.nan
        if table.keys.missing != ():
            _check_for_codes(table, column, values)
    if not may_be_missing and np.isnan(values).any():
        complaint = "is missing; give a number, or remove the row"
        raise table.error(int(np.isnan(values).argmax()), column, complaint)
    return values


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _numbers(table: Table, column: int, cells: Sequence[str]) -> Floats:
    whole = "\n".join(map(str.strip, cells))
    meanings = {mark: _meaning(table, whole, mark) for mark in _OTHER if mark in whole}
    values = np.full(len(cells), np.nan)
    # Python reads most cells, and far faster. The loop below takes only those that it cannot.
    decimal = "." if "." in whole else ","
    if meanings.get(decimal, _Meaning.DECIMAL) is _Meaning.DECIMAL and "_" not in whole:
        values[:] = [_float_or_nan(cell.replace(decimal, ".")) for cell in cells]
    words = MISSING | {code for code in table.keys.missing or () if isinstance(code, str)}
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = cells[row].strip()
        values[row] = np.nan
        if cell.lower() in words:
            continue
        if not NUMBER.fullmatch(cell):
            raise table.error(row, column, _why_no_number(cell))
        text = _SPACERS.sub("", cell)
        either = _EITHER.fullmatch(text)
        if either and meanings[either[1]] is _Meaning.UNKNOWN:
            raise table.error(
                row,
                column,
                f"may be {text.replace(',', '.')} or {text.replace(either[1], '')}; write it with "
                "no thousands separator, or with one more decimal",
            )
        for mark, pattern in _GROUPED.items():
            is_grouping = either and either[1] == mark and meanings[mark] is _Meaning.THOUSANDS
            if is_grouping or pattern.fullmatch(text):
                text = text.replace(mark, "")
        with suppress(ValueError):
            values[row] = float(text.replace(",", ".").lower().replace("d", "e"))
        if not np.isfinite(values[row]):
            raise table.error(row, column, _why_no_number(cell))
    return values


def _why_no_number(cell: str) -> str:
    if re.fullmatch(NOT_DETECTED, cell, re.IGNORECASE) or re.match("[<>≤≥]", cell):
        return "is a limit and not a value, which only an observation's value may be; give a number"
    if re.search(r"\d", cell) or QUALIFIED.fullmatch(cell) or cell.startswith("#"):
        return "is not a plain number; write it with no unit or other text"
    return f'is not a number; if it stands for no value, add missing = ["{cell[:30]}"]'


def _meaning(table: Table, cells: str, mark: str) -> _Meaning:
    """Return what a lone mark means, by a column's cells (one on each line), or else by others."""
    if mark == "." and (table.delimiter == "," or "," not in _marks_in(_sample_of(table))):
        return _Meaning.DECIMAL
    is_grouping = re.compile(f"(?m)^{_GROUPED[mark].pattern}$").search
    marks = _marks_in(cells)
    if is_grouping(cells) or (mark not in marks and is_grouping(_sample_of(table))):
        return _Meaning.THOUSANDS
    marks = marks or _marks_in(_sample_of(table))
    # Spreadsheets separate by semicolons where the comma is the decimal mark.
    is_decimal = marks == {mark} or (not marks and table.delimiter == ";")
    return _Meaning.DECIMAL if is_decimal else _Meaning.UNKNOWN


def _sample_of(table: Table) -> str:
    return "\n".join(cell for column in range(table.width) for cell in table.sample(column))


def _marks_in(cells: str) -> set[str]:
    """Return the marks that some of these cells, one on each line, show to be decimal ones."""
    marks = set()
    present = {mark for mark in _OTHER if mark in cells}
    for cell in (found[0] for found in re.finditer(r"(?m)^.*[.,].*$", cells)):
        if NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell):
            grouping = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(cell)]
            marks |= {_OTHER[grouping[0]]} if grouping else set(cell) & _OTHER.keys()
        if marks >= present:
            break
    return marks


def suspect_codes(values: Floats) -> np.ndarray:
    """Return which values are usual codes for a missing one, and are far from all the others."""
    with np.errstate(over="ignore"):
        is_code = np.isin(values.astype(np.float32), _CODES.astype(np.float32))
    is_code |= np.abs(values) >= _HUGE
    if not is_code.any():
        return is_code
    others = values[~is_code & ~np.isnan(values)]
    is_suspect = is_code & (values < 0)
    if len(others):
        low, high = others.min(), others.max()
        reach = _FAR * max(high - low, abs(low), abs(high))
        is_suspect = is_code & ((values < low - reach) | (values > high + reach))
        is_suspect |= is_code & (values < 0) & (low >= 0)
    return np.asarray(is_suspect)


def _check_for_codes(table: Table, column: int, values: Floats) -> None:
    if (is_suspect := suspect_codes(values)).any():
        row = int(is_suspect.argmax())
        raise table.error(
            row,
            column,
            "looks like a code for a missing value. If it is one, add "
            f"missing = [{values[row]:.10g}] beside the file; if it is a value, add missing = []",
        )
