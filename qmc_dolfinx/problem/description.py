"""A problem as its user states it, apart from any discretisation. A study file has these keys."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as default
from numbers import Integral
from pathlib import Path
from typing import Any
from unicodedata import category

import numpy as np
import ufl

from qmc_dolfinx.problem.formula import Formula
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.support.values import choice, number, whole

SHAPES = {"square": 2, "cube": 3}
STABILIZATIONS = ("none", "supg", "supg-paper")
MAX_TERMS = 10_000
MAX_FUNCTIONALS = 1_000

# A number, an expression as text, a UFL expression, or a NumPy function of points (3, n)
type Coefficient = Any
# A physical name, a tag, a condition as text or as a NumPy function, or a list of these
type Selector = Any


def _coefficient(key: str, value: Any) -> Coefficient:
    if isinstance(value, str):
        return Formula(key, value)
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape:
        raise InputError(f"{key} must be scalar, but has the shape {value.ufl_shape}", key)
    if isinstance(value, Formula) or callable(value):  # UFL expressions are callable
        return value
    return Formula(key, repr(number(key, value)))


def _components(key: str, value: Any) -> tuple[Coefficient, ...]:
    if isinstance(value, ufl.core.expr.Expr) and len(value.ufl_shape) == 1:
        value = [value[i] for i in range(value.ufl_shape[0])]
    if not isinstance(value, list | tuple | np.ndarray) or len(value) not in (2, 3):
        raise InputError(
            f"{key} must be a list of 2 or 3 components such as [0.5, 0.25], with a point as "
            f"the decimal mark, not {quoted(value)}",
            key,
        )
    return tuple(_coefficient(key, component) for component in value)


def _selector(key: str, value: Any) -> tuple[Selector, ...]:
    parts = value if isinstance(value, list | tuple) else [value]
    if not parts or not all(isinstance(p, str | Integral) or callable(p) for p in parts):
        raise InputError(
            f'{key} must be a physical name, a tag, a condition such as "x == 0", or a list '
            f"of these, not {quoted(value)}",
            key,
        )
    return tuple(part if callable(part) else str(part).strip() for part in parts)


def _store(instance: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """The random field a = mean + Σ_{j ≤ terms} y_j ψ_j; the stream function is exp(a).

    Attributes:
        kind: "sine", "matern", "gaussian" or "file".
        nu: The decay of sine modes (default 5), or the Matérn smoothness (default 2.5).
        terms: The number of modes: by default 200, or all of `modes`.
        mean: The mean of a.
        variance: Of a at a point, for the two covariances (default 1).
        correlation_length: For the two covariances (default: a quarter of the diameter).
        modes: For "file": a path, an array (nodes, terms), or a list of coefficients.
    """

    kind: str | None = None
    nu: float | None = None
    terms: int | None = None
    mean: Coefficient = 0.0
    variance: float | None = None
    correlation_length: float | None = None
    modes: Any = None

    def __post_init__(self) -> None:
        takes = {
            "sine": {"nu"},
            "matern": {"nu", "variance", "correlation_length"},
            "gaussian": {"variance", "correlation_length"},
            "file": {"modes"},
        }
        implied = "sine" if self.modes is None else "file"
        kind = implied if self.kind is None else str(self.kind).lower().replace("é", "e")
        kind = choice("kind", kind, tuple(takes))
        for key in ("nu", "variance", "correlation_length", "modes"):
            if getattr(self, key) is not None and key not in takes[kind]:
                raise InputError(f"a field of kind {kind!r} has no {key}: remove it", key)
        if kind == "file" and self.modes is None:
            raise InputError('a field of kind "file" needs modes = "FILE"', "kind")
        _store(self, kind=kind, mean=_coefficient("mean", self.mean))
        for key, most in (("nu", 100), ("variance", 1e4), ("correlation_length", 1e100)):
            if getattr(self, key) is not None:
                _store(self, **{key: number(key, getattr(self, key), above=0, most=most)})
        if self.terms is not None:
            _store(self, terms=whole("terms", self.terms, 1, MAX_TERMS))
        if isinstance(self.modes, list | tuple):
            _store(self, modes=tuple(_coefficient("modes", mode) for mode in self.modes))
        elif not isinstance(self.modes, str | os.PathLike | np.ndarray | None):
            raise InputError("modes must be a file, an array or a list of expressions", "modes")


@dataclass(frozen=True, eq=False)
class Boundary:
    """On the facets `where`, either u = value or ε ∂u/∂n = flux (positive into the domain)."""

    where: Selector
    value: Coefficient = default(default=None, kw_only=True)
    flux: Coefficient = default(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.value is None) == (self.flux is None):
            raise InputError("give a boundary exactly one of value and flux", "where")
        key = "flux" if self.value is None else "value"
        _store(self, where=_selector("where", self.where))
        _store(self, **{key: _coefficient(key, getattr(self, key))})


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
        _store(self, name=name)
        if sum(value is not None for value in (self.point, self.kind, self.form)) != 1:
            raise InputError(
                f"give the functional {name!r} either a point, or a kind (average, integral or "
                "flux)",
                "name",
            )
        if self.kind is not None:
            _store(self, kind=choice("kind", self.kind, ("average", "integral", "flux")))
        if self.point is not None:
            _store(self, point=_components("point", self.point))
        if self.form is not None and not callable(self.form):  # UFL forms are callable
            raise InputError("form must be a UFL form or a function of v, in Python", "form")
        for key, read in (("region", _selector), ("boundary", _selector), ("weight", _coefficient)):
            if getattr(self, key) is not None:
                if self.kind is None:
                    raise InputError(f"{key} goes with a kind, not a point or a form", key)
                _store(self, **{key: read(key, getattr(self, key))})
        if self.region is not None and (self.boundary is not None or self.kind == "flux"):
            raise InputError(f"{name!r} is taken on a boundary: remove its region", "region")


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """−ε Δu + (curl φ + velocity)·∇u + reaction u = source. The defaults are the paper's.

    Attributes:
        mesh: "square", "cube", a .msh, .xdmf or .vtu file, or a DOLFINx mesh on COMM_SELF.
        cells: Along a side of the square (default 63) or the cube (default 16).
        source: By default d π²/ε · Π sin(π x_i).
        stabilization: "none", "supg" or "supg-paper".
        boundaries: Later entries override earlier ones; elsewhere u = 0.
        functionals: By default the paper's two point values.
    """

    mesh: Any = "square"
    cells: int | None = None
    epsilon: float = 0.1
    source: Coefficient = None
    degree: int = 1
    stabilization: str = "none"
    velocity: Any = None
    reaction: Coefficient = None
    field: Field = default(default_factory=Field)
    boundaries: Sequence[Boundary] = ()
    functionals: Sequence[Functional] = ()

    def __post_init__(self) -> None:
        if isinstance(self.mesh, str) and not Path(self.mesh).suffix:
            _store(self, mesh=choice("shape", self.mesh, tuple(SHAPES)))
        elif isinstance(self.mesh, str | os.PathLike):
            _store(self, mesh=Path(self.mesh))
        elif not hasattr(self.mesh, "topology"):
            raise InputError('mesh must be "square", "cube", a file or a DOLFINx mesh', "mesh")
        if self.cells is not None:
            if not isinstance(self.mesh, str):
                raise InputError("cells is for the square and the cube: remove it", "cells")
            _store(self, cells=whole("cells", self.cells, 1, 10**9))
        _store(
            self,
            epsilon=number("epsilon", self.epsilon, above=0),
            degree=whole("degree", self.degree, 1, 3),
            stabilization=choice("stabilization", self.stabilization, STABILIZATIONS),
        )
        readers = (("source", _coefficient), ("reaction", _coefficient), ("velocity", _components))
        for key, read in readers:
            if getattr(self, key) is not None:
                _store(self, **{key: read(key, getattr(self, key))})
        if not isinstance(self.field, Field):
            raise InputError("field must be a Field(...)", "field")
        for key, kind in (("boundaries", Boundary), ("functionals", Functional)):
            items = getattr(self, key)
            if not isinstance(items, list | tuple) or not all(isinstance(i, kind) for i in items):
                raise InputError(f"{key} must be a list of {kind.__name__}(...)", key)
            if len(items) > MAX_FUNCTIONALS:
                raise InputError(f"more than {MAX_FUNCTIONALS:,} {key}: split the study", key)
            _store(self, **{key: tuple(items)})
        names = [functional.name for functional in self.functionals]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two functionals are named {repeated[0]!r}: rename one")


def source_of(problem: Problem, dimension: int) -> Coefficient:
    if problem.source is not None:
        return problem.source
    sines = "*".join(f"sin(pi*{x})" for x in "xyz"[:dimension])
    return Formula("source", f"{dimension}*pi**2/epsilon*{sines}")


def functionals_of(problem: Problem, dimension: int) -> Sequence[Functional]:
    points = {"G1": ["1/3", "3/4", "1/2"], "G2": ["1/4", "2/3", "1/2"]}
    return problem.functionals or [
        Functional(name, point=point[:dimension]) for name, point in points.items()
    ]
