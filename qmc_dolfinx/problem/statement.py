"""A problem as its user states it, before any mesh is loaded. A study file has the same keys."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as default
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.expressions.file_data import DataFile, FileData
from qmc_dolfinx.expressions.formula import Formula, arrays_in, symbol_of
from qmc_dolfinx.expressions.inputs import (
    Coefficient,
    Selector,
    as_coefficient,
    as_components,
    as_list,
    set_frozen,
)
from qmc_dolfinx.fields.kinds import Field
from qmc_dolfinx.problem.boundaries import Boundary
from qmc_dolfinx.problem.darcy import Darcy
from qmc_dolfinx.problem.functionals import Functional, evaluation_order
from qmc_dolfinx.problem.named_data import Data, arrays_by_symbol, bound, source_of_data
from qmc_dolfinx.problem.parameters import Parameter
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.values import choice, number, whole

SHAPES = {"square": 2, "cube": 3}
STABILIZATIONS = ("none", "supg", "supg-paper")


class _DefaultDegree(int):
    """The degree 1, marked as a default so that `total_tol` may choose another."""


class _DefaultStabilization(str):
    """The stabilization "none", marked as a default so that `total_tol` may choose another."""


def is_named(setting: int | str) -> bool:
    """Say whether the user gave this degree or stabilization, and did not leave the default."""
    return not isinstance(setting, _DefaultDegree | _DefaultStabilization)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The equation −∇·(diffusivity ∇u) + (random flow + velocity)·∇u + reaction u = source.

    With no argument it is the paper's problem. A *coefficient* is a number, an expression as text,
    a UFL expression, a NumPy function of points (3, n), or a file's array.

    Parameters
    ----------
    mesh : str, path or dolfinx.mesh.Mesh
        "square", "cube", a mesh file, or a mesh on ``COMM_SELF``.
    cells : int, optional
        The cells along a side of the square (default 63) or the cube (default 16).
    tags : path or list of paths, optional
        Other files with tags for the mesh, matched by the positions of their nodes.
    epsilon : float
        The default diffusivity, which expressions may name.
    source : coefficient, optional
        By default it is the paper's, d π²/ε · Π sin(π x_i).
    degree : {1, 2, 3}, optional
        The degree of the elements. Left out it is 1, but `total_tol` chooses.
    stabilization : {"none", "supg", "supg-paper"}, optional
        Left out it is "none", but `total_tol` chooses.
    velocity : list of coefficients, optional
        A given flow, which is added to the random one.
    reaction, diffusivity : coefficient, optional
        By default they are 0 and `epsilon`.
    dispersivity : pair of coefficients, optional
        α_L and α_T, which add α_T |b| I + (α_L − α_T) b⊗b/|b| to the diffusivity.
    darcy : Darcy, optional
        Makes exp(a) a conductivity, in place of a stream function.
    parameters : list of Parameter, optional
        Uncertain scalars, which expressions may name.
    data : list of Data, optional
        Arrays in files, which expressions may name too.
    field : Field, optional
        The random field a.
    boundaries : list of Boundary, optional
        Later entries override earlier ones. Where none applies, u = 0.
    functionals : list of Functional, optional
        By default they are the paper's two point values.

    Examples
    --------
    >>> problem = Problem(
    ...     velocity=[1, 0],
    ...     source="load * exp(-((x - 0.2)^2 + (y - 0.5)^2) / 0.01)",
    ...     parameters=[Parameter("load", "lognormal", mean=5, std=1)],
    ...     boundaries=[Boundary("right", flux=0)],
    ...     functionals=[Functional("outlet", kind="average", boundary="right")],
    ... )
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
    diffusivity: Coefficient = None
    dispersivity: Any = None
    darcy: Darcy | None = None
    parameters: Sequence[Parameter] = ()
    data: Sequence[Data] = ()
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
            ("diffusivity", as_coefficient),
            ("dispersivity", _as_dispersivities),
        )
        for key, read in readers:
            if getattr(self, key) is not None:
                set_frozen(self, **{key: read(key, getattr(self, key))})
        if not isinstance(self.field, Field):
            raise InputError("field must be a Field(...)", "field")
        if not isinstance(self.darcy, Darcy | None):
            raise InputError("darcy must be a Darcy(...)", "darcy")
        if self.darcy and (self.field.walls or self.field.potential == "vector"):
            key = "walls" if self.field.walls else "potential"
            raise InputError(
                f"{key} shapes a stream function, and a Darcy flow has none: remove it. "
                "Boundaries without a [[darcy.boundary]] are closed",
                key,
            )
        lists = {
            "boundaries": Boundary,
            "functionals": Functional,
            "parameters": Parameter,
            "data": Data,
        }
        for key, kind in lists.items():
            set_frozen(self, **{key: as_list(key, getattr(self, key), kind)})
        self._bind_data()
        self._check_parameters()
        names = [functional.name for functional in self.functionals]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two functionals are named {repeated[0]!r}: rename one")

    def _bind_data(self) -> None:
        """Make the names of `data` mean their arrays in every expression."""
        arrays = arrays_by_symbol(self.data)
        for name in [p.name for p in self.parameters] + [f.name for f in self.functionals]:
            if symbol_of(name) in arrays:
                raise InputError(f"the name {name!r} is taken by [[data]]: rename one of them")
        set_frozen(self, **{key: bound(value, arrays) for key, value in vars(self).items()})
        for functional in self.functionals:
            if arrays_in(functional.expression, *(functional.point or ())):
                raise InputError(
                    f"{functional.name!r} names data, which vary in space, in its point or its "
                    "expression: use them in a weight or a region"
                )

    def _check_parameters(self) -> None:
        """Refuse an unknown name in an expression, and a parameter that is unused or ambiguous."""
        symbols = [parameter.symbol for parameter in self.parameters]
        formulas = [value for _, value in coefficients_of(self) if isinstance(value, Formula)]
        for formula in formulas:
            formula.check_names(
                [*symbols, *(symbol_of(each.name) for each in self.data)],
                ". An uncertain scalar needs a [[parameter]], and a file's array a [[data]]",
            )
        functionals = {symbol_of(functional.name) for functional in self.functionals}
        for functional in self.functionals:
            if functional.expression:
                functional.expression.check_names([*sorted(functionals), *symbols])
                formulas.append(functional.expression)
        evaluation_order(self.functionals)
        used = {name for formula in formulas for name in formula.names}
        for name, symbol in ((parameter.name, parameter.symbol) for parameter in self.parameters):
            if symbols.count(symbol) > 1:
                raise InputError(
                    f"two parameters are named {name!r}, in any letter case: rename one"
                )
            if symbol in functionals:
                raise InputError(f"the name {name!r} is taken by a functional: rename one of them")
            if re.fullmatch(r"y_?\d+", symbol) and self.field.kind != "none":
                raise InputError(
                    f"the name {name!r} is taken by a term of the field: rename the parameter, or "
                    'give the field kind = "none"'
                )
            if symbol not in used:
                raise InputError(f"no expression uses the parameter {name!r}: use it, or remove it")


def _as_dispersivities(key: str, value: Any) -> tuple[Coefficient, ...]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise InputError(f"{key} must be a list [along the flow, across it], as [0.1, 0.01]", key)
    return tuple(as_coefficient(key, part) for part in value)


def coefficients_of(problem: Problem) -> list[tuple[str, Coefficient]]:
    """Return every coefficient that the user gave, with its key. A list's parts come singly."""
    field = problem.field
    darcy = problem.darcy
    owners: list[tuple[Any, tuple[str, ...]]] = [
        (problem, ("source", "velocity", "reaction", "diffusivity", "dispersivity")),
        (field, ("mean", "modes") if isinstance(field.modes, tuple) else ("mean",)),
        *((boundary, ("value", "flux", "transfer")) for boundary in problem.boundaries),
        *((functional, ("weight",)) for functional in problem.functionals),
    ]
    if darcy:
        owners += [(darcy, ("porosity",)), *((b, ("head", "inflow")) for b in darcy.boundaries)]
    given = [(key, getattr(owner, key)) for owner, keys in owners for key in keys]
    parts = [(key, value if isinstance(value, tuple) else (value,)) for key, value in given]
    return [(key, part) for key, values in parts for part in values if part is not None]


def files_of(problem: Problem) -> list[DataFile]:
    """Return the arrays that the problem reads, by name or in place of an expression."""
    inline = [value.source for _, value in coefficients_of(problem) if isinstance(value, FileData)]
    return [*map(source_of_data, problem.data), *dict.fromkeys(inline)]


def flow_selections(problem: Problem) -> list[tuple[str, Selector]]:
    """Return the selections of facets that shape the flow, each with its key."""
    darcy = [("where", b.where) for b in problem.darcy.boundaries] if problem.darcy else []
    return darcy + ([("walls", problem.field.walls)] if problem.field.walls else [])


def selections_of(problem: Problem) -> list[tuple[str, Selector]]:
    """Return all selections of facets, each with its key."""
    conditions = [("where", boundary.where) for boundary in problem.boundaries]
    functionals = [("boundary", f.boundary) for f in problem.functionals if f.boundary]
    return conditions + functionals + flow_selections(problem)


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
