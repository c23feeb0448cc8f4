"""Time as its user states it, and the names through which expressions depend on it.

The time t is one more name in an expression, like a parameter's. So everything that evaluates
coefficients for given parameters evaluates them at a given time too.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.calendar import (
    SECONDS_IN,
    Calendar,
    Moment,
    is_date,
    moment_of,
    unit_of,
)
from qmc_dolfinx.core.values import choice, number
from qmc_dolfinx.space.expressions.formula import varies
from qmc_dolfinx.space.expressions.inputs import Coefficient, as_coefficient, set_frozen
from qmc_dolfinx.space.expressions.time_series import TimeSeries

# The keys that may depend on t. They enter only the load, so a sample has one matrix for all times.
OF_TIME = ("source", "value", "flux", "rate", "well value", "recharge_value")
# What a functional may take from its curve, in place of the value at one time
OF_CURVE = ("peak", "peak_time", "integral", "arrival")


@dataclass(frozen=True, eq=False)
class Time:
    """Makes a problem transient, from t = 0 to `end`.

    Parameters
    ----------
    end : float or date
        The last time, in the units of the velocity and the diffusivity.
    initial : coefficient, optional
        The value of u at t = 0, by default 0.
    start : date or str, optional
        The date at which t is 0. With it and the unit, tables and times may have dates.
    unit : {"second", "minute", "hour", "day", "week", "month", "year"}, optional
        The unit of t. A year has 365.25 days.

    Examples
    --------
    >>> from qmc_dolfinx import Boundary, Functional, Problem
    >>> pulse = Problem(
    ...     time=Time(end=2),
    ...     source=0,
    ...     velocity=[1, 0],
    ...     boundaries=[Boundary("left", value="t < 0.1")],
    ...     functionals=[Functional("highest", point=[0.5, 0.5], time="peak")],
    ... )
    """

    end: Any
    _: KW_ONLY
    initial: Coefficient = 0.0
    start: Any = None
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.unit is not None:
            unit = unit_of(str(self.unit)) or choice("unit", self.unit, tuple(SECONDS_IN))
            set_frozen(self, unit=unit)
        if self.start is not None:
            moment_of("start", self.start)
            set_frozen(self, start=str(self.start).strip())
            if self.unit is None:
                raise InputError('start needs the unit of t too, as in unit = "day"', "start")
        if is_date(self.end):
            set_frozen(self, end=self.calendar.time_of("end", self.end))
            if self.end <= 0:
                raise InputError(f"the end must be after the start, {self.start}", "end")
        else:
            set_frozen(self, end=number("end", self.end, above=0, most=1e100))
        set_frozen(self, initial=as_coefficient("initial", self.initial))

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.start, self.unit)


class Clock:
    """Gives the values of t, and of a problem's tables, at any times.

    Creating it refuses a coefficient that may not depend on time, and a table that is too short.
    """

    def __init__(self, end: float, coefficients: Sequence[tuple[str, Coefficient]]) -> None:
        self.end = end
        series = [value for _, value in coefficients if isinstance(value, TimeSeries)]
        self.tables = {each.table.symbol: each.table for each in series}
        self.names = frozenset({"t", *self.tables})
        for each in series:
            self._check_covers(each)
        for key, value in coefficients:
            if self.enters(value) and key not in OF_TIME:
                raise InputError(
                    f"{key} cannot depend on t: the flow, the diffusion and the reaction are "
                    "steady. Only sources, their rates, and the values and fluxes of u may",
                    value.key,
                )

    def enters(self, value: Coefficient) -> bool:
        """Say whether a coefficient depends on time."""
        return varies(value) and not self.names.isdisjoint(value.names)

    def at(self, times: Floats) -> dict[str, Floats]:
        """Return the value of each of its names at these times."""
        return {"t": times} | {name: table.at(times) for name, table in self.tables.items()}

    def check_time(self, key: str, time: float) -> None:
        if isinstance(time, Moment) and time.read.are_dates and not 0 <= time <= self.end:
            where = "before the start" if time < 0 else "after the end"
            raise InputError(
                f"the date {time.text} is {where}: leave it out, or change that under [time]", key
            )
        if not 0 <= time <= self.end:
            raise InputError(
                f"{key} = {time:g} is not between 0 and the end, {self.end:g}: change it, or raise "
                "the end under [time]",
                key,
            )

    def _check_covers(self, series: TimeSeries) -> None:
        table = series.table
        if table.times[0] > 0 or (table.times[-1] < self.end and not table.is_stepwise):
            missing = 0.0 if table.times[0] > 0 else self.end
            remedy = f"add a row for t = {missing:g}"
            if table.read.are_dates:
                remedy = (
                    f"add a row for the date of the {'end' if missing else 'start'}, or move that"
                )
            raise InputError(
                f"{table.path} runs from t = {table.times[0]:g} to {table.times[-1]:g}, which "
                f"leaves a gap between 0 and the end, {self.end:g}: {remedy}",
                series.key,
            )
