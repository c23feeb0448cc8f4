"""Flow through a porous medium: Darcy's law, its boundary conditions, and the porosity.

The weak form is the hybrid mixed one. With the fluxes q and w free of divergence in each cell T,
and the head h on the facets,

    (exp(−a) q, w)_T + (h, w·n)_∂T = 0,    Σ_T (μ, q·n)_∂T = −(μ, inflow).

The flux is that of Raviart and Thomas's elements, and water.py gives it a divergence. Water that
enters at facets inside the mesh would have the local u, and so would make mass. So it is taken as
clean, by the term (water in · u, v) on those facets, unless a condition gives them a value.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, cast

import ufl

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.limits import Limit, Method, on_one_rank
from qmc_dolfinx.physics.keys import Effect, Key, Place, Sign, Table, parts_of, read_keys
from qmc_dolfinx.physics.stages import (
    Condition,
    Entry,
    OfFlow,
    Solve,
    Stage,
    Stated,
    Term,
    summed,
    supply,
    uptake,
)
from qmc_dolfinx.physics.water import RECHARGE, RECHARGE_VALUE, Well, water_terms
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.formula import DefaultFormula, Expr, Formula
from qmc_dolfinx.space.expressions.inputs import (
    Coefficient,
    CoefficientLike,
    SelectorLike,
    as_components,
    as_selector,
    as_uniform,
    set_frozen,
)
from qmc_dolfinx.space.expressions.products import multiplied


def _as_factors(key: str, value: object) -> tuple[Formula, ...]:
    return tuple(as_uniform(key, each) for each in as_components(key, value))


HEAD = Key("head", Place.FACETS, Effect.WATER)
INFLOW = Key("inflow", Place.FACETS, Effect.WATER)
POROSITY = Key(
    "porosity",
    Place.CELLS,
    Effect.MEDIUM,
    scale=Scale.POSITIVE,
    sign=Sign.POSITIVE,
    is_fraction=True,
)
THICKNESS = Key("thickness", Place.CELLS, Effect.GROUND, scale=Scale.POSITIVE, sign=Sign.POSITIVE)
ANISOTROPY = Key("anisotropy", Place.CELLS, Effect.GROUND, read=_as_factors, sign=Sign.POSITIVE)

OF_DARCY = on_one_rank("[darcy]")
OF_GROUND = Limit("a thickness or anisotropy", Method.REDUCED, "its flow has only the field")
# This one holds only if the mesh has such facets.
OF_INNER_INFLOW = Limit(
    "a head or an inflow inside the mesh", Method.REDUCED, "its flow gains no water there"
)

CLEAN_INNER_INFLOW = Term(uptake, OfFlow.INNER_INFLOW, Entry.CROSSING)

_NO_POROSITY = DefaultFormula("porosity", "1.0")


@dataclass(frozen=True, eq=False)
class DarcyBoundary:
    """A boundary condition for the Darcy flow. Give it a `head` or an `inflow`.

    Parameters
    ----------
    where : str, int, callable or list
        The facets, as for `Boundary`.
    head : coefficient, optional
        The hydraulic head there.
    inflow : coefficient, optional
        The water that flows in through a unit of area. It is negative where water leaves.

    Examples
    --------
    >>> river = DarcyBoundary("right", head=0)
    """

    where: SelectorLike
    _: KW_ONLY
    head: Annotated[CoefficientLike | None, HEAD] = None
    inflow: Annotated[CoefficientLike | None, INFLOW] = None

    def __post_init__(self) -> None:
        if (self.head is None) == (self.inflow is None):
            raise InputError("give a boundary of the flow exactly one of head and inflow", "where")
        set_frozen(self, where=as_selector("where", self.where))
        read_keys(self)


@dataclass(frozen=True, kw_only=True, eq=False)
class Darcy:
    """Groundwater flow through the random conductivity exp(a).

    The flux is q = −exp(a) ∇h, and the velocity is b = q / porosity. Water is conserved:
    ∇·(thickness q) is the recharge and the wells' rates.

    Parameters
    ----------
    porosity : coefficient, optional
        A fraction, by default 1.
    boundaries : list of DarcyBoundary
        At least one must give a head. Facets that none selects are closed.
    thickness : coefficient, optional
        That of a 2D aquifer, by default 1.
    anisotropy : list, optional
        A factor on the conductivity along each axis.
    recharge, recharge_value : coefficient, optional
        In 2D: the water that enters through a unit of plan area, and the value of u in it.
    wells : list of Well, optional
        Points at which water is pumped or injected.

    Examples
    --------
    >>> sides = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]
    >>> flow = Darcy(porosity=0.3, boundaries=sides)
    """

    porosity: Annotated[CoefficientLike, POROSITY] = _NO_POROSITY
    thickness: Annotated[CoefficientLike | None, THICKNESS] = None
    anisotropy: Annotated[Sequence[CoefficientLike] | None, ANISOTROPY] = None
    recharge: Annotated[CoefficientLike | None, RECHARGE] = None
    recharge_value: Annotated[CoefficientLike | None, RECHARGE_VALUE] = None
    boundaries: Annotated[Sequence[DarcyBoundary], Table("boundary", DarcyBoundary)] = ()
    wells: Annotated[Sequence[Well], Table("well", Well)] = ()

    def __post_init__(self) -> None:
        read_keys(self)
        if self.recharge_value is not None and self.recharge is None:
            raise InputError("recharge_value needs a recharge: give that too", "recharge_value")
        if all(boundary.head is None for boundary in self.boundaries):
            raise InputError(
                "the Darcy flow has no head, so it is not determined and its water has nowhere to "
                "go: add a [[darcy.boundary]] with where and head",
                "darcy",
            )

    @property
    def has_sources(self) -> bool:
        """Whether water enters or leaves inside the domain."""
        return self.recharge is not None or bool(self.wells)


@dataclass(frozen=True)
class Ground:
    """What multiplies the conductivity exp(a): a 2D aquifer's thickness, and a factor by axis."""

    thickness: Coefficient | None
    anisotropy: tuple[Formula, ...]


