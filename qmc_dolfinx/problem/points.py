"""What acts at one point: sources of mass, and wells that pump or inject water."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, format_point
from qmc_dolfinx.space.coefficients.selection import extent_of
from qmc_dolfinx.space.expressions.formula import Formula, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient, as_components, as_uniform, set_frozen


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

    point: Any
    _: KW_ONLY
    rate: Any

    def __post_init__(self) -> None:
        set_frozen(self, point=as_point(self.point), rate=as_uniform("rate", self.rate))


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

    point: Any
    _: KW_ONLY
    rate: Any
    value: Any = 0.0

    def __post_init__(self) -> None:
        set_frozen(self, point=as_point(self.point), rate=as_uniform("rate", self.rate))
        set_frozen(self, value=as_uniform("value", self.value))


def as_point(value: Any) -> tuple[Coefficient, ...]:
    """Return a point's coordinates, which are numbers or constant expressions."""
    point = as_components("point", value)
    for part in filter(varies, point):
        part.check_names((), ". A point cannot name a parameter; a source in an expression can")
    return point


def located(point: Sequence[Coefficient], what: str, domain: Domain, epsilon: float) -> Floats:
    """Return the coordinates (d,) of the point of `what`, or refuse a point outside the domain."""
    if not all(isinstance(coordinate, Formula) for coordinate in point):
        raise InputError(f"the point of {what} must be numbers or text", "point")
    place = np.concatenate([coordinate.at(np.zeros((1, 0)), epsilon) for coordinate in point])
    if len(place) == 3 and domain.dimension == 2 and place[2] == 0:
        place = place[:2]
    if len(place) != domain.dimension:
        raise InputError(
            f"the point of {what} has {len(place)} coordinates, but the mesh is "
            f"{domain.dimension}D: give it {domain.dimension}",
            "point",
        )
    if not np.isfinite(place).all() or domain.locate(place[None])[0][0] < 0:
        raise InputError(
            f"the point {format_point(place)} of {what} is outside the mesh: move it inside; "
            f"{extent_of(domain)}",
            "point",
        )
    return place
