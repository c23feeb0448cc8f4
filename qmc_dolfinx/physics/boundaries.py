"""The conditions on u at facets: a value, a diffusive flux g, or a transfer α to the surroundings.

A flux is the term (g, v) on its facets. A transfer towards the value u₀ is (α u, v) = (α u₀, v).

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.physics.keys import Effect, Key, Place, Sign, parts_of, read_keys
from qmc_dolfinx.physics.stages import Condition, Entry, Stated, Term, supply, uptake
from qmc_dolfinx.space.expressions.inputs import (
    CoefficientLike,
    SelectorLike,
    as_selector,
    set_frozen,
)

VALUE = Key("value", Place.FACETS, Effect.VALUE, may_depend_on_time=True)
FLUX = Key("flux", Place.FACETS, Effect.SUPPLY, may_depend_on_time=True)
TRANSFER = Key("transfer", Place.FACETS, Effect.REACTION, sign=Sign.NOT_NEGATIVE)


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

    where: SelectorLike
    _: KW_ONLY
    value: Annotated[CoefficientLike | None, VALUE] = None
    flux: Annotated[CoefficientLike | None, FLUX] = None
    transfer: Annotated[CoefficientLike | None, TRANSFER] = None

    def __post_init__(self) -> None:
        if self.transfer is not None and self.value is None:
            raise InputError("transfer needs a value, that of the surroundings", "transfer")
        if (self.value is None) == (self.flux is None):
            raise InputError("give a boundary exactly one of value and flux", "where")
        set_frozen(self, where=as_selector("where", self.where))
        read_keys(self)


def conditions_of(boundaries: Sequence[Boundary]) -> tuple[Condition, ...]:
    """Return a condition for each boundary, after the default: u = 0 on the whole boundary."""
    default = Boundary(lambda x: np.ones(x.shape[1]), value=0)
    return tuple(map(_condition, [default, *boundaries]))


def _condition(boundary: Boundary) -> Condition:
    where = as_selector("where", boundary.where)
    value = parts_of(boundary, VALUE)
    if transfer := parts_of(boundary, TRANSFER):
        terms = (
            Term(uptake, Stated(TRANSFER, transfer), Entry.CROSSING),
            Term(supply, Stated(FLUX, value, factors=transfer), Entry.SUPPLIED),
        )
        return Condition(where, f"u = {boundary.value} by transfer", terms=terms)
    if value:
        return Condition(where, f"u = {boundary.value}", value=value[0])
    term = Term(supply, Stated(FLUX, parts_of(boundary, FLUX)), Entry.SUPPLIED)
    return Condition(where, f"flux = {boundary.flux}", terms=(term,))
