"""Functionals as users state them."""

from dataclasses import dataclass
from dataclasses import field as default
from typing import Any
from unicodedata import category

import numpy as np

from qmc_dolfinx.expressions.formula import Formula, varies
from qmc_dolfinx.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_components,
    as_selector,
    set_frozen,
)
from qmc_dolfinx.expressions.selection import extent_of, select_facets
from qmc_dolfinx.expressions.separation import separate
from qmc_dolfinx.mesh.domain import Domain, format_point
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.support.values import choice

KINDS = ("average", "integral", "flux")


@dataclass(frozen=True, eq=False)
class Functional:
    """A linear functional of u: give it a `point`, a `kind` or a `form`.

    Attributes:
        point: The value of u there.
        kind: "integral" is ∫ w u and "average" is ∫ w u / ∫ w, over a `region` (by default the
            domain) or a `boundary`. "flux" is the diffusive outflow −∫ w ε ∂u/∂n.
        weight: w, by default 1.
        form: A UFL linear form, or a function that makes one from a test function.
    """

    name: str
    point: Any = default(default=None, kw_only=True)
    kind: str | None = default(default=None, kw_only=True)
    region: Selector = default(default=None, kw_only=True)
    boundary: Selector = default(default=None, kw_only=True)
    weight: Coefficient = default(default=None, kw_only=True)
    form: Any = default(default=None, kw_only=True)

    def __post_init__(self) -> None:
        name = str(self.name).strip()
        if not 0 < len(name) <= 200 or any(category(c) in ("Cc", "Cs", "Zl") for c in name):
            raise InputError(f"name {quoted(name)} must be 1 to 200 characters on a line", "name")
        set_frozen(self, name=name)
        if sum(value is not None for value in (self.point, self.kind, self.form)) != 1:
            raise InputError(
                f"give the functional {name!r} either a point, or a kind (average, integral or "
                "flux)",
                "name",
            )
        if self.kind is not None:
            set_frozen(self, kind=choice("kind", self.kind, KINDS))
        if self.point is not None:
            set_frozen(self, point=as_components("point", self.point))
            for part in filter(varies, self.point):
                part.check_names((), ". A functional's place cannot name a parameter")
        if self.form is not None and not callable(self.form):  # UFL forms are callable
            raise InputError("form must be a UFL form or a function of v, in Python", "form")
        for key, read in (
            ("region", as_selector),
            ("boundary", as_selector),
            ("weight", as_coefficient),
        ):
            if getattr(self, key) is not None:
                if self.kind is None:
                    raise InputError(f"{key} goes with a kind, not a point or a form", key)
                set_frozen(self, **{key: read(key, getattr(self, key))})
        if varies(self.weight) and separate(self.weight).rest:
            raise InputError(
                f"parameters may scale the parts of a weight, as in speed * (1 - y^2), but not "
                f"move it as in {self.weight!r}: a functional's place is certain",
                "weight",
            )
        if self.region is not None and (self.boundary is not None or self.kind == "flux"):
            raise InputError(f"{name!r} is taken on a boundary: remove its region", "region")


def point_of(functional: Functional, domain: Domain, epsilon: float) -> Floats:
    """The functional's point, which must lie in the domain."""
    if not all(isinstance(coordinate, Formula) for coordinate in functional.point):
        raise InputError(f"the point of {functional.name!r} must be numbers or text", "point")
    point = np.concatenate([c.at(np.zeros((1, 0)), epsilon) for c in functional.point])
    if len(point) == 3 and domain.dimension == 2 and point[2] == 0:
        point = point[:2]
    if len(point) != domain.dimension:
        raise InputError(
            f"the point of {functional.name!r} has {len(point)} coordinates, but the mesh is "
            f"{domain.dimension}D: give it {domain.dimension}",
            "point",
        )
    if not np.isfinite(point).all() or domain.locate(point[None])[0][0] < 0:
        raise InputError(
            f"the point {format_point(point)} of the functional {functional.name!r} is outside "
            f"the mesh: move it inside; {extent_of(domain)}",
            "point",
        )
    return point


def facets_of(functional: Functional, domain: Domain, epsilon: float) -> Integers:
    return select_facets(domain, "boundary", functional.boundary or ["all"], epsilon)
