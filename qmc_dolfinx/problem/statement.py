"""A problem as its user states it, apart from any discretisation. A study file has these keys."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as default
from pathlib import Path
from typing import Any

from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.inputs import (
    Coefficient,
    as_coefficient,
    as_components,
    set_frozen,
)
from qmc_dolfinx.fields.kinds import Field
from qmc_dolfinx.problem.boundaries import Boundary
from qmc_dolfinx.problem.functionals import Functional
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.values import choice, number, whole

SHAPES = {"square": 2, "cube": 3}
STABILIZATIONS = ("none", "supg", "supg-paper")
MAX_FUNCTIONALS = 1_000


class _DefaultDegree(int):
    """1, but `total_tol` may choose another."""


class _DefaultStabilization(str):
    """None, but `total_tol` may choose another."""


def is_named(setting: int | str) -> bool:
    """Whether the user gave this degree or stabilization."""
    return not isinstance(setting, _DefaultDegree | _DefaultStabilization)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """−ε Δu + (curl φ + velocity)·∇u + reaction u = source. The defaults are the paper's.

    Attributes:
        mesh: "square", "cube", a mesh file, or a DOLFINx mesh on COMM_SELF.
        cells: Along a side of the square (default 63) or the cube (default 16).
        tags: Other files with tags for the mesh, matched by the positions of their nodes.
        source: By default d π²/ε · Π sin(π x_i).
        degree: 1, 2 or 3. Left out it is 1, but `total_tol` chooses.
        stabilization: "none", "supg" or "supg-paper". Left out it is the first, or chosen too.
        boundaries: Later entries override earlier ones; elsewhere u = 0.
        functionals: By default the paper's two point values.
    """

    mesh: Any = "square"
    cells: int | None = None
    tags: Any = ()
    epsilon: float = 0.1
    source: Coefficient = None
    degree: int = _DefaultDegree(1)
    stabilization: str = _DefaultStabilization("none")
    velocity: Any = None
    reaction: Coefficient = None
    field: Field = default(default_factory=Field)
    boundaries: Sequence[Boundary] = ()
    functionals: Sequence[Functional] = ()

    def __post_init__(self) -> None:
        if isinstance(self.mesh, str) and not Path(self.mesh).suffix:
            set_frozen(self, mesh=choice("shape", self.mesh, tuple(SHAPES)))
        elif isinstance(self.mesh, str | os.PathLike):
            set_frozen(self, mesh=Path(self.mesh))
        elif not hasattr(self.mesh, "topology"):
            raise InputError('mesh must be "square", "cube", a file or a DOLFINx mesh', "mesh")
        tags = self.tags if isinstance(self.tags, list | tuple) else [self.tags]
        if not all(isinstance(path, str | os.PathLike) for path in tags):
            raise InputError("tags must be a file's path, or a list of them", "tags")
        if tags and isinstance(self.mesh, str):
            raise InputError("tags go with a mesh file: name that too", "tags")
        set_frozen(self, tags=tuple(map(Path, tags)))
        if self.cells is not None:
            if not isinstance(self.mesh, str):
                raise InputError("cells is for the square and the cube: remove it", "cells")
            set_frozen(self, cells=whole("cells", self.cells, 1, 10**9))
        set_frozen(self, epsilon=number("epsilon", self.epsilon, above=0))
        if is_named(self.degree):
            set_frozen(self, degree=whole("degree", self.degree, 1, 3))
        if is_named(self.stabilization):
            stabilization = choice("stabilization", self.stabilization, STABILIZATIONS)
            set_frozen(self, stabilization=stabilization)
        readers = (
            ("source", as_coefficient),
            ("reaction", as_coefficient),
            ("velocity", as_components),
        )
        for key, read in readers:
            if getattr(self, key) is not None:
                set_frozen(self, **{key: read(key, getattr(self, key))})
        if not isinstance(self.field, Field):
            raise InputError("field must be a Field(...)", "field")
        for key, kind in (("boundaries", Boundary), ("functionals", Functional)):
            items = getattr(self, key)
            if not isinstance(items, list | tuple) or not all(isinstance(i, kind) for i in items):
                raise InputError(f"{key} must be a list of {kind.__name__}(...)", key)
            if len(items) > MAX_FUNCTIONALS:
                raise InputError(f"more than {MAX_FUNCTIONALS:,} {key}: split the study", key)
            set_frozen(self, **{key: tuple(items)})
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
