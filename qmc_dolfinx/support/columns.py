"""Reads a table with named columns of numbers or text, as people and spreadsheets save them.

The delimiter, the header's line and the decimal mark are all found from the text. tables.py reads
the other kind of table, which is one matrix of numbers.
"""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.support.files import read_text
from qmc_dolfinx.support.tables import COMMENT, MAX_BYTES, NUMBER

_DELIMITERS = (";", "|", ",", "\t", " ")
_MOST_TITLE_LINES = 200
_UNIT = re.compile(r"\s*([\[(].*[\])]|\s/\s*\w+|[*:]+)$")
_MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "#nv", "null", "none", "nan"})
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_FOOTER = re.compile(r"\s*(totals?|sum|mean|average|min|max|median):?\s*", re.IGNORECASE)
_SAMPLE = 100  # cells of a column that tell whether it holds numbers


@dataclass
class Columns:
    """A table's cells, still as text, so that only the columns in use need be numbers."""

    path: Path
    names: list[str]  # without their units; none if the table has no header
    cells: list[list[str]]  # (columns, rows)
    lines: list[int]  # on which each row stands
    delimiter: str
    has_title: bool  # whether lines of words stand before the header or the first row

    @property
    def width(self) -> int:
        return len(self.cells)

    def has_numbers(self, column: int) -> bool:
        """Say whether a sample of the column holds any number, or only missing values."""
        cells = self.cells[column]
        sample = cells[:: len(cells) // _SAMPLE + 1]
        return any(map(_is_number, sample)) or all(c.strip().lower() in _MISSING for c in sample)

    def numbers(self, column: int, *, may_be_missing: bool = False) -> Floats:
        """Return a column's values. An empty cell, NA and the like are NaN, if they are allowed."""
        cells = self.cells[column]
        with suppress(ValueError):  # most tables are plain, and this is ten times as fast
            values = np.array(cells, dtype=float)
            if np.isfinite(values).all() and "_" not in "".join(cells):
                return values
        return np.array([self._number(column, row, may_be_missing) for row in range(len(cells))])

    def _number(self, column: int, row: int, may_be_missing: bool) -> float:
        cell = self.cells[column][row].strip()
        if may_be_missing and cell.lower() in _MISSING:
            return np.nan
        is_ambiguous = self.delimiter == "," and _THOUSANDS.fullmatch(cell)
        if not is_ambiguous and _is_number(cell):
            value = float(cell.replace(",", ".").lower().replace("d", "e"))
            if np.isfinite(value):
                return value
        name = quoted(self.names[column]) if self.names else column + 1
        raise InputError(
            f"{self.path}, line {self.lines[row]}: {quoted(cell)} in column {name} is not a plain "
            "number; write it with no unit or thousands separator, or start the line with #"
        )


def read_columns(path: Path, what: str, is_header: Callable[[Sequence[str]], bool]) -> Columns:
    """Read the table under the first line whose names `is_header` accepts, or else the whole file.

    Titles, comments, empty rows, a row of units, totals and repeats of the header are passed over.
    `what` names the file in errors.
    """
    lines = read_text(path, what, MAX_BYTES).replace("−", "-").split("\n")
    try:
        start, delimiter, header = _find_start(path, what, lines, is_header)
        names = list(map(_without_unit, header))
        while names and not names[-1]:
            names.pop()
        rows = _rows(lines, start + bool(header), delimiter, header)
        cells, numbers = _in_columns(path, rows, len(names))
    except csv.Error as error:
        raise InputError(f"{path}: {error}; save it as plain CSV") from None
    if not numbers:
        raise InputError(f"the {what} {path} has no rows of numbers: give it some")
    has_title = any(COMMENT.sub("", line).strip() for line in lines[:start])
    return Columns(path, names, cells, numbers, delimiter, has_title)


def _find_start(
    path: Path, what: str, lines: list[str], is_header: Callable[[Sequence[str]], bool]
) -> tuple[int, str, list[str]]:
    """Return the line of the header or of the first row, the delimiter, and the header's cells."""
    head = lines[:_MOST_TITLE_LINES]
    # NumPy writes its header as a comment, but a comment may also just speak of the columns.
    for marks in ("", "#% "):
        for index, line in sorted(enumerate(head), reverse=bool(marks)):
            for delimiter in _DELIMITERS if marks or not line.lstrip().startswith("#") else ():
                cells = _split(line.lstrip(marks), delimiter)
                if delimiter == " ":  # a unit in brackets is no column of its own
                    cells = [cell for cell in cells if not cell.startswith(("[", "("))]
                if is_header(list(map(_without_unit, cells))) and _fits(
                    head[index + 1 :], delimiter, cells
                ):
                    return index, delimiter, cells
    for index, line in enumerate(head):
        for delimiter in _DELIMITERS:
            cells = [cell for cell in _split(line, delimiter) if cell.strip()]
            if len(cells) > 1 and all(map(_is_number, cells)):
                return index, delimiter, []
    if any(re.search(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}", line) for line in head):
        raise InputError(f"the {what} {path} has dates: write them as the time since the start")
    raise InputError(
        f"the {what} {path} has no header that names the needed columns, and no rows of numbers: "
        "check the file"
    )


def _fits(lines: list[str], delimiter: str, header: list[str]) -> bool:
    """Say whether rows like this line follow it. A title such as "k at x, y" is no header."""
    rows = [_split(line, delimiter) for line in lines if COMMENT.sub("", line).strip(' \t,;|"')]
    numeric = [i for i, row in enumerate(rows) if any(map(_is_number, row))]
    if not numeric:
        return not rows
    width = sum(bool(cell.strip()) for cell in header)
    is_close = numeric[0] == 0 or (numeric[0] == 1 and not _repeats_a_name(rows[0], header))
    return is_close and max(len(rows[i]) for i in numeric) >= min(width, 2)


def _repeats_a_name(row: list[str], header: list[str]) -> bool:
    return not {_without_unit(c).lower() for c in row if c.strip()}.isdisjoint(
        _without_unit(c).lower() for c in header
    )


def _rows(
    lines: list[str], start: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row of data after the number of its line."""
    is_first = True
    for number, line in enumerate(lines[start:], start + 1):
        cells = _split(line, delimiter)
        if not "".join(cells).strip() or cells == header or _FOOTER.fullmatch(cells[0]):
            continue
        are_units = is_first and not any(map(_is_number, cells))
        is_first = False
        if not are_units:
            yield number, cells


def _in_columns(
    path: Path, rows: Iterator[tuple[int, list[str]]], width: int
) -> tuple[list[list[str]], list[int]]:
    """Return the cells column by column, and the rows' lines. Refuse a row of the wrong width."""
    cells: list[str] = []
    numbers = []
    for number, row in rows:
        width = width or sum(bool(cell.strip()) for cell in row)
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise InputError(
                f"{path}, line {number}: {len(row)} values, but the table has {width} columns; "
                "give every row one for each, and put text with blanks or commas in quotes"
            )
        cells += row[:width]
        numbers.append(number)
    return [cells[i::width] for i in range(width)], numbers


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        line = _without_comment(line, delimiter) if "#" in line else line
        return line.split(None if delimiter == " " else delimiter)
    if COMMENT.match(line.lstrip(' "')):
        return []
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _without_comment(line: str, delimiter: str) -> str:
    """Remove a comment, which starts the line or follows a blank in its last cell.

    So a name such as "Well #3" may stand in an earlier cell.
    """
    if COMMENT.match(line.lstrip()):
        return ""
    return re.sub(r"\s#\s.*" if delimiter == " " else rf"\s#(\s.*|[^{delimiter}]*)$", "", line)


def _without_unit(name: str) -> str:
    return _UNIT.sub("", name.strip())


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.strip().replace(",", ".")))
