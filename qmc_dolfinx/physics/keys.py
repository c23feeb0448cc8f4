"""Keys: the settings that take a coefficient, each with all that the package must know of it.

Checks, sizes, adapted meshes and a study's identity all need to know what a coefficient is. If each
kept a list of names, an omission would be a silent wrong answer. So a `Key` says it once, and the
dataclass in which users give that setting is annotated with it:

    reaction: Annotated[CoefficientLike | None, REACTION] = None

The key has the name of its field, and the module must not postpone its annotations.
A dataclass that holds others marks them with a `Table`. Everything else loops over `givens_of`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.space.coefficients.lagrange import Role
from qmc_dolfinx.space.coefficients.misfit import Scale
from qmc_dolfinx.space.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_list,
    is_coefficient,
    set_frozen,
)


class Place(Enum):
    """Where a coefficient acts."""

    CELLS = "all over the domain"
    FACETS = "on the facets that its table's `where` selects"
    POINT = "at its table's `point`"
    OUTPUT = "where a functional looks"


class Effect(Enum):
    """What a coefficient does to the solution."""

    GROUND = "it steers the flow, as a conductivity does"
    WATER = "it drives the flow, as a head or a well does"
    MEDIUM = "it carries, spreads or holds back the solute"
    REACTION = "it takes up solute in proportion to u"
    VALUE = "u has this value somewhere, or water brings it"
    SUPPLY = "it adds mass, whatever u is"
    NONE = "it changes only what is read"

    @property
    def is_on_flow(self) -> bool:
        return self in (Effect.GROUND, Effect.WATER)

    @property
    def is_on_matrix(self) -> bool:
        """Whether a change of the coefficient needs a new factorisation."""
        return self not in (Effect.VALUE, Effect.SUPPLY, Effect.NONE)


class Sign(Enum):
    """What every sample must keep a coefficient's sign to."""

    ANY = "have any sign"
    NOT_NEGATIVE = "not be negative"
    POSITIVE = "be positive"


def _least_part(parts: Sequence[Floats]) -> Floats:
    return reduce(np.minimum, parts)


class Rule(NamedTuple):
    """What the parts of a list must obey together, at every point and in every sample."""

    holds: Callable[[Sequence[Floats]], np.ndarray]
    words: str  # they follow "must", and end with the remedy


@dataclass(frozen=True, eq=False)
class Key:
    """One setting that takes a coefficient, or a list of them."""

    name: str  # in a study file, and as a keyword
    place: Place
    effect: Effect
    # Checks what the user gave, and returns one coefficient or tuples of them.
    read: Callable[[str, Any], object] = as_coefficient
    # Names it in messages, where the name alone would be unclear.
    label: str = ""
    # How it is projected in an integral over cells
    role: Role = Role.POINTWISE
    # How two of its values are compared, if adapted meshes must follow it as a part of the medium
    scale: Scale | None = None
    # From a part's place and the number of parts, whether it is compared as `Scale.SIGNED` instead
    is_signed_part: Callable[[int, int], bool] = lambda place, parts: False
    may_depend_on_time: bool = False
    sign: Sign = Sign.ANY
    # From its parts' values, the quantity that must have that sign
    least: Callable[[Sequence[Floats]], Floats] = _least_part
    least_is: str = "value"  # what that quantity is, in words for the user
    remedy: str = ""  # for a list whose least has the wrong sign
    rule: Rule | None = None
    # Whether it may be 0 on a boundary with a flux, as an eddy viscosity is on a wall
    may_vanish_at_walls: bool = False
    is_fraction: bool = False
    # Whether it is part of a `Density`, which is taken at fewer points of a cell than a source
    is_density: bool = False

    def __str__(self) -> str:
        return self.label or self.name

    def of_part(self, place: int, parts: int) -> "Key":
        """Return the key as it holds for one of so many parts."""
        return replace(self, scale=Scale.SIGNED) if self.is_signed_part(place, parts) else self


@dataclass(frozen=True)
class Table:
    """Marks a field that holds a dataclass of settings, or a list of them if `is_repeated`."""

    name: str  # in a study file
    kind: type
    is_repeated: bool = True


@dataclass(frozen=True, eq=False)
class Given:
    """What the user gave for one key in one table. A list has several parts."""

    key: Key
    parts: tuple[Coefficient, ...]
    where: Selector = ()  # if it acts on facets


@cache
def marks_of(kind: type) -> dict[str, Key | Table]:
    """Return the key or the table of each of a dataclass's fields that has one, in their order."""
    return {
        entry.name: mark
        for entry in fields(kind)
        for mark in getattr(entry.type, "__metadata__", ())
    }


def tables_of(kind: type) -> dict[str, Table]:
    return {name: mark for name, mark in marks_of(kind).items() if isinstance(mark, Table)}


def read_keys(settings: object) -> None:
    """Check a frozen dataclass's coefficients and tables, and bring each into its one form."""
    defaults = {entry.name: entry.default for entry in fields(settings)}  # type: ignore[arg-type]
    kind: type = type(settings)
    for name, mark in marks_of(kind).items():
        value = getattr(settings, name)
        if value is None and defaults[name] is None:
            continue
        if isinstance(mark, Key):
            set_frozen(settings, **{name: mark.read(name, value)})
        elif mark.is_repeated:
            set_frozen(settings, **{name: as_list(name, value, mark.kind)})
        elif not isinstance(value, mark.kind):
            raise InputError(f"{name} must be a {mark.kind.__name__}(...)", name)


def parts_of(settings: object, key: Key) -> tuple[Coefficient, ...]:
    """Return the coefficients that these settings have for a key, of which there may be none."""
    return tuple(_flattened(getattr(settings, key.name)))


def givens_of(settings: object) -> Iterator[Given]:
    """Yield all that was given in these settings and in their tables, in the fields' order."""
    kind: type = type(settings)
    for name, mark in marks_of(kind).items():
        value = getattr(settings, name)
        if isinstance(mark, Table):
            for table in value if mark.is_repeated else filter(None, [value]):
                yield from givens_of(table)
        elif parts := parts_of(settings, mark):
            yield Given(mark, parts, vars(settings)["where"] if mark.place is Place.FACETS else ())


def coefficients_of(settings: object) -> list[tuple[Key, Coefficient]]:
    """Return every given coefficient with its key. A list's parts come singly."""
    return [
        (given.key.of_part(place, len(given.parts)), part)
        for given in givens_of(settings)
        for place, part in enumerate(given.parts)
    ]


def _flattened(value: object) -> Iterator[Coefficient]:
    if isinstance(value, tuple):
        for part in value:
            yield from _flattened(part)
    elif is_coefficient(value):
        yield value
