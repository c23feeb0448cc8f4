"""Reads a column of times, which may be dates, and turns them into t.

The order of day and month is never guessed. It follows from a day above 12, from the heading, as in
"date (dd/mm/yyyy)", or from points between the numbers, which always put the day first.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

import numpy as np

from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.tables.cells import CLOCK, DATE, MISSING, MONTHS
from qmc_dolfinx.tables.numbers import numbers_in
from qmc_dolfinx.tables.table import Table

_DAY = 86400.0
SECONDS_IN = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "year": 365.25 * _DAY}
_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour"}
_SHORT_UNITS |= {"d": "day", "a": "year", "y": "year", "yr": "year"}
# The headings of a column of times, from the plainest on
EXACTLY_TIME = r"t|time"
ELAPSED = r"totim|time.+|elapsed.*|(second|minute|hour|day|year)s?"
_DATED = r"date.*|.*[ _]?date(.?time)?|datum|fecha|data|sampled|.*_dt"
TIME_HEADINGS = f"{EXACTLY_TIME}|{ELAPSED}|{_DATED}"
_ORDERS = {"ymd": "year/month/day", "dmy": "day/month/year", "mdy": "month/day/year"}
# Years of two digits from this one on are of the last century, as in POSIX.
_PIVOT = 69


@dataclass(frozen=True)
class Calendar:
    """The date at which t is 0, and the unit of t, as far as the user has given them."""

    start: str | None = None
    unit: str | None = None

    def time_of(self, key: str, moment: Any) -> float:
        """Return t at a date that the user has typed for a key."""
        return float(self.times_of(moment_of(key, moment), f"{key} is a date")[0])

    def times_of(self, times: "Times", what: str) -> Floats:
        """Return t. `what` says in an error where the dates are."""
        if not times.are_dates:
            is_other = self.unit and times.unit and times.unit != self.unit
            factor = SECONDS_IN[str(times.unit)] / SECONDS_IN[str(self.unit)] if is_other else 1.0
            return times.values * factor
        if self.start is None or self.unit is None:
            raise InputError(
                f"{what}: under [time], give the date at which t is 0 and the unit of t, as in "
                'start = 2020-01-01 and unit = "day"'
            )
        start = moment_of("start", self.start)
        offsets = times.offsets[np.isfinite(times.offsets)]
        if np.isnan(start.offsets[0]) and len(np.unique(offsets)) > 1:
            raise InputError(
                f"{what} in several time zones: give the start its own, as in "
                "start = 2020-01-01T00:00:00+01:00"
            )
        ahead = np.nan_to_num(times.offsets - start.offsets[0])  # else both are in one zone
        return np.asarray((times.values - ahead - start.values[0]) / SECONDS_IN[self.unit])


@dataclass(frozen=True, eq=False)
class Times:
    """A column's times, with NaN for an empty cell. Dates are seconds on their own zone's clock."""

    values: Floats
    are_dates: bool = False
    # Of each date's zone in seconds, or NaN if it names none
    offsets: Floats = field(default_factory=lambda: np.zeros(0))
    unit: str | None = None  # of plain numbers, if the heading names one


def is_date(value: Any) -> bool:
    return isinstance(value, date) or (
        isinstance(value, str) and bool(DATE.fullmatch(value.strip()))
    )


def moment_of(key: str, value: Any) -> Times:
    """Return a date that the user has typed, which must start with its year."""
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    if (found := DATE.fullmatch(text)) and re.match(r"\d{4}\D", text):
        day = _readings(found["day"]).get("ymd")
        seconds, offset = _clock_of(found)
        if day is not None and np.isfinite(seconds):
            return Times(np.array([day + seconds]), True, np.array([offset]))
    raise InputError(f"{key} must be a date such as 2020-01-31, not {quoted(value)}", key)


def unit_of(word: str) -> str | None:
    """Return the unit of time that a word names, if it names one."""
    word = word.strip().lower()
    word = word.removesuffix("s") if len(word) > 1 and word != "ms" else word
    return word if word in SECONDS_IN else _SHORT_UNITS.get(word)


def times_in(table: Table, *, is_needed: bool = True) -> Times | None:
    """Return the table's times, or None if no column is headed as such.

    Unless they are needed, only a column that is headed t or time counts.
    """
    if "time" in table.keys.columns or not is_needed:
        column = table.column("time", EXACTLY_TIME)
        return None if column is None else times_in_column(table, column)
    parts = [table.matching(f"{word}s?") for word in ("year", "month", "day")]
    if all(len(found) == 1 for found in parts) and not table.matching(EXACTLY_TIME):
        columns = [table.take(found[0], "time") for found in parts]
        rows = zip(*(table.cells[i] for i in columns), strict=True)
        return _dates(table, columns[0], ["-".join(map(str.strip, row)) for row in rows])
    dated = [i for i in table.matching(TIME_HEADINGS) if _has_dates(table, i)]
    # Beside a date, a column of hours or of clock times only completes it.
    of_day = _times_of_day(table) if dated else []
    for pattern in (EXACTLY_TIME, ELAPSED):
        found = [i for i in table.matching(pattern) if i not in of_day]
        found = [i for i in found if i in dated or table.has_numbers(i)]
        if len(found) > 1:
            raise table.ambiguous("time", found)
        if found:
            return times_in_column(table, table.take(found[0], "time"))
    found = dated or table.matching(r"date|datum|date.?time")
    if len(found) > 1:
        raise table.ambiguous("time", found)
    return times_in_column(table, table.take(found[0], "time")) if found else None


def times_in_column(table: Table, column: int) -> Times:
    if _has_dates(table, column):
        return _dates(table, column, table.cells[column])
    if table.names and re.fullmatch(r"date|datum|date.?time", table.names[column], re.IGNORECASE):
        raise table.error(0, column, _NO_DATE)
    heading = table.headings[column] if table.headings else ""
    units = filter(None, map(unit_of, re.findall(r"[a-zA-Z]+", heading)[::-1]))
    values = numbers_in(table, column, may_be_missing=True, codes=None)
    return Times(values, unit=next(units, None))


_NO_DATE = "is not a date that can be read; write it as 2020-01-31, or as 2020-01-31 14:30"


def _has_dates(table: Table, column: int) -> bool:
    sample = table.sample(column)
    is_headed = table.names and re.fullmatch(_DATED, table.names[column], re.IGNORECASE)
    is_compact = is_headed and any(re.fullmatch(r"(19|20)\d{6}", cell) for cell in sample)
    return bool(is_compact) or any(map(DATE.fullmatch, sample))


def _times_of_day(table: Table) -> list[int]:
    def is_clock(column: int) -> bool:
        return any(re.fullmatch(CLOCK, cell, re.IGNORECASE) for cell in table.sample(column))

    clocks = [i for i in table.matching(r".*(time|zeit|heure|hora|hour|_tm).*") if is_clock(i)]
    return clocks or table.matching("hour|hr")


def _dates(table: Table, column: int, cells: list[str]) -> Times:
    """Return the dates in cells that stand for a column's, with any time of day beside it."""
    count = len(cells)
    seconds = np.zeros(count)
    offsets = np.full(count, np.nan)
    days: dict[str, list[int]] = {}  # the rows, by the text of their day
    for row, cell in enumerate(map(str.strip, cells)):
        found = DATE.fullmatch(
            re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell) if len(cell) == 8 else cell
        )
        if found and found["hour"]:
            seconds[row], offsets[row] = _clock_of(found)
        if found and np.isfinite(seconds[row]):
            days.setdefault(found["day"], []).append(row)
        elif cell.lower() in MISSING or cell.lower() in (table.keys.missing or ()):
            seconds[row] = np.nan
        else:
            raise table.error(row, column, _NO_DATE)
    if not np.nansum(seconds) and len(beside := _times_of_day(table)) == 1:
        seconds += _seconds_of_day(table, table.take(beside[0], "the time of day"))
    readings = {text: _readings(text) for text in days}
    order = _order(table, column, readings, days)
    for text, rows in days.items():
        seconds[rows] += readings[text].get(order, next(iter(readings[text].values())))
    return Times(seconds, True, offsets)


