"""Finds a table's times, which may be dates and may be spread over several columns.

The order of day and month is never guessed. It follows from a day above 12, from the heading, as in
"date (dd/mm/yyyy)", or from points between the numbers, which always put the day first.
"""

import re
from collections.abc import Mapping

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.tables.calendar import ZONES, Times, clock_of, offset_of, readings_of, unit_of
from qmc_dolfinx.core.tables.cells import CLOCK, DATE, MISSING
from qmc_dolfinx.core.tables.numbers import numbers_in
from qmc_dolfinx.core.tables.table import Table, count_named

# The headings of a column of times, from the plainest on
EXACTLY_TIME = r"t|time"
ELAPSED = r"totim|time.+|elapsed.*|(second|minute|hour|day|week|month|year)s?"
_DATED = r"date.*|.*[ _]?date(.?time)?|.*datum|fecha|data|sampled|.*_dt|yyyymmdd|from|start"
TIME_HEADINGS = f"{EXACTLY_TIME}|{ELAPSED}|{_DATED}"
_ZONE = r"tz(_cd)?|.*time.?zone(.?code)?"
_ORDERS = {"ymd": "year/month/day", "dmy": "day/month/year", "mdy": "month/day/year"}
# A date without separators, as weather services write it, perhaps with its hour and minute
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:([0-2]\d)([0-5]\d)?)?")
_COMPACT_MONTH = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])")
_COMPACT_CLOCK = re.compile(r"([01]\d|2[0-4])([0-5]\d)")
_CALENDAR_YEAR = re.compile(r"(18|19|20|21)\d\d")


def times_in(table: Table, *, is_needed: bool = True) -> Times | None:
    """Return the table's times, or None if no column is headed as such.

    Unless they are needed, only a column that is headed t or time counts.
    """
    if "time" in table.keys.columns or not is_needed:
        column = table.column("time", EXACTLY_TIME)
        return None if column is None else times_in_column(table, column)
    years = [i for i in table.matching("years?") if _has_calendar_years(table, i)]
    dated = [i for i in table.matching(TIME_HEADINGS) if _has_dates(table, i)]
    if len(years) == 1 and not dated and not table.matching(EXACTLY_TIME):
        return times_in_column(table, table.take(years[0], "time"))
    # Beside a date, a column of hours or of clock times only completes it.
    of_day = _times_of_day(table) if dated else []
    for pattern in (EXACTLY_TIME, ELAPSED):
        found = [i for i in table.matching(pattern) if i not in of_day]
        found = [i for i in found if i in dated or (table.has_numbers(i) and i not in years)]
        if len(found) > 1:
            raise table.ambiguous("time", found)
        if found and dated and all(map(_COMPACT_CLOCK.fullmatch, table.sample(found[0]))):
            raise table.ambiguous("time", [dated[0], found[0]])  # 1430 may be a time of day
        if found:
            return times_in_column(table, table.take(found[0], "time"))
    found = dated or table.matching(r"date|datum|date.?time")
    if len(found) > 1:
        raise table.ambiguous("time", found)
    return times_in_column(table, table.take(found[0], "time")) if found else None


def times_in_column(table: Table, column: int) -> Times:
    """Return one column's times, with what the columns beside it add to them."""
    if _has_calendar_years(table, column):
        return _dates(table, column, _from_parts(table, column))
    if _has_compact_months(table, column):
        months = [_COMPACT_MONTH.sub(r"\1-\2", cell) for cell in table.cells[column]]
        return _dates(table, column, months)
    if _has_dates(table, column):
        return _dates(table, column, table.cells[column])
    if table.names and re.fullmatch(r"date|datum|date.?time", table.names[column], re.IGNORECASE):
        raise table.error(0, column, _NO_DATE)
    if unit := _unit_of_time(table, column):
        table.note(f"its times are in {unit}s")
    return Times(numbers_in(table, column, may_be_missing=True, codes=None), unit=unit)


def _unit_of_time(table: Table, column: int) -> str | None:
    words = re.findall(r"[a-zA-Z]+", table.caption(column))
    return next(filter(None, map(unit_of, words[::-1])), None)


_NO_DATE = "is not a date that can be read; write it as 2020-01-31, or as 2020-01-31 14:30"


def _has_dates(table: Table, column: int) -> bool:
    sample = table.sample(column)
    # Under a plain t, or under a unit, eight digits are a number.
    is_count = count_named(table.headings[column : column + 1], EXACTLY_TIME)
    if sample and not is_count and not _unit_of_time(table, column):
        return all(map(_COMPACT.fullmatch, sample)) or any(map(DATE.fullmatch, sample))
    return any(map(DATE.fullmatch, sample))


def _has_compact_months(table: Table, column: int) -> bool:
    is_headed = count_named(table.headings[column : column + 1], "month|date|yyyymm")
    return bool(is_headed) and all(map(_COMPACT_MONTH.fullmatch, table.sample(column) or [""]))


