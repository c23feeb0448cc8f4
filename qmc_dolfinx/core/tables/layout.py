"""Finds how a table is laid out: its delimiter, its header, and where its rows start."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from qmc_dolfinx.core.tables.cells import COMMENT, is_datum, is_number

type IsHeader = Callable[[Sequence[str]], bool]

BLANKS = " "  # as a delimiter, it stands for any run of blanks and tabs
DELIMITERS = (";", "|", ",", "\t", BLANKS)
# A table is looked for in so many lines that are not comments.
_MOST_TITLE_LINES = 200
_MOST_ROWS_OF_UNITS = 2  # between a header and its data
_UNIT = re.compile(r"\s*([\[(].*[\])]|\s/\s*\w+|[*:]+)$")


class Layout(NamedTuple):
    delimiter: str
    headings: list[str]  # none if the table has no header
    titles: int  # the lines before the header, or before the rows if there is none
    start: int  # the index of the line after the header


def layout_of(lines: list[str], delimiters: Sequence[str], is_header: IsHeader) -> Layout | None:
    """Return the layout under the first header that `is_header` accepts, or else that of the first
    rows of data, or None if there are none.
    """
    head = []
    room = _MOST_TITLE_LINES
    for line in lines:
        head.append(line)
        if not (room := room - (not is_comment(line))):
            break
    return _of_gslib(lines) or _by_header(head, delimiters, is_header) or _by_rows(head, delimiters)


def is_comment(line: str) -> bool:
    return bool(COMMENT.match(line.lstrip(' "\t')))


def without_unit(heading: str) -> str:
    return _UNIT.sub("", " ".join(heading.split()))


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one whole line."""
    if delimiter == BLANKS:
        line = re.sub(r"\s#(\s.*|\D*)$", "", line).strip().replace("\t", " ")
        if '"' not in line:
            return line.split()
    return without_comment(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))


def without_comment(cells: list[str]) -> list[str]:
    """Remove a comment that follows a number, or a blank and a # that stand alone.

    So a name such as "Well #3" stays whole.
    """
    for i, cell in enumerate(cells):
        before, mark, after = cell.partition("#")
        is_last_word = i == len(cells) - 1 and not after[:1].isdigit()
        is_apart = before[-1:].isspace() and (after[:1].isspace() or is_last_word)
        if mark and (is_apart or is_number(before)):
            return [*cells[:i], before]
    return cells


def _of_gslib(lines: list[str]) -> Layout | None:
    """GSLIB's (Geo-EAS) layout is a title, the number of columns, and a line for each name."""
    if len(lines) < 4 or not (first := re.fullmatch(r"\s*(\d{1,4})(\s.*)?", lines[1])):
        return None
    start = 2 + int(first[1])
    names = [line.strip() for line in lines[2:start]]
    row = "".join(lines[start : start + 1]).split()
    are_names = all(name and not is_number(name.split()[0]) for name in names)
    if names and are_names and len(row) == len(names) and all(map(is_number, row)):
        return Layout(BLANKS, names, 0, start)
    return None


def _by_header(head: list[str], delimiters: Sequence[str], is_header: IsHeader) -> Layout | None:
    candidates = _headers(head, delimiters, is_header)
    first = next(candidates, None)
    # Blanks split a title such as "Time zone: UTC" too, which may stand just above the header.
    for later in candidates if first and first.delimiter == BLANKS else ():
        is_near = first and 0 < later.start - first.start <= _MOST_ROWS_OF_UNITS
        if is_near and later.delimiter != BLANKS:
            return later
        if not is_near:
            break
    return first


def _headers(head: list[str], delimiters: Sequence[str], is_header: IsHeader) -> Iterator[Layout]:
    # NumPy writes its header as a comment, but a comment may also just speak of the columns.
    for marks in ("", "#% "):
        for index, line in sorted(enumerate(head), reverse=bool(marks)):
            for delimiter in delimiters if marks or not line.lstrip().startswith("#") else ():
                cells = _headings(line.lstrip(marks), delimiter)
                if is_header(cells) and _fits(head[index + 1 :], delimiter, cells):
                    yield Layout(delimiter, cells, index, index + 1)


def _headings(line: str, delimiter: str) -> list[str]:
    cells = split(line, delimiter)
    if delimiter == BLANKS:  # a unit in brackets is no column of its own
        cells = re.sub(r"\0([\[(])", r" \1", "\0".join(cells)).split("\0")
    while cells and not cells[-1].strip():
        cells.pop()
    return [" ".join(cell.split()) for cell in cells]


def _fits(lines: list[str], delimiter: str, header: list[str]) -> bool:
    """Say whether rows like this line follow it. A title such as "k at x, y" is no header."""
    rows = [split(line, delimiter) for line in lines if _has_cells(line)]
    of_data = [i for i, row in enumerate(rows) if any(map(is_datum, row))]
    if not of_data:
        return not rows
    names = {without_unit(cell).lower() for cell in header} - {""}
    # Loggers put units under their header, and under those how each column was averaged.
    between = rows[: of_data[0]]
    is_repeated = not names.isdisjoint(without_unit(c).lower() for row in between for c in row)
    is_as_wide = len(between) == _MOST_ROWS_OF_UNITS and all(
        len(row) == len(header) for row in between
    )
    is_close = not is_repeated and (len(between) < 2 or is_as_wide)
    return is_close and max(len(rows[i]) for i in of_data) >= min(len(names), 2)


def _has_cells(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not is_comment(line)


def _by_rows(head: list[str], delimiters: Sequence[str]) -> Layout | None:
    """Find the first row of data. The words above it are its header if they are as many."""
    indices = [index for index, line in enumerate(head) if _has_cells(line)]
    for place, index in enumerate(indices):
        # The right delimiter makes most of a row into data.
        delimiter = max(delimiters, key=lambda each: _likeness(head[index], each))
        share = _likeness(head[index], delimiter)[1]
        width = len(_headings(head[index], delimiter))
        above = [
            i for i in indices[max(place - 2, 0) : place] if _is_as_wide(head[i], delimiter, width)
        ]
        is_followed = all(len(split(head[i], delimiter)) >= width for i in indices[place + 1 :][:1])
        if share > 0.5 or (share and above and is_followed):
            if not above:
                return Layout(delimiter, [], index, index)
            # Of two such lines, the second is a row of units.
            return Layout(delimiter, _headings(head[above[0]], delimiter), above[0], above[0] + 1)
    return None


def _likeness(line: str, delimiter: str) -> tuple[bool, float]:
    """Say whether a delimiter splits a line into several cells, and what share of them are data."""
    cells = [cell for cell in split(line, delimiter) if cell.strip()]
    share = sum(map(is_datum, cells)) / max(len(cells), 1)
    is_one_date = len(cells) > 1 and delimiter == BLANKS and is_datum(line) and not is_number(line)
    return len(cells) > 1 and share > 0 and not is_one_date, share


def _is_as_wide(line: str, delimiter: str, width: int) -> bool:
    cells = _headings(line, delimiter)
    return len(cells) == width and not any(map(is_datum, cells))