def _seconds_of_day(table: Table, column: int) -> Floats:
    if table.has_numbers(column):
        return 3600 * np.nan_to_num(numbers_in(table, column, may_be_missing=True, codes=None))
    seconds = np.zeros(len(table.lines))
    for row, cell in enumerate(map(str.strip, table.cells[column])):
        found = re.fullmatch(CLOCK, cell, re.IGNORECASE)
        seconds[row] = _clock_of(found)[0] if found else 0.0 if cell.lower() in MISSING else np.nan
        if np.isnan(seconds[row]):
            raise table.error(row, column, "is not a time of day; write it as 14:30")
    return seconds


def _clock_of(found: re.Match[str]) -> tuple[float, float]:
    """Return the seconds since midnight, or NaN if no clock shows that, and the zone's offset."""
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    is_valid = minute < 60 and second < 61 and hour <= (12 if found["half"] else 24)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    offset = 0.0 if found["zone"] else np.nan
    if digits := re.sub(r"\D", "", found["zone"] or ""):
        offset = (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)) * int(f"{found['zone'][0]}1")
    return 3600 * hour + 60 * minute + second if is_valid else np.nan, offset


def _readings(text: str) -> dict[str, float]:
    """Return the seconds at the start of a day, for each order in which its text can be read."""
    fields = re.findall(r"\d+", text)
    name = re.search("|".join(MONTHS), text.lower())
    if name:
        if len(fields) == 1 and len(fields[0]) < 4:  # Jan-20 may be a day or a year
            return {}
        options = {"ymd": (fields[-1], str(MONTHS.index(name[0]) + 1), [*fields[:-1], "1"][0])}
    elif len(fields[0]) == 4:
        options = {"ymd": (fields[0], fields[1], [*fields[2:], "1"][0])}
    else:
        first, second, third = fields
        options = {"dmy": (third, second, first)}
        if "." not in text:
            options["mdy"] = third, first, second
        if len(first) == len(third) == 2 and "." not in text:
            options["ymd"] = first, second, third
    readings = {}
    for order, (year, month, day) in options.items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
        with suppress(ValueError):
            readings[order] = _DAY * datetime(century + int(year), int(month), int(day)).toordinal()
    return readings


