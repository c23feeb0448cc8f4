"""Reads a table of times and values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

import numpy as np

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.axes import INDEX, KIND, STATION
from qmc_dolfinx.core.tables.calendar import SECONDS_IN, Calendar, Times
from qmc_dolfinx.core.tables.dates import TIME_HEADINGS, times_in, times_in_column
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.layout import without_unit
from qmc_dolfinx.core.tables.limits import REJECTED, rejected_in
from qmc_dolfinx.core.tables.numbers import numbers_in
from qmc_dolfinx.core.tables.table import Table, count_named

ROLES = ("time", "zone", "value", "name", "qualifier")
_END = r"(end|stop|until|to)([ _]?(date|time|day))?|(date|time)[ _]?(end|to)"
_INDEX = f"{INDEX}|step"


@dataclass(frozen=True, eq=False)
class TimeTable:
    """Values that are linear in time between the rows. A time that is repeated makes a jump.

    If it `is_stepwise`, the last value holds for ever.
    """

    path: Path
    read: Times  # as they stand in the file
    times: Floats  # t, once the table has been `dated`
    values: Floats
    is_stepwise: bool
    remarks: list[str]

    @cached_property
    def symbol(self) -> str:
        """Its name in expressions, which differs if its contents do."""
        return f"series_{fingerprint(self.times, self.values)}"

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.values)

    def dated(self, calendar: Calendar) -> "TimeTable":
        return replace(self, times=calendar.times_of(self.read, f"{self.path} has dates"))


def read_time_table(
    path: Path, keys: TableKeys, column: str | None, *, is_stepwise: bool
) -> TimeTable:
    """Read the times and one column of values, and refuse times that are out of order."""

    def is_header(headings: Sequence[str]) -> bool:
        names = [each.casefold() for each in (*headings, *map(without_unit, headings))]
        has_column = column is not None and column.casefold() in names
        return len(headings) > 1 and bool(has_column or count_named(headings, TIME_HEADINGS))

    table = Table(path, "table of times", keys, is_header)
    remarks = []
    if (times := times_in(table)) is None:
        # With only two columns, the order says as much as a heading would.
        is_pair = table.width == 2 and table.names and 0 not in table.matching(_INDEX)
        if (table.names and not is_pair) or 0 not in table.free():
            raise table.lacking("time")
        times = times_in_column(table, table.take(0, "time"))
        if table.names and not times.are_dates:
            remarks.append(
                f"Warning: no heading of {path} says time, so its first column is taken for that. "
                f'To confirm it, add columns = {{ time = "{table.headings[0]}" }}.'
            )
    of_values = _value_column(table, column)
    values = numbers_in(table, of_values, may_be_missing=True)
    _check_one_series(table, times)
    rows = _usable_rows(table, times, values, of_values)
    order = np.repeat(rows, 2) if is_stepwise else rows
    of_times, of_rows = (order[1:], order[:-1]) if is_stepwise else (order, order)
    offsets = times.offsets[of_times] if times.are_dates else times.offsets
    read = replace(times, values=times.values[of_times], offsets=offsets)
    if is_stepwise:
        table.note("each value holds until the next row")
        remarks += _pauses(table, times, rows)
    return TimeTable(
        path, read, read.values, values[of_rows], is_stepwise, [table.remark(), *remarks]
    )


def _pauses(table: Table, starts: Times, rows: np.ndarray) -> Iterator[str]:
    """Warn of a period that a column of ends stops before the next one starts."""
    for column in table.matching(_END)[:1]:
        try:
            ends = times_in_column(table, column)
        except InputError:  # then it holds something else
            return
        # A period that ends on a date may include that day.
        slack = SECONDS_IN["day"] if ends.are_dates else 0.0
        is_pause = ends.values[rows[:-1]] + slack < starts.values[rows[1:]]
        if ends.are_dates == starts.are_dates and is_pause.any():
            yield (
                f"Warning: in {table.path}, line {table.lines[rows[is_pause.argmax()]]}, the "
                f"{table.label(column)} is before the next row's start, but the value holds until "
                "then. Add a row for each pause, with the value 0."
            )


def _check_one_series(table: Table, times: Times) -> None:
    """Refuse the rows of several stations or substances, which would be spliced into one series."""
    columns = table.matching(f"{STATION}|{KIND}")
    # A jump repeats one time. If every time is repeated, a column of words tells series apart.
    if np.unique(times.values, return_counts=True)[1].min() > 1:
        columns += [i for i in table.free() if not table.has_numbers(i)]
    if "name" in table.keys.columns:
        columns = [column for column in [table.column("name")] if column is not None]
    for column in columns:
        cells = [cell.strip().casefold() for cell in table.cells[column]]
        first = next(filter(None, cells), "")
        for row in (row for row, cell in enumerate(cells) if cell not in ("", first)):
            raise table.error(
                row,
                column,
                "differs from the rows above, so the table has several series. Keep the rows of "
                'one; or if they are one series, add columns = { name = "" }',
            )


def _value_column(table: Table, wanted: str | None) -> int:
    if (named := table.column("value")) is not None:
        return named
    others = [i for i in table.free() if table.has_numbers(i)]
    if not others:
        raise InputError(f"{table.path} needs two columns of numbers: the time and the value")
    labels = [table.label(i) for i in others]
    if wanted is None:
        found = [i for i in others if i not in table.matching(_INDEX) or not table.names] or others
    else:
        texts = table.headings, table.names, [str(i + 1) for i in range(table.width)]
        matches = (
            [i for i in others if own[i].casefold() == wanted.casefold()] for own in texts if own
        )
        found = next(filter(None, matches), [])
    if len(found) == 1:
        return table.take(found[0], "value")
    names = [(table.names[i] if table.names else "") or str(i + 1) for i in others]
    example = get_close_matches(wanted, names, 1, cutoff=0)[0] if wanted else names[-1]
    raise InputError(
        f"{table.path} has the values {', '.join(labels[:20])}: name one, as in "
        f'{{ series = "{table.path.name}", column = "{example}" }}'
    )


def _usable_rows(table: Table, times: Times, values: Floats, of_values: int) -> np.ndarray:
    """Return the rows in the order of time, without rejected ones and those declared missing."""
    is_rejected = rejected_in(table)
    table.leave_out(is_rejected, REJECTED)
    is_missing = np.isnan(values) & ~is_rejected
    if is_missing.any() and not table.keys.missing:
        raise InputError(
            f"{table.path}, line {table.lines[is_missing.argmax()]}: the value is missing; give "
            'one, or leave such rows out with missing = [""]'
        )
    if (is_missing | is_rejected).all():
        raise InputError(f"{table.path} has no value in the column {table.label(of_values)}")
    table.leave_out(is_missing, "no value")
    rows = np.flatnonzero(~is_missing & ~is_rejected)
    moments = (times.values - (np.nan_to_num(times.offsets) if times.are_dates else 0.0))[rows]

    def line_of(is_at_fault: np.ndarray, ahead: int = 0) -> str:
        return f"{table.path}, line {table.lines[rows[is_at_fault.argmax() + ahead]]}"

    if np.isnan(moments).any():
        raise InputError(f"{line_of(np.isnan(moments))}: the time is missing; give one")
    if len(rows) > 1 and (np.diff(moments) < 0).all():  # as downloads that start with the newest
        return rows[::-1]
    if (is_back := np.diff(moments) < 0).any():
        time = "date" if times.are_dates else f"time {moments[is_back.argmax() + 1]:g}"
        raise InputError(
            f"{line_of(is_back, 1)}: the {time} is out of order; sort the rows by time"
        )
    own = values[rows]
    is_lost = (moments[2:] == moments[:-2]) & (own[1:-1] != own[2:]) & (own[1:-1] != own[:-2])
    if is_lost.any():
        raise InputError(
            f"{line_of(is_lost, 1)}: three rows have one time, but a jump takes only two; give "
            "each row its whole time in one column"
        )
    return rows
