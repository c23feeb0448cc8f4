"""Flow through a porous medium, as its user states it. flows/darcy.py solves for it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.mesh.triangulation import patches
from qmc_dolfinx.problem.boundaries import by_last_selection
from qmc_dolfinx.problem.points import Well
from qmc_dolfinx.space.expressions.formula import DefaultFormula
from qmc_dolfinx.space.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_components,
    as_list,
    as_selector,
    as_uniform,
    set_frozen,
)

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

    where: Selector
    _: KW_ONLY
    head: Coefficient = None
    inflow: Coefficient = None

    def __post_init__(self) -> None:
        if (self.head is None) == (self.inflow is None):
            raise InputError("give a boundary of the flow exactly one of head and inflow", "where")
        key = "inflow" if self.head is None else "head"
        set_frozen(self, where=as_selector("where", self.where))
        set_frozen(self, **{key: as_coefficient(key, getattr(self, key))})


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

    porosity: Coefficient = _NO_POROSITY
    boundaries: Sequence[DarcyBoundary] = ()
    thickness: Coefficient = None
    anisotropy: Any = None
    recharge: Coefficient = None
    recharge_value: Coefficient = None
    wells: Sequence[Well] = ()

    def __post_init__(self) -> None:
        for key in ("thickness", "recharge", "recharge_value"):
            if getattr(self, key) is not None:
                set_frozen(self, **{key: as_coefficient(key, getattr(self, key))})
        if self.recharge_value is not None and self.recharge is None:
            raise InputError("recharge_value needs a recharge: give that too", "recharge_value")
        if self.anisotropy is not None:
            factors = as_components("anisotropy", self.anisotropy)
            set_frozen(self, anisotropy=tuple(as_uniform("anisotropy", each) for each in factors))
        set_frozen(self, wells=as_list("wells", self.wells, Well))
        set_frozen(self, porosity=as_coefficient("porosity", self.porosity))
        set_frozen(self, boundaries=as_list("boundaries", self.boundaries, DarcyBoundary))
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

    def check_dimension(self, dimension: int) -> None:
        """Refuse the keys that do not fit a mesh of this dimension."""
        if self.anisotropy and len(self.anisotropy) != dimension:
            raise InputError(
                f"the mesh is {dimension}D: give anisotropy {dimension} factors", "anisotropy"
            )
        if dimension == 3 and self.thickness is not None:
            raise InputError("a 3D mesh has a thickness of its own: remove this one", "thickness")
        if dimension == 3 and self.recharge is not None:
            raise InputError(
                "in 3D, recharge enters through the top: give that [[darcy.boundary]] an inflow, "
                "and its [[boundary]] the value of u",
                "recharge",
            )


def darcy_conditions(
    darcy: Darcy, domain: Domain, epsilon: float
) -> list[tuple[Integers, DarcyBoundary]]:
    """Return each of the flow's conditions with the facets that it keeps."""
    return by_last_selection(domain, darcy.boundaries, (b.where for b in darcy.boundaries), epsilon)


def check_heads(darcy: Darcy, domain: Domain, epsilon: float) -> None:
    """Refuse a mesh in which some separate part has no head, since its flow is not determined."""
    parts = patches(domain.cell_facets)
    heads = [own for own, b in darcy_conditions(darcy, domain, epsilon) if b.head is not None]
    at_heads = domain.cells_at(np.concatenate([domain.boundary[:0], *heads]))[0]
    has_head = np.isin(parts, parts[at_heads])
    if not has_head.all():
        raise InputError(
            "the Darcy flow has no head in the part of the mesh at "
            f"{rough_point(domain.midpoints()[has_head.argmin()])}: give one on its boundary, in "
            "an entry that no later one overrides",
            "darcy",
        )