def _order(
    table: Table,
    column: int,
    readings: Mapping[str, Mapping[str, float]],
    rows: Mapping[str, list[int]],
) -> str:
    """Return the one order in which all the days that need one can be read, or refuse them."""
    for text in (text for text, own in readings.items() if not own):
        raise table.error(rows[text][0], column, _NO_DATE)
    numeric = [text for text in readings if re.fullmatch(r"\d\d?[-/.][-/. \d]+", text)]
    if not numeric:
        return "ymd"
    heading = (table.headings[column] if table.headings else "").lower()
    stated = re.search(r"\b([dmy])[dmy]*\W([dmy])[dmy]*\W([dmy])[dmy]*\b", heading)
    orders = ["".join(stated.groups())] if stated else list(_ORDERS)
    for text in numeric:
        orders = [order for order in orders if order in readings[text]]
        if not orders:
            complaint = "has its day and month in another order than the heading or the dates above"
            raise table.error(rows[text][0], column, f"{complaint}; write them all as 2020-01-31")
    for text in numeric:
        if len({readings[text][order] for order in orders}) > 1:
            raise table.error(
                rows[text][0],
                column,
                f"may be {' or '.join(_ORDERS[order] for order in orders)}. Write dates as "
                "2020-01-31, or put the order in the heading, as in date (dd/mm/yyyy)",
            )
    table.note(f"its dates are {_ORDERS[orders[0]]}")
    return orders[0]
