"""Reads one sheet of an .xlsx file as lines of text, so that it is treated as any other table."""

import csv
import io
import warnings
from datetime import date, time
from pathlib import Path
from typing import Any

from qmc_dolfinx.support.errors import InputError, quoted

SUFFIXES = (".xlsx", ".xlsm")
OTHER_SUFFIXES = (".xls", ".ods", ".xlsb", ".numbers")
DELIMITER = "\t"


def lines_of_sheet(path: Path, sheet: str | None) -> list[str]:
    """Return a line for each row, with its cells separated by `DELIMITER`."""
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
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            chosen = _chosen(path, book.worksheets, sheet)
            chosen.reset_dimensions()  # some programs declare too small a range
            rows = [list(map(_text_of, row)) for row in chosen.iter_rows(values_only=True)]
    except InputError:
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(
            f"{path} is not a readable .xlsx file ({str(error)[:100]}): save it again, or as CSV"
        ) from None
    width = max(map(len, rows), default=0)
    writer = csv.writer(text, delimiter=DELIMITER, lineterminator="\n")
    writer.writerows([*row, *[""] * (width - len(row))] for row in rows)
    return text.getvalue().split("\n")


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


def _text_of(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    # A cell's line breaks become blanks, so that a line's number is that of its row.
    return "" if value is None else " ".join(str(value).split())
