"""Boundary conditions as users state them, and the facets on which each one holds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from dataclasses import field as default

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.space.coefficients.selection import select_facets
from qmc_dolfinx.space.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_selector,
    set_frozen,
)


@dataclass(frozen=True, eq=False)
class Boundary:
    """A boundary condition for u. Give it a `value`, a `flux`, or a `value` with a `transfer`.

    Parameters
    ----------
    where : str, int, callable or list
        The facets: a name such as ``"left"``, a tag, or a condition such as ``"x == 0"``.
    value : coefficient, optional
        The value of u there. With `transfer`, it is that of the surroundings.
    flux : coefficient, optional
        The diffusive flux into the domain.
    transfer : coefficient, optional
        Makes that flux ``transfer * (value - u)``.

    Examples
    --------
    >>> inlet = Boundary("left", value="sin(pi * y)")
    >>> outlet = Boundary("right", flux=0)
    """

    where: Selector
    value: Coefficient = default(default=None, kw_only=True)
    flux: Coefficient = default(default=None, kw_only=True)
    transfer: Coefficient = default(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.transfer is not None:
            if self.value is None:
                raise InputError("transfer needs a value, that of the surroundings", "transfer")
            set_frozen(self, transfer=as_coefficient("transfer", self.transfer))
        if (self.value is None) == (self.flux is None):
            raise InputError("give a boundary exactly one of value and flux", "where")
        key = "flux" if self.value is None else "value"
        set_frozen(self, where=as_selector("where", self.where))
        set_frozen(self, **{key: as_coefficient(key, getattr(self, key))})


def by_last_selection[T](
    domain: Domain, conditions: Sequence[T], wheres: Iterable[Selector], epsilon: float
) -> list[tuple[Integers, T]]:
    """Return each condition with the facets that it keeps, where later ones override earlier."""
    selections = [select_facets(domain, "where", where, epsilon) for where in wheres]
    facets = np.unique(np.concatenate(selections))
    owner = np.zeros(len(facets), dtype=int)
    for i, selected in enumerate(selections):
        owner[np.isin(facets, selected)] = i
    return [(facets[owner == i], conditions[i]) for i in np.unique(owner)]


def facets_by_condition(
    domain: Domain, boundaries: Sequence[Boundary], epsilon: float
) -> list[tuple[Integers, Boundary]]:
    """Return each condition with its facets. The first is the default, u = 0, if it keeps any."""
    conditions = [Boundary(lambda x: np.ones(x.shape[1]), value=0), *boundaries]
    return by_last_selection(domain, conditions, (c.where for c in conditions), epsilon)
