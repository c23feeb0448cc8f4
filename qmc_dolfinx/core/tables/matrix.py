"""Reads a table that is one matrix of numbers, such as samples or modes."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.files import check_readable
from qmc_dolfinx.core.tables.axes import AXES, INDEX
from qmc_dolfinx.core.tables.cells import is_number
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.numbers import numbers_in
from qmc_dolfinx.core.tables.table import MAX_BYTES, Table

# A heading such as y3, y_3 or y[3], perhaps with a unit
_Y = re.compile(r"y[_ \[(]?(\d{1,9})[\])]?\s*([\[(].*[\])]|\W*)", re.IGNORECASE)
_COUNTERS = f"{INDEX}|(node|vertex|point|sample)[ _]?(id|no\\.?)?"
_UNIT = re.compile(r"\s*([\[(/].*|[*:]+)$")


class Matrix(NamedTuple):
    values: Floats
    lines: list[int]  # on which each row stands
    named: list[str]  # the names that head the first columns
    remarks: list[str]


def read_matrix(
    path: Path, what: str, names: Sequence[str] = (), *, is_by_node: bool = False
) -> Matrix:
    """Return the finite numbers of a .npy file or a table.

    Under a header with some of the `names`, or with y1, y2, …, only those columns are taken. If it
    `is_by_node`, its rows stand for a mesh's nodes in their order.
    """
    if path.suffix.lower() == ".npy":
        values = _read_npy(path, what)
        return Matrix(values, list(range(1, len(values) + 1)), [], [])

    def is_header(headings: Sequence[str]) -> bool:
        is_numbered = len(headings) > 2 and list(headings) == list(map(str, range(len(headings))))
        return is_numbered or any(_wanted(headings, names))

    # With `missing` empty, every number is a value, even one such as −999.
    table = Table(path, what, TableKeys(missing=()), is_header, may_be_short=True)
    named, numbered = _wanted(table.headings, names)
    if named or numbered:
        _check_headings(table, named, numbered, names)
        roles = [*named, *((f"y{j}", i) for j, i in numbered)]
    else:
        _check_titles(table)
        columns = [i for i in range(table.width) if not _counts_rows(table, i)]
        if is_by_node:
            _check_no_places(table, columns)
        roles = [("", i) for i in _in_named_order(table, columns)]
    taken = [numbers_in(table, table.take(i, role)) for role, i in roles]
    return Matrix(np.column_stack(taken), table.lines, list(dict(named)), [table.remark()])


def _wanted(
    headings: Sequence[str], names: Sequence[str]
) -> tuple[list[tuple[str, int]], list[tuple[int, int]]]:
    """Return the columns of the names, and those of y1, y2, … after their numbers."""
    bare = [_UNIT.sub("", heading).casefold() for heading in headings]
    named = [(name, i) for name in names for i, own in enumerate(bare) if own == name.casefold()]
    others = {i: own for i, own in enumerate(headings) if i not in dict(named).values()}
    numbered = sorted((int(m[1]), i) for i, own in others.items() if (m := _Y.fullmatch(own)))
    return named, numbered if named or (numbered and numbered[0][0] <= 1) else []


def _check_headings(
    table: Table,
    named: list[tuple[str, int]],
    numbered: list[tuple[int, int]],
    names: Sequence[str],
) -> None:
    if len(dict(numbered)) < len(numbered) or len(dict(named)) < len(named):
        raise InputError(f"{table.path}: two columns have the same heading; rename one")
    for (before, _), (after, _) in pairwise(numbered):
        if after != before + 1:
            table.note(f"y{after} is taken as the one after y{before}", is_doubt=True)
    missing = [name.casefold() for name in names if name not in dict(named)]
    taken = {i for _, i in (*named, *numbered)}
    for i in set(range(table.width)) - taken if named else ():
        name = _UNIT.sub("", table.headings[i]).casefold()
        contained = [word for word in re.split(r"[\s_]+", name) if word in missing]
        if close := contained or get_close_matches(name, missing, n=1, cutoff=0.75):
            raise InputError(
                f"{table.path}: unknown column {table.label(i)}; did you mean {close[0]!r}?"
            )


def _check_titles(table: Table) -> None:
    """Refuse a first row with a typing error, which would pass for a title."""
    for number, line in table.titles.items():
        cells = re.split(r"[\s,;|]+", line.strip())
        if is_number(cells[0]) or 2 * sum(map(is_number, cells)) >= len(cells):
            raise InputError(
                f"{table.path}, line {number}: {quoted(line.strip())} is neither a title nor a row "
                "of numbers; correct it, or start the line with # to make it a comment"
            )


def _counts_rows(table: Table, column: int) -> bool:
    """Say whether a column is headed as a counter, and counts the rows from 0 or from 1."""
    if not table.names or table.width == 1 or column not in table.matching(_COUNTERS):
        return False
    cells = [cell.strip() for cell in table.cells[column]]
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _check_no_places(table: Table, columns: list[int]) -> None:
    """Refuse columns that say where each row belongs, since only the rows' order does."""
    axes = [i for pattern in AXES.values() for i in table.matching(pattern)]
    counters = [
        i for i in table.matching(_COUNTERS) if i in columns and table.names and table.names[i]
    ]
    if places := counters or (axes if 1 < len(axes) < len(columns) else []):
        raise InputError(
            f"{table.path} has the column {table.label(places[0])}, but its rows are taken in the "
            "order of the mesh's nodes. Sort them so and remove that, or store the modes in a .vtu "
            "file with their mesh"
        )


def _in_named_order(table: Table, columns: list[int]) -> list[int]:
    """Return the columns, with those headed psi1, psi10, psi2, … in the order of those numbers."""
    names = {i: table.names[i].lower() for i in columns if table.names}
    parts = {i: m for i, name in names.items() if (m := re.fullmatch(r"(\D+)(\d{1,9})\W*", name))}
    if len({part[1] for part in parts.values()}) == 1 and len(parts) == len(columns):
        return sorted(columns, key=lambda i: int(parts[i][2]))
    return columns


def _read_npy(path: Path, what: str) -> Floats:
    check_readable(path, what, MAX_BYTES)
    try:
        table = np.atleast_2d(np.load(path, allow_pickle=False)).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{path} is not a whole NumPy array of real numbers: {error}") from None
    if table.ndim != 2:
        raise InputError(f"{path} has {table.ndim} axes: save a table with rows and columns")
    if table.size == 0:
        raise InputError(f"the {what} {path} holds no numbers: give it at least one row")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(
            f"{path}, row {row + 1}: value {column + 1} is {table[row, column]}; "
            "give a finite number"
        )
    return table
