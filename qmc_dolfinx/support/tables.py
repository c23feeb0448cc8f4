"""Reads a matrix of numbers, such as samples or modes, as people and spreadsheets save it.

Nothing about the layout is assumed, since a misread table gives a wrong answer without a word.
columns.py reads the other kind of table, whose columns may hold text.
"""

import csv
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.support.files import check_readable, read_text

MAX_BYTES = 1 << 30
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
COMMENT = re.compile(r"#(?!N/[AV]\b|[A-Z/0]+[!?]|#+\s*[,;\t]).*")
# A heading such as y3, y_3 or y[3], perhaps with a unit.
_Y = re.compile(r"y[_ \[(]?(\d{1,9})[\])]?\s*([\[(].*[\])]|\W*)", re.IGNORECASE)
_UNIT = re.compile(r"\s*([\[(/].*|[*:]+)$")
# A cell that starts like a number, so that its row is data and not a row of units.
_NOT_A_UNIT = re.compile(r"#|(?!1/)[+-]?[.,]?\d|.*\d[.,]\d|[+-]?(nan|inf)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


class Numbers(NamedTuple):
    values: Floats
    lines: list[int]  # on which each row stands
    named: list[str]  # the names that head the first columns


def read_table(path: Path, what: str, names: Sequence[str] = ()) -> Numbers:
    """Return the finite numbers of a .npy file or a text table.

    Fields are split by blanks, tabs, commas, semicolons or bars, and comments start with "#".
    Leading lines of words are titles or headers. Under a header with some of the `names`, or with
    y1, y2, …, the other columns and a row of units are passed over.
    """
    if path.suffix.lower() == ".npy":
        table = _read_npy(path, what)
        lines = list(range(1, len(table) + 1))
        named: list[str] = []
    else:
        table, lines, named = _read_rows(path, what, names)
    if table.size == 0:
        raise InputError(f"the {what} {path} holds no numbers: give it at least one row")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(
            f"{path}, line {lines[row]}: value {column + 1} is {table[row, column]}; "
            "give a finite number"
        )
    return Numbers(table, lines, named)


def _read_npy(path: Path, what: str) -> Floats:
    check_readable(path, what, MAX_BYTES)
    try:
        table = np.atleast_2d(np.load(path, allow_pickle=False)).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{path} is not a whole NumPy array of real numbers: {error}") from None
    if table.ndim != 2:
        raise InputError(f"{path} has {table.ndim} axes: save a table with rows and columns")
    return table


class _Header:
    """A line that names columns, by the wanted names or as y1, y2, …. Only those are then read."""

    def __init__(
        self, columns: list[int], width: int, delimiter: str | None, named: list[str]
    ) -> None:
        self._columns = columns
        self._width = width
        self._delimiter = delimiter
        self.named = named
        self._has_units = False

    @classmethod
    def of(
        cls, text: str, fields: list[str], place: str, wanted: Sequence[str]
    ) -> "_Header | None":
        """Return the header that this line is, or None. `place` names the line in errors."""
        delimiter = next((mark for mark in ";|\t," if mark in text), None)
        if delimiter == "\t" and "," in text:
            delimiter = ","
        names = _cells(text, delimiter) if delimiter else fields
        if not delimiter:  # a unit in brackets is no column of its own
            names = [name for name in names if name[0] not in "[("]
        bare = [_UNIT.sub("", name).casefold() for name in names]
        named = [
            (name, i) for name in wanted for i, own in enumerate(bare) if own == name.casefold()
        ]
        others = {i: name for i, name in enumerate(names) if i not in dict(named).values()}
        found = sorted((int(m[1]), i) for i, name in others.items() if (m := _Y.fullmatch(name)))
        if not named and (not found or found[0][0] > 1):
            return None
        if len(dict(found)) < len(found) or len(dict(named)) < len(named):
            raise InputError(f"{place}: two columns have the same heading; rename one")
        missing = [name.casefold() for name in wanted if name not in dict(named)]
        for i in others.keys() - dict(found).values() if named else ():
            if close := get_close_matches(bare[i], missing, n=1, cutoff=0.75):
                raise InputError(
                    f"{place}: unknown column {quoted(names[i])}; did you mean {close[0]!r}?"
                )
        return cls([i for _, i in (*named, *found)], len(names), delimiter, list(dict(named)))

    def pick(self, text: str, place: str, *, may_be_units: bool) -> list[str]:
        """Return a row's cells in the wanted columns, or none for an empty row or a row of
        units.
        """
        if not COMMENT.sub("", text.strip('"')).strip(' \t,;|"'):
            return []
        if self._delimiter and (self._delimiter in text or self._width == 1):
            cells = _cells(text, self._delimiter)
            if len(cells) > self._width or self._columns[-1] == len(cells) - 1:
                cells = (
                    _cells(COMMENT.sub("", text), self._delimiter) if "#" in cells[-1] else cells
                )
            is_whole = max(self._columns) < len(cells) and not any(cells[self._width :])
        else:
            cells = _split(COMMENT.sub("", text).strip(" "))
            is_whole = len(cells) == self._width
        own = [cells[i] for i in self._columns] if is_whole else cells
        if may_be_units and not self._has_units and not any(map(_NOT_A_UNIT.match, own)):
            self._has_units = True
            return []
        if not is_whole:
            raise InputError(
                f"{place}: {len(cells)} values, but the header has {self._width} columns; give "
                "every row one for each, and put text with blanks or commas in quotes"
            )
        return [cell.replace(",", ".") for cell in own]


def _cells(text: str, delimiter: str) -> list[str]:
    return [c.strip() for c in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]


def _read_rows(path: Path, what: str, names: Sequence[str]) -> Numbers:
    """Read a text table line by line, and name the line of any mistake."""
    rows: list[Floats] = []
    lines: list[int] = []
    headings: list[list[str]] = []
    header: _Header | None = None
    for line, text in enumerate(read_text(path, what, MAX_BYTES).split("\n"), start=1):
        try:
            text = text.replace("−", "-").strip(" ")
            if header:
                fields = header.pick(text, f"{path}, line {line}", may_be_units=not rows)
            else:
                fields = _split(text := COMMENT.sub("", text).strip(" "))
                if not rows and (header := _Header.of(text, fields, f"{path}, line {line}", names)):
                    headings = []
                    continue
        except csv.Error as error:
            raise InputError(f"{path}, line {line}: {error}; save it as plain CSV") from None
        numeric = [bool(NUMBER.fullmatch(field)) for field in fields]
        if not fields:
            continue
        if not rows and not header and "#" not in fields[0] and _is_heading(fields, numeric):
            headings.append(fields)
            continue
        if not all(numeric):
            column = numeric.index(False)
            raise InputError(
                f"{path}, line {line}: value {column + 1}, {quoted(fields[column])}, is not a "
                "number; correct it, or start the line with # to make it a comment"
            )
        if rows and len(fields) != len(rows[0]):
            raise InputError(
                f"{path}, line {line}: {len(fields)} values, but line {lines[0]} has "
                f"{len(rows[0])}; give every row the same number"
            )
        rows.append(np.array([float(field.lower().replace("d", "e")) for field in fields]))
        lines.append(line)
    return Numbers(_in_named_order(np.array(rows), headings), lines, header.named if header else [])


def _in_named_order(table: Floats, headings: list[list[str]]) -> Floats:
    """Return the table with columns headed psi1, psi10, psi2, … in the order of those numbers."""
    for names in headings:
        parts = [m for name in names if (m := re.fullmatch(r"(\D+)(\d{1,9})\W*", name.lower()))]
        if len({part[1] for part in parts}) == 1 and len(parts) == table.shape[-1]:
            return table[:, np.argsort([int(part[2]) for part in parts], kind="stable")]
    return table


def _is_heading(fields: list[str], numeric: list[bool]) -> bool:
    """Say whether a line is words or pandas's column numbers, and not a row with a typo."""
    if len(fields) > 2 and fields == [str(column) for column in range(len(fields))]:
        return True
    has_words = re.search(r"[^\W\d_eEdD]", "".join(fields)) is not None
    return has_words and not numeric[0] and 2 * sum(numeric) < len(fields)


def _split(text: str) -> list[str]:
    """Return a line's fields, with decimal commas turned into points."""
    delimiter = next((mark for mark in ";|" if mark in text), None)
    if delimiter is None:
        words = text.replace('"', "").split()
        only_blanks = "," not in text or (
            len(words) > 1 and all(_DECIMAL_COMMA.fullmatch(word) for word in words)
        )
        if only_blanks:
            return [word.replace(",", ".") for word in words]
    fields = next(csv.reader([text], delimiter=delimiter or ",", skipinitialspace=True))
    fields = [field.strip().replace(",", ".") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def as_cell(text: str) -> str:
    """Return text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