def _has_compact_clocks(table: Table, column: int) -> bool:
    """Say whether a column holds times of day such as 0630. No plain number has a leading zero."""
    sample = table.sample(column)
    return all(map(_COMPACT_CLOCK.fullmatch, sample)) and any(cell[0] == "0" for cell in sample)


def _has_calendar_years(table: Table, column: int) -> bool:
    """Say whether a column holds years such as 2019. Under "years" alone, those are durations."""
    name = table.names[column].lower() if table.names else ""
    is_headed = name == "year" or (name == "years" and bool(table.matching("months?")))
    return is_headed and all(map(_CALENDAR_YEAR.fullmatch, table.sample(column)))


def _from_parts(table: Table, of_years: int) -> list[str]:
    """Return the dates of a column of years, with the months and the days beside it, if any."""
    parts = [table.cells[of_years]]
    for word in ("month", "day"):
        found = table.matching(f"{word}s?")[:1]
        parts.append(table.cells[table.take(found[0], "time")] if found else ["1"] * len(parts[0]))
    rows = (map(str.strip, row) for row in zip(*parts, strict=True))
    return [f"{y}-{m}-{d}" if m.isdigit() else f"{d} {m} {y}" for y, m, d in rows]


def _zones(table: Table, column: int) -> Floats | float:
    """Return the offsets that a column gives, or the dates' caption, or a title, or else NaN."""
    if (of_zones := table.column("zone", _ZONE)) is None:
        names = "|".join(name for name in ZONES if name != "z")
        pattern = rf"\b(?:utc|gmt) ?[+-]\d[\d:]*|\b(?:{names})\b"
        stated = re.findall(
            r"(?:time.?zone|times? (?:are |is )?in)\b.*", table.preamble, re.IGNORECASE
        )
        texts = "\n".join([table.caption(column), *stated])
        found = re.search(pattern, texts.replace("_", " "), re.IGNORECASE)
        return offset_of(found[0]) if found else np.nan
    cells = table.cells[of_zones]
    offsets = {cell: offset_of(cell) for cell in dict.fromkeys(cells)}
    for cell in (cell for cell, offset in offsets.items() if np.isnan(offset) and cell.strip()):
        complaint = 'is no known zone; write it as +01:00, or ignore it by columns = { zone = "" }'
        raise table.error(cells.index(cell), of_zones, complaint)
    return np.array([offsets[cell] for cell in cells])


def _times_of_day(table: Table) -> list[int]:
    def is_clock(column: int) -> bool:
        has_colons = any(re.fullmatch(CLOCK, cell, re.IGNORECASE) for cell in table.sample(column))
        return has_colons or _has_compact_clocks(table, column)

    clocks = [i for i in table.matching(r".*(time|zeit|heure|hora|hour|_tm).*") if is_clock(i)]
    return clocks or table.matching("hour|hr|hh")


def _dates(table: Table, column: int, cells: list[str]) -> Times:
    """Return the dates in cells that stand for a column's, with any time of day beside it."""
    count = len(cells)
    seconds = np.zeros(count)
    offsets = np.full(count, np.nan)
    days: dict[str, list[int]] = {}  # the rows, by the text of their day
    for row, cell in enumerate(map(str.strip, cells)):
        if parts := _COMPACT.fullmatch(cell):
            cell = "{}-{}-{} {}:{}".format(*parts.groups("00"))
        found = DATE.fullmatch(cell)
        if found and found["hour"]:
            seconds[row], offsets[row] = clock_of(found)
        if found and np.isfinite(seconds[row]):
            days.setdefault(found["day"], []).append(row)
        elif cell.lower() in MISSING or cell.lower() in (table.keys.missing or ()):
            seconds[row] = np.nan
        else:
            raise table.error(row, column, _NO_DATE)
    if not np.nansum(seconds) and len(beside := _times_of_day(table)) == 1:
        seconds += _seconds_of_day(table, table.take(beside[0], "the time of day"))
    readings = {text: readings_of(text) for text in days}
    order = _order(table, column, readings, days)
    for text, rows in days.items():
        seconds[rows] += readings[text].get(order, next(iter(readings[text].values())))
    return Times(seconds, True, np.where(np.isnan(offsets), _zones(table, column), offsets))


def _seconds_of_day(table: Table, column: int) -> Floats:
    if table.has_numbers(column) and not _has_compact_clocks(table, column):
        return 3600 * np.nan_to_num(numbers_in(table, column, may_be_missing=True, codes=None))
    seconds = np.zeros(len(table.lines))
    for row, cell in enumerate(map(str.strip, table.cells[column])):
        with_colon = f"{cell[:2]}:{cell[2:]}" if cell.isdigit() else cell
        found = re.fullmatch(CLOCK, with_colon, re.IGNORECASE)
        seconds[row] = clock_of(found)[0] if found else 0.0 if cell.lower() in MISSING else np.nan
        if np.isnan(seconds[row]):
            raise table.error(row, column, "is not a time of day; write it as 14:30")
    return seconds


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
    heading = table.caption(column).lower()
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
