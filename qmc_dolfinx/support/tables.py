"""Tables of numbers as people, scripts and spreadsheets save them."""

import csv
import re
from pathlib import Path

import numpy as np

from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.support.files import check_readable, read_text

MAX_BYTES = 1 << 30
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"#(?!N/[AV]\b|[A-Z/0]+[!?]|#+\s*[,;\t]).*")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


def read_table(path: Path, what: str) -> tuple[Floats, list[int]]:
    """The finite numbers of a .npy or text table, and the line on which each row stands.

    Fields are split by blanks, tabs, commas, semicolons or bars. Comments start with "#".
    Leading lines of words are titles or headers.
    """
    if path.suffix.lower() == ".npy":
        table = _read_npy(path, what)
        lines = list(range(1, len(table) + 1))
    else:
        table, lines = _read_rows(path, what)
    if table.size == 0:
        raise InputError(f"the {what} {path} holds no numbers: give it at least one row")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(
            f"{path}, line {lines[row]}: value {column + 1} is {table[row, column]}; "
            "give a finite number"
        )
    return table, lines


def _read_npy(path: Path, what: str) -> Floats:
    check_readable(path, what, MAX_BYTES)
    try:
        table = np.atleast_2d(np.load(path, allow_pickle=False)).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{path} is not a whole NumPy array of real numbers: {error}") from None
    if table.ndim != 2:
        raise InputError(f"{path} has {table.ndim} axes: save a table with rows and columns")
    return table


def _read_rows(path: Path, what: str) -> tuple[Floats, list[int]]:
    rows: list[Floats] = []
    lines: list[int] = []
    headings: list[list[str]] = []
    for line, text in enumerate(read_text(path, what, MAX_BYTES).split("\n"), start=1):
        try:
            fields = _split(_COMMENT.sub("", text).replace("−", "-").strip(" "))
        except csv.Error as error:
            raise InputError(f"{path}, line {line}: {error}; save it as plain CSV") from None
        numeric = [bool(_NUMBER.fullmatch(field)) for field in fields]
        if not fields:
            continue
        if not rows and "#" not in fields[0] and _is_heading(fields, numeric):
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
    return _in_named_order(np.array(rows), headings), lines


def _in_named_order(table: Floats, headings: list[list[str]]) -> Floats:
    """Columns headed y1, y10, y2, ... are put in the order of their numbers."""
    for names in headings:
        parts = [m for name in names if (m := re.fullmatch(r"(\D+)(\d{1,9})\W*", name.lower()))]
        if len({part[1] for part in parts}) == 1 and len(parts) == table.shape[-1]:
            return table[:, np.argsort([int(part[2]) for part in parts], kind="stable")]
    return table


def _is_heading(fields: list[str], numeric: list[bool]) -> bool:
    """Words, or the column numbers 0, 1, 2, ... that pandas writes; not a row with a typo."""
    if len(fields) > 2 and fields == [str(column) for column in range(len(fields))]:
        return True
    has_words = re.search(r"[^\W\d_eEdD]", "".join(fields)) is not None
    return has_words and not numeric[0] and 2 * sum(numeric) < len(fields)


def _split(text: str) -> list[str]:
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
