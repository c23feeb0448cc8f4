"""What adds or removes solute without any water: a reaction, a source, and sources at points.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from qmc_dolfinx.core.models.limits import on_one_rank
from qmc_dolfinx.physics.keys import Effect, Key, Place, parts_of, read_keys
from qmc_dolfinx.physics.stages import Density, Entry, Spot, Stated, Term, supply, uptake
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.expressions.formula import Formula
from qmc_dolfinx.space.expressions.inputs import (
    Coefficient,
    CoefficientLike,
    Point,
    as_point,
    as_uniform,
    set_frozen,
)

REACTION = Key("reaction", Place.CELLS, Effect.REACTION, role=Role.REACTION)
SOURCE = Key("source", Place.CELLS, Effect.SUPPLY, role=Role.SOURCE, may_depend_on_time=True)
RATE = Key("rate", Place.POINT, Effect.SUPPLY, read=as_uniform, may_depend_on_time=True)

OF_POINT_SOURCES = (on_one_rank("[[source]]"),)


def reaction_terms(equation: object) -> Iterator[Term[Stated]]:
    if rate := parts_of(equation, REACTION):
        yield Term(uptake, Stated(REACTION, rate), Entry.DECAYED)


def source_term(source: Coefficient) -> Term[Stated]:
    return Term(supply, Stated(SOURCE, (source,)), Entry.SUPPLIED)


def paper_source(dimension: int) -> Formula:
    sines = "*".join(f"sin(pi*{x})" for x in "xyz"[:dimension])
    return Formula("source", f"{dimension}*pi**2/epsilon*{sines}")


@dataclass(frozen=True, eq=False)
class Source:
    """A source of mass at a point, which adds no water.

    Parameters
    ----------
    point : list
        Its coordinates, anywhere in the mesh.
    rate : float, str or dict
        The mass in a unit of time. It may name parameters and t, or be ``{"series": path}``. With
        a Darcy flow it is spread over the porosity and the thickness.

    Examples
    --------
    >>> leak = Source([120, 40], rate="1000 * (t < 365)")
    """

    point: Point
    _: KW_ONLY
    rate: Annotated[CoefficientLike, RATE]

    def __post_init__(self) -> None:
        set_frozen(self, point=as_point(self.point))
        read_keys(self)


def point_source_terms(sources: Sequence[Source]) -> Iterator[Term[Density]]:
    for number, source in enumerate(sources, 1):
        spot = Spot(f"source {number}", as_point(source.point), has_water=False)
        rate = Formula("rate", str(source.rate))
        yield Term(supply, Density(at_spots=((spot, rate),)), Entry.SUPPLIED, OF_POINT_SOURCES)
