"""Storage, the term (R ∂u/∂t, v) that makes a problem transient, and the initial value u₀.

The moments (R u₀, v) start the integration. That keeps the initial mass even where the mesh does
not resolve it.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from datetime import date
from typing import Annotated

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.limits import Limit, Method, on_one_rank
from qmc_dolfinx.core.tables.calendar import SECONDS_IN, Calendar, is_date, moment_of, unit_of
from qmc_dolfinx.core.values import choice, number
from qmc_dolfinx.physics.keys import Effect, Key, Place, Sign, parts_of, read_keys
from qmc_dolfinx.physics.stages import Entry, Stated, Term, supply, uptake
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.formula import Formula
from qmc_dolfinx.space.expressions.inputs import CoefficientLike, set_frozen

RETARDATION = Key(
    "retardation", Place.CELLS, Effect.MEDIUM, scale=Scale.POSITIVE, sign=Sign.POSITIVE
)
INITIAL = Key("initial", Place.CELLS, Effect.VALUE, label="initial value", role=Role.INITIAL)

OF_STORAGE = (
    Limit("[time]", Method.REDUCED, "each transient sample is already reduced to a small system"),
    Limit("[time]", Method.ADJOINT, "u has no adjoint in time; heads and the field do"),
    on_one_rank("[time]"),
)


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

    end: float | str | date
    _: KW_ONLY
    initial: Annotated[CoefficientLike, INITIAL] = 0.0
    start: str | date | None = None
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
            set_frozen(self, end=(end := self.calendar.time_of("end", self.end)))
            if end <= 0:
                raise InputError(f"the end must be after the start, {self.start}", "end")
        else:
            set_frozen(self, end=number("end", self.end, above=0, most=1e100))
        read_keys(self)

    @property
    def calendar(self) -> Calendar:
        return Calendar(None if self.start is None else str(self.start), self.unit)


def storage_terms(equation: object, time: Time) -> Iterator[Term[Stated]]:
    retardation = parts_of(equation, RETARDATION) or (Formula("retardation", "1"),)
    yield Term(uptake, Stated(RETARDATION, retardation), Entry.STORED, OF_STORAGE)
    if str(time.initial) != "0":
        moments = Stated(INITIAL, parts_of(time, INITIAL), factors=retardation)
        yield Term(supply, moments, Entry.STORED)
