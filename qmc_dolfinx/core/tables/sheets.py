"""Reads one sheet of an .xlsx file as lines of text, so that it is treated as any other table."""

import csv
import io
import re
import warnings
from datetime import date, time
from functools import cache
from pathlib import Path
from typing import Any

from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.tables.cells import NOT_DETECTED, is_datum

SUFFIXES = (".xlsx", ".xlsm")
OTHER_SUFFIXES = (".xls", ".ods", ".xlsb", ".numbers")
DELIMITER = "\t"


def lines_of_sheet(path: Path, sheet: str | None) -> tuple[list[str], set[int]]:
    """Return a line for each row, with `DELIMITER` between its cells, and the hidden ones."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"reading {path} needs openpyxl: pip install openpyxl, or install this package with "
            "its extra [xlsx]"
        ) from None
    text = io.StringIO()
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(stream, data_only=True)
            chosen = _chosen(path, book.worksheets, sheet)
            rows = _as_shown(chosen)
            hidden = {number for number, row in chosen.row_dimensions.items() if row.hidden}
    except InputError:
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(
            f"{path} is not a readable .xlsx file ({str(error)[:100]}): save it again, or as CSV"
        ) from None
    width = max(map(len, rows), default=0)
    writer = csv.writer(text, delimiter=DELIMITER, lineterminator="\n")
    writer.writerows([*row, *[""] * (width - len(row))] for row in rows)
    return text.getvalue().split("\n"), hidden


def _chosen(path: Path, sheets: list[Any], name: str | None) -> Any:
    if name is None:
        found = [each for each in sheets if any(map(any, each.iter_rows(values_only=True)))]
    else:
        found = [each for each in sheets if each.title.strip().lower() == name.strip().lower()]
    if len(found) == 1 or (name is None and not found):
        return (found or sheets)[0]
    listing = ", ".join(quoted(each.title) for each in sheets[:20])
    wanted = "several sheets" if name is None else f"no sheet {quoted(name)}"
    raise InputError(
        f"{path} has {wanted}: it has {listing}. Name one beside the file, as in "
        f'sheet = "{sheets[0].title}", or save that one alone'
    )


def _as_shown(sheet: Any) -> list[list[str]]:
    """Return the cells' texts. A cell that is merged over several rows stands in each of them."""
    rows = [list(map(_text_of, row)) for row in sheet.iter_rows()]
    for merged in sheet.merged_cells.ranges:
        column = merged.min_col - 1
        first = rows[merged.min_row - 1]
        if any(map(is_datum, first)):  # and so is no header
            for row in rows[merged.min_row : merged.max_row]:
                row[column] = first[column]
    return rows


def _text_of(cell: Any) -> str:
    value = cell.value
    if isinstance(value, date | time):
        return value.isoformat()
    # Laboratories keep a non-detect as a number, and let its format show the sign.
    if isinstance(value, int | float) and (sign := _sign_in(cell.number_format)):
        return f"{sign}{value}"
    # A cell's line breaks become blanks, so that a line's number is that of its row.
    return "" if value is None else " ".join(str(value).split())


@cache
def _sign_in(number_format: str) -> str:
    """Return < or > if a format writes that, or a word for a non-detect, beside its number."""
    words = re.sub(r'\[.*?\]|General|[0#?.,"\\()]', "", number_format.partition(";")[0]).strip()
    if words[:1] in ("<", ">"):
        return words[0]
    return "<" if re.fullmatch(NOT_DETECTED, words, re.IGNORECASE) else ""
