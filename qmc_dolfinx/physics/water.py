"""The water that enters or leaves inside an aquifer, by wells and recharge, and what it carries.

In the flow, that water is the flux's divergence. Water that enters with its own value g of u adds
(water in) · (g − u) to the transport equation, which is an uptake and a supply. Water that leaves
takes the local u with it. In the advective form that needs no term, but the mass balance counts it.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from qmc_dolfinx.core.models.limits import Limit, Method
from qmc_dolfinx.physics.keys import Effect, Key, Place, parts_of, read_keys
from qmc_dolfinx.physics.stages import Density, Entry, Spot, Spread, Term, supply, uptake
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.expressions.formula import Formula
from qmc_dolfinx.space.expressions.inputs import (
    CoefficientLike,
    Point,
    as_point,
    as_uniform,
    set_frozen,
)

RECHARGE = Key("recharge", Place.CELLS, Effect.WATER, role=Role.SOURCE, is_density=True)
RECHARGE_VALUE = Key(
    "recharge_value",
    Place.CELLS,
    Effect.VALUE,
    label="recharge's value",
    role=Role.SOURCE,
    may_depend_on_time=True,
    is_density=True,
)
WELL_RATE = Key("rate", Place.POINT, Effect.WATER, read=as_uniform, label="well rate")
WELL_VALUE = Key(
    "value", Place.POINT, Effect.VALUE, read=as_uniform, label="well value", may_depend_on_time=True
)

OF_WATER = (Limit("wells or recharge", Method.REDUCED, "its flow gains and loses no water"),)


@dataclass(frozen=True, eq=False)
class Well:
    """A well in a Darcy flow.

    Parameters
    ----------
    point : list
        Its coordinates, anywhere in the mesh.
    rate : float or str
        The water in a unit of time. A positive rate injects, and a negative one pumps.
    value : float, str or dict, optional
        The value of u in injected water, by default 0. It may depend on t.

    Examples
    --------
    >>> supply = Well([800, 250], rate=-1200)
    """

    point: Point
    _: KW_ONLY
    rate: Annotated[CoefficientLike, WELL_RATE]
    value: Annotated[CoefficientLike, WELL_VALUE] = 0.0

    def __post_init__(self) -> None:
        set_frozen(self, point=as_point(self.point))
        read_keys(self)


def water_terms(aquifer: object, wells: Sequence[Well]) -> Iterator[Term[Density]]:
    """Yield the terms of the flow."""
    for spot, well in _with_spots(wells):
        yield Term(supply, _at(spot, f"{well.rate}"), None, OF_WATER)
    for recharge in parts_of(aquifer, RECHARGE):
        yield Term(supply, Density(spread=(Spread(recharge, 0),)), None, OF_WATER)


def exchange_terms(aquifer: object, wells: Sequence[Well]) -> Iterator[Term[Density]]:
    """Yield the terms of the transport."""
    for spot, well in _with_spots(wells):
        entering = f"max({well.rate}, 0)"
        yield Term(uptake, _at(spot, entering), None)
        yield Term(None, _at(spot, f"max(-({well.rate}), 0)"), Entry.WITHDRAWN)
        if str(well.value) != "0":
            yield Term(supply, _at(spot, f"{entering} * ({well.value})"), Entry.SUPPLIED)
    for recharge in parts_of(aquifer, RECHARGE):
        yield Term(uptake, Density(spread=(Spread(recharge, 1),)), None)
        yield Term(None, Density(spread=(Spread(recharge, -1),)), Entry.WITHDRAWN)
        for value in parts_of(aquifer, RECHARGE_VALUE):
            if str(value) != "0":
                yield Term(supply, Density(spread=(Spread(recharge, 1, value),)), Entry.SUPPLIED)


def _with_spots(wells: Sequence[Well]) -> Iterator[tuple[Spot, Well]]:
    for number, well in enumerate(wells, 1):
        yield Spot(f"well {number}", as_point(well.point), has_water=True), well


def _at(spot: Spot, rate: str) -> Density:
    return Density(at_spots=((spot, Formula("rate", rate)),))
