"""Splits the lines under a table's header into rows of cells, and notes those that are no data."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.cells import DATE, is_datum
from qmc_dolfinx.core.tables.layout import BLANKS, Layout, is_comment, split, without_comment

_COMMENTED = "a # at the start"
_NAMED_AS_SUMMARY = "the name of a summary"
# Rows that are left out for these reasons may be data, so the user is warned.
MAYBE_DATA = frozenset({_COMMENTED, _NAMED_AS_SUMMARY})
_UNITS = "units"
_TOTAL = re.compile(r"\s*(totals?|sum):?\s*", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*(mean|average|min|max|median):?\s*", re.IGNORECASE)
_STARTS_OF_NUMBERS = frozenset("0123456789")


class Rows(NamedTuple):
    columns: list[list[str]]
    lines: list[int]  # on which each row starts
    left_out: dict[str, list[int]]  # the other lines that hold anything, by what they hold
    units: list[str]  # the cells of the row of units, if there is one


def rows_of(path: Path, lines: list[str], layout: Layout, *, may_be_short: bool) -> Rows:
    """Return the rows, or refuse one of the wrong width. Those that `may_be_short` are padded."""
    width = len(layout.headings)
    cells: list[str] = []
    numbers: list[int] = []
    units: list[str] = []
    left_out: dict[str, list[int]] = defaultdict(list)
    for number, row, is_commented in _records(path, lines, layout):
        # Nearly all rows are whole and start with a number, and a million must be read quickly.
        is_plain = len(row) == width > 0 and row[0][:1] in _STARTS_OF_NUMBERS and bool(numbers)
        if is_commented or not is_plain:
            is_among_names = not (cells and is_datum(cells[0]))
            if why := _why_no_data(
                row,
                layout,
                is_first=not numbers,
                is_commented=is_commented,
                is_among_names=is_among_names,
            ):
                left_out[why].append(number)
                if why == _UNITS and not units:
                    units = row
                continue
            width = width or max(i for i, cell in enumerate(row, 1) if cell.strip())
            row = _fitted(row, width, layout.delimiter, may_be_short and bool(layout.headings))
            if len(row) != width:
                raise InputError(
                    f"{path}, line {number}: {len(row)} values, but the table has {width} columns; "
                    "give every row one for each, and put text with blanks or commas in quotes"
                )
        cells += row
        numbers.append(number)
    left_out.pop("nothing", None)
    if count := _summaries_at_end(cells[:: width or 1]):
        left_out[_NAMED_AS_SUMMARY] = numbers[-count:]
        del numbers[-count:], cells[-count * width :]
    return Rows([cells[i::width] for i in range(width)], numbers, dict(left_out), units)


def _summaries_at_end(names: list[str]) -> int:
    """Return how many last rows are named as summaries of the others, if there are others."""
    return next((i for i, name in enumerate(reversed(names)) if not _SUMMARY.fullmatch(name)), 0)


def _records(path: Path, lines: list[str], layout: Layout) -> Iterator[tuple[int, list[str], bool]]:
    """Yield each record's first line, its cells, and whether it is a comment.

    A record is one line, unless a quoted cell holds a line break.
    """
    delimiter = layout.delimiter
    numbered = enumerate(lines[layout.start :], layout.start + 1)
    for number, line in numbered:
        if '"' in line and delimiter != BLANKS and not is_comment(line.replace('"', "'")):
            yield number, _quoted_record(path, number, line, numbered, layout), False
        elif "#" in line or '"' in line:
            is_commented = is_comment(line)
            yield (
                number,
                split(line.lstrip(' "#') if is_commented else line, delimiter),
                is_commented,
            )
        else:
            yield number, line.split(None if delimiter == BLANKS else delimiter), False


def _quoted_record(
    path: Path, number: int, line: str, rest: Iterator[tuple[int, str]], layout: Layout
) -> list[str]:
    def lines() -> Iterator[str]:
        yield line + "\n"
        for _, more in rest:
            # Otherwise one stray quote would swallow the rows after it.
            if more.count(layout.delimiter) >= max(len(layout.headings) - 1, 1) and '"' not in more:
                break
            yield more + "\n"
        raise InputError(f'{path}, line {number}: a quote is never closed; add the missing "')

    cells = next(csv.reader(lines(), delimiter=layout.delimiter, skipinitialspace=True))
    return without_comment(cells) if "#" in line.rpartition('"')[2] else cells


def _why_no_data(
    row: list[str], layout: Layout, *, is_first: bool, is_commented: bool, is_among_names: bool
) -> str:
    """Return what a row holds instead of data, or nothing if it is a row of data."""
    filled = [cell for cell in row if cell.strip()]
    has_data = any(map(is_datum, filled))
    if is_commented:
        is_whole = (
            len(row) == len(layout.headings) if layout.headings else all(map(is_datum, filled))
        )
        return _COMMENTED if has_data and is_whole else "nothing"
    if not filled or (not has_data and is_comment(row[0])):
        return "nothing"
    # Among rows with names, a whole row named Mean may be a scenario. `rows_of` decides that.
    is_named = len(filled) >= len(layout.headings) > 0 and is_among_names
    if _TOTAL.fullmatch(row[0]) or (_SUMMARY.fullmatch(row[0]) and not is_named):
        return "totals"
    if has_data:
        return ""
    if [" ".join(cell.split()) for cell in row[: len(layout.headings)]] == layout.headings != []:
        return "the header again"
    if is_first and layout.headings and not any(_is_nearly_a_number(cell) for cell in filled):
        return _UNITS
    is_note = len(filled) == 1 < len(layout.headings) and not _is_nearly_a_number(filled[0])
    return "a note" if is_note else ""


def _is_nearly_a_number(cell: str) -> bool:
    """Say whether a cell is a mistyped number or a spreadsheet's error, and not a unit or word."""
    return bool(re.fullmatch(r"\s*(#.*|\S*\d[.,]\d\S*|\S?[.,]\d+)\s*", cell))


def _fitted(row: list[str], width: int, delimiter: str, may_be_short: bool) -> list[str]:
    """Return the row with the right number of cells, if it has them in all but form."""
    if delimiter == BLANKS and len(row) > width:  # a date and its time of day are one cell
        for i in range(len(row) - 1):
            if DATE.fullmatch(joined := " ".join(row[i : i + 2])):
                return [*row[:i], joined, *row[i + 2 :]]
    if len(row) < width and may_be_short:
        return row + [""] * (width - len(row))
    return row if "".join(row[width:]).strip() else row[:width]