def friction(resistance: Sequence[Expr], q: Expr, w: Expr) -> Expr:
    """Return the integrand of Darcy's law, for one component of the flux."""
    return resistance[0] * q * w


def coupling(q: Expr, mu: Expr, normal: Expr) -> Expr:
    """Return the integrand μ q·n, which couples a cell's flux to the heads on its facets."""
    return mu * ufl.dot(q, normal)


def flow_of(darcy: Darcy, dimension: int) -> Stage:
    """Return the stage of the flow, or refuse the keys that do not fit a mesh of this dimension."""
    thickness = parts_of(darcy, THICKNESS)
    anisotropy = cast(tuple[Formula, ...], parts_of(darcy, ANISOTROPY))
    if anisotropy and len(anisotropy) != dimension:
        message = f"the mesh is {dimension}D: give anisotropy {dimension} factors"
        raise InputError(message, "anisotropy")
    if dimension == 3 and thickness:
        raise InputError("a 3D mesh has a thickness of its own: remove this one", "thickness")
    if dimension == 3 and darcy.recharge is not None:
        raise InputError(
            "in 3D, recharge enters through the top: give that [[darcy.boundary]] an inflow, "
            "and its [[boundary]] the value of u",
            "recharge",
        )
    ground = Ground(thickness[0] if thickness else None, anisotropy)
    limits = (OF_DARCY, OF_GROUND) if thickness or anisotropy else (OF_DARCY,)
    return Stage(
        solve=Solve.DARCY,
        terms=(Term(friction, ground, None, limits), *summed(water_terms(darcy, darcy.wells))),
        conditions=tuple(_condition(boundary, thickness) for boundary in darcy.boundaries),
    )


def porosity_of(darcy: Darcy) -> Coefficient:
    """Return the water in a unit of the mesh's volume: the porosity times any thickness."""
    porosity, *thickness = *parts_of(darcy, POROSITY), *parts_of(darcy, THICKNESS)
    return multiplied("porosity", porosity, *thickness)


def _condition(boundary: DarcyBoundary, thickness: tuple[Coefficient, ...]) -> Condition:
    where = as_selector("where", boundary.where)
    if head := parts_of(boundary, HEAD):
        return Condition(where, f"head = {boundary.head}", value=head[0])
    term = Term(supply, Stated(INFLOW, parts_of(boundary, INFLOW), factors=thickness), None)
    return Condition(where, f"inflow = {boundary.inflow}", terms=(term,))
