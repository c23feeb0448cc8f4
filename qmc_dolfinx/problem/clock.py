"""The names through which expressions depend on time.

The time t is one more name in an expression, like a parameter's. So everything that evaluates
coefficients for given parameters evaluates them at a given time too. A steady problem has a clock
without names, so that its users need not ask which kind they have.
"""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.calendar import Moment
from qmc_dolfinx.core.tables.series import TimeTable
from qmc_dolfinx.physics.keys import Key
from qmc_dolfinx.space.expressions.formula import varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.time_series import TimeSeries

# What a functional may take from its curve, in place of the value at one time
OF_CURVE = ("peak", "peak_time", "integral", "arrival")


class Clock:
    """A problem's time. This base class is that of a steady problem, whose end is infinite.

    Creating it refuses a coefficient that follows a table of times.
    """

    end = np.inf

    def __init__(self, coefficients: Sequence[tuple[Key, Coefficient]]) -> None:
        self.tables: dict[str, TimeTable] = {}
        # The least and the most value of each of its names
        self.ranges: dict[str, tuple[float, float]] = {}
        for _, value in coefficients:
            if isinstance(value, TimeSeries):
                raise InputError(f"{value.key} is a series: add [time] with its end", value.key)

    @property
    def names(self) -> frozenset[str]:
        return frozenset(self.ranges)

    def enters(self, value: Coefficient) -> bool:
        """Say whether a coefficient depends on time."""
        return varies(value) and not self.ranges.keys().isdisjoint(value.names)

    def at(self, times: Floats) -> dict[str, Floats]:
        """Return the value of each of its names at these times."""
        return {}

    def check_time(self, key: str, time: float) -> None:
        """Refuse a time at which u is not known."""
        raise InputError(f"{key} needs [time] with its end: add that", key)


class RunningClock(Clock):
    """The clock of a transient problem, which gives t and the values of the problem's tables.

    Creating it refuses a coefficient that may not depend on time, and a table that is too short.
    """

    def __init__(self, end: float, coefficients: Sequence[tuple[Key, Coefficient]]) -> None:
        self.end = end
        series = [value for _, value in coefficients if isinstance(value, TimeSeries)]
        self.tables = {each.table.symbol: each.table for each in series}
        self.ranges = {"t": (0.0, end)}
        self.ranges |= {name: (t.values.min(), t.values.max()) for name, t in self.tables.items()}
        for each in series:
            self._check_covers(each)
        for key, value in coefficients:
            if self.enters(value) and not key.may_depend_on_time:
                raise InputError(
                    f"{key} cannot depend on t: the flow, the diffusion and the reaction are "
                    "steady. Only sources, their rates, and the values and fluxes of u may",
                    key.name,
                )

    def at(self, times: Floats) -> dict[str, Floats]:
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
