"""Turns the text of a date into seconds, and dates into the time t of a study."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.tables.cells import DATE, MONTHS

_DAY = 86400.0
_YEAR = 365.25 * _DAY
SECONDS_IN = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
SECONDS_IN |= {"month": _YEAR / 12, "year": _YEAR}
_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour"}
_SHORT_UNITS |= {"d": "day", "wk": "week", "mo": "month", "a": "year", "y": "year", "yr": "year"}
# Years of two digits from this one on are of the last century, as in POSIX.
_PIVOT = 69
# Hours ahead of UTC. The names are those of the United States and of central Europe.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "hst": -10}
ZONES |= {"est": -5, "cst": -6, "mst": -7, "pst": -8, "akst": -9}
ZONES |= {"edt": -4, "cdt": -5, "mdt": -6, "pdt": -7, "akdt": -8}


@dataclass(frozen=True)
class Calendar:
    """The date at which t is 0, and the unit of t, as far as the user has given them."""

    start: str | None = None
    unit: str | None = None

    def time_of(self, key: str, given: Any) -> "Moment":
        """Return t at a date that the user has typed for a key, or at a `Moment`."""
        read, text = (
            (given.read, given.text)
            if isinstance(given, Moment)
            else (moment_of(key, given), str(given))
        )
        return read.moment(0, self.times_of(read, f"{key} is a date")[0], text)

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

    def moment(self, row: int, time: float, text: str) -> "Moment":
        """Return one of these times, given its t and its text."""
        moment = Moment(time)
        own = slice(row, row + 1)
        moment.read = replace(self, values=self.values[own], offsets=self.offsets[own])
        moment.text = text
        return moment


class Moment(float):
    """A t that remembers what it was read from, so that another start or unit can date it anew."""

    read: Times
    text: str


def is_date(value: Any) -> bool:
    return isinstance(value, date | Moment) or (
        isinstance(value, str) and bool(DATE.fullmatch(value.strip()))
    )


def moment_of(key: str, value: Any) -> Times:
    """Return a date that the user has typed, which must start with its year."""
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    if (found := DATE.fullmatch(text)) and re.match(r"\d{4}\D", text):
        day = readings_of(found["day"]).get("ymd")
        seconds, offset = clock_of(found)
        if day is not None and np.isfinite(seconds):
            return Times(np.array([day + seconds]), True, np.array([offset]))
    raise InputError(f"{key} must be a date such as 2020-01-31, not {quoted(value)}", key)


def unit_of(word: str) -> str | None:
    """Return the unit of time that a word names, if it names one."""
    word = word.strip().lower()
    word = word.removesuffix("s") if len(word) > 1 and word != "ms" else word
    return word if word in SECONDS_IN else _SHORT_UNITS.get(word)


def clock_of(found: re.Match[str]) -> tuple[float, float]:
    """Return the seconds since midnight, or NaN if no clock shows that, and the zone's offset."""
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    is_valid = minute < 60 and second < 61 and hour <= (12 if found["half"] else 24)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second if is_valid else np.nan
    return seconds, offset_of(found["zone"]) if found["zone"] else np.nan


def offset_of(zone: str) -> float:
    """Return the seconds by which a zone such as EST or GMT+01:00 is ahead, or NaN for no zone."""
    zone = zone.strip().lower()
    if found := re.fullmatch(r"(?:utc|gmt)? ?([+-])(\d\d?):?(\d\d)?", zone):
        return (3600 * int(found[2]) + 60 * int(found[3] or 0)) * int(f"{found[1]}1")
    return 3600 * ZONES.get(zone, np.nan)


def readings_of(text: str) -> dict[str, float]:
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
