"""Flow through a porous medium, as its user states it. flows/darcy.py solves for it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from qmc_dolfinx.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_list,
    as_selector,
    set_frozen,
)
from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.mesh.triangulation import patches
from qmc_dolfinx.problem.boundaries import by_last_selection
from qmc_dolfinx.support.arrays import Integers
from qmc_dolfinx.support.errors import InputError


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

    The flux is q = −exp(a) ∇h with ∇·q = 0, and the velocity is b = q / porosity.

    Parameters
    ----------
    porosity : coefficient, optional
        A fraction, by default 1.
    boundaries : list of DarcyBoundary
        At least one must give a head. Facets that none selects are closed.

    Examples
    --------
    >>> sides = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]
    >>> flow = Darcy(porosity=0.3, boundaries=sides)
    """

    porosity: Coefficient = 1.0
    boundaries: Sequence[DarcyBoundary] = ()

    def __post_init__(self) -> None:
        set_frozen(self, porosity=as_coefficient("porosity", self.porosity))
        set_frozen(self, boundaries=as_list("boundaries", self.boundaries, DarcyBoundary))
        if all(boundary.head is None for boundary in self.boundaries):
            raise InputError(
                "the Darcy flow has no head, so it is not determined: add a [[darcy.boundary]] "
                "with where and head",
                "darcy",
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
