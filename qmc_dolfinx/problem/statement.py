"""A problem as its user states it, before any mesh is loaded. A study file has the same keys.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from dataclasses import field as default
from pathlib import Path
from typing import Annotated, Any, Protocol, cast

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.records.observations import (
    Observation,
    changed,
    origin_of,
    remarks_of,
    single_observations,
)
from qmc_dolfinx.core.tables.calendar import Calendar, is_date
from qmc_dolfinx.core.values import DefaultInt, DefaultText, choice, is_named, number, whole
from qmc_dolfinx.physics.advection import VELOCITY
from qmc_dolfinx.physics.boundaries import Boundary
from qmc_dolfinx.physics.darcy import Darcy
from qmc_dolfinx.physics.diffusion import DIFFUSIVITY, DISPERSIVITY
from qmc_dolfinx.physics.keys import (
    Place,
    Table,
    coefficients_of,
    givens_of,
    parts_of,
    read_keys,
    tables_of,
)
from qmc_dolfinx.physics.sources import REACTION, SOURCE, Source, paper_source
from qmc_dolfinx.physics.storage import RETARDATION, Time
from qmc_dolfinx.problem.clock import Clock, RunningClock
from qmc_dolfinx.problem.fields.kinds import Field, walls_of
from qmc_dolfinx.problem.functionals import (
    Functional,
    boundary_of,
    evaluation_order,
    expression_of,
    functional_of,
    region_of,
)
from qmc_dolfinx.problem.named_data import Data, arrays_by_symbol, bound, rebuilt, source_of_data
from qmc_dolfinx.problem.parameters import Parameter
from qmc_dolfinx.space.expressions.file_data import DataFile, FileData
from qmc_dolfinx.space.expressions.formula import Formula, arrays_in, symbol_of
from qmc_dolfinx.space.expressions.inputs import (
    MAX_ITEMS,
    Coefficient,
    CoefficientLike,
    ComponentsLike,
    Selector,
    as_selector,
    set_frozen,
)
from qmc_dolfinx.space.expressions.time_series import TimeSeries

SHAPES = {"square": 2, "cube": 3}
STABILIZATIONS = ("none", "supg", "supg-paper")
# The keywords that a study file has under [mesh]. The others that are no tables are [equation]'s.
_OF_MESH = ("mesh", "cells", "bounds", "tags")

type PathLike = str | os.PathLike[str]
type MeshLike = PathLike | DolfinxMesh


class DolfinxMesh(Protocol):
    @property
    def topology(self) -> object: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The equation −∇·(diffusivity ∇u) + (random flow + velocity)·∇u + reaction u = source.

    With no argument it is the paper's problem. A *coefficient* is a number, an expression as text,
    a UFL expression, a NumPy function of points (3, n), or a file's array.

    Parameters
    ----------
    mesh : str, path or dolfinx.mesh.Mesh
        "square", "cube", a mesh file, or a mesh on ``COMM_SELF``.
    cells : int or list of int, optional
        The cells along each side of the square (default 63) or the cube (default 16).
    bounds : list of pairs, optional
        The ends of each axis, which make the square a rectangle or a box.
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
    reaction : coefficient, optional
        By default it is 0.
    diffusivity : coefficient or rows of coefficients, optional
        One value, or a symmetric tensor. By default it is `epsilon`.
    dispersivity : list of coefficients, optional
        α_L and α_T, which add α_T |b| I + (α_L − α_T) b⊗b/|b| to the diffusivity. In 3D, a third
        takes the place of α_T in the vertical.
    retardation : coefficient, optional
        The factor R of ∂u/∂t, by default 1.
    time : Time, optional
        Adds the term R ∂u/∂t, and so makes the problem transient.
    sources : list of Source, optional
        Sources at points, besides the distributed `source`.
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
    observations : list of Observation, optional
        Measurements. With them, every statistic is that of the posterior.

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

    # The coefficients are examined in this order, on which stored work depends.
    mesh: MeshLike = "square"
    cells: int | Sequence[int] | None = None
    bounds: Sequence[Sequence[float]] | None = None
    tags: PathLike | Sequence[PathLike] = ()
    epsilon: float = 0.1
    source: Annotated[CoefficientLike | None, SOURCE] = None
    degree: int = DefaultInt(1)
    stabilization: str = DefaultText("none")
    velocity: Annotated[ComponentsLike | None, VELOCITY] = None
    reaction: Annotated[CoefficientLike | None, REACTION] = None
    diffusivity: Annotated[
        CoefficientLike | Sequence[Sequence[CoefficientLike]] | None, DIFFUSIVITY
    ] = None
    dispersivity: Annotated[Sequence[CoefficientLike] | None, DISPERSIVITY] = None
    field: Annotated[Field, Table("field", Field, is_repeated=False)] = default(
        default_factory=Field
    )
    boundaries: Annotated[Sequence[Boundary], Table("boundary", Boundary)] = ()
    functionals: Annotated[Sequence[Functional], Table("functional", Functional)] = ()
    sources: Annotated[Sequence[Source], Table("source", Source)] = ()
    time: Annotated[Time | None, Table("time", Time, is_repeated=False)] = None
    retardation: Annotated[CoefficientLike | None, RETARDATION] = None
    darcy: Annotated[Darcy | None, Table("darcy", Darcy, is_repeated=False)] = None
    parameters: Annotated[Sequence[Parameter], Table("parameter", Parameter)] = ()
    data: Annotated[Sequence[Data], Table("data", Data)] = ()
    observations: Annotated[Sequence[Observation], Table("observation", Observation)] = ()

    def __post_init__(self) -> None:
        if isinstance(self.mesh, str) and not Path(self.mesh).suffix:
            set_frozen(self, mesh=choice("shape", self.mesh, tuple(SHAPES)))
        elif isinstance(self.mesh, str | os.PathLike):
            set_frozen(self, mesh=Path(self.mesh))
        elif not hasattr(self.mesh, "topology"):
            raise InputError('mesh must be "square", "cube", a file or a DOLFINx mesh', "mesh")
        tags: Sequence[Any] = self.tags if isinstance(self.tags, list | tuple) else [self.tags]
        if not all(isinstance(path, str | os.PathLike) for path in tags):
            raise InputError("tags must be a file's path, or a list of them", "tags")
        if tags and isinstance(self.mesh, str):
            raise InputError("tags go with a mesh file: name that too", "tags")
        set_frozen(self, tags=tuple(map(Path, tags)))
        self._read_box()
        set_frozen(self, epsilon=number("epsilon", self.epsilon, above=0))
        if is_named(self.degree):
            set_frozen(self, degree=whole("degree", self.degree, 1, 3))
        if is_named(self.stabilization):
            stabilization = choice("stabilization", self.stabilization, STABILIZATIONS)
            set_frozen(self, stabilization=stabilization)
        read_keys(self)
        if self.darcy and (self.field.walls or self.field.potential == "vector"):
            key = "walls" if self.field.walls else "potential"
            raise InputError(
                f"{key} shapes a stream function, and a Darcy flow has none: remove it. "
                "Boundaries without a [[darcy.boundary]] are closed",
                key,
            )
        self._bind_dates()  # before any clock is made, since it changes the series' names
        self._bind_data()
        self._check_time()
        self._check_parameters()
        names = [functional.name for functional in self.functionals]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two functionals are named {repeated[0]!r}: rename one")
        calendar = self.time.calendar if self.time else None
        set_frozen(self, observations=single_observations(self.observations, calendar))
        if self.observations:
            self._check_observations()

    def _check_observations(self) -> None:
        """Refuse an observation for whatever a functional would be refused for."""
        if len(self.functionals) + len(self.observations) > MAX_ITEMS:
            raise InputError(f"more than {MAX_ITEMS:,} observations and functionals: thin them out")
        clock = clock_of(self)
        for observation in self.observations:
            functional = functional_of(observation)
            try:
                self._check_functional(functional, clock)
            except InputError as error:
                raise InputError(f"{origin_of(observation)}{error}", error.key) from None
        with_predictions(self, self.functionals)

    def _check_functional(self, functional: Functional, clock: Clock) -> None:
        if functional.of == "head" and not self.darcy:
            raise InputError(f"{functional.name!r} is of the head, which needs [darcy]", "of")
        if self.time is None and functional.time is not None:
            raise InputError(f"{functional.name!r} has a time: add [time] with its end", "time")
        if isinstance(functional.time, float):
            clock.check_time("time", functional.time)

    def _read_box(self) -> None:
        """Check `bounds` and `cells`. Either decides between a square and a cube."""
        for key in ("cells", "bounds"):
            if getattr(self, key) is not None and not isinstance(self.mesh, str):
                raise InputError(f"{key} is for the square and the cube: remove it", key)
        dimensions = {3} if self.mesh == "cube" else set()
        if self.bounds is not None:
            set_frozen(self, bounds=_as_bounds(self.bounds))
            dimensions.add(len(self.bounds))
        if isinstance(self.cells, list | tuple | np.ndarray):
            set_frozen(self, cells=tuple(whole("cells", count, 1, 10**9) for count in self.cells))
            dimensions.add(len(self.cells))
        elif self.cells is not None:
            set_frozen(self, cells=whole("cells", self.cells, 1, 10**9))
        if len(dimensions) > 1 or not dimensions <= {2, 3}:
            raise InputError(
                "give cells and bounds one entry for each axis: 2 for a rectangle, or 3 for a box",
                "cells" if isinstance(self.cells, tuple) else "bounds",
            )
        if dimensions == {3}:
            set_frozen(self, mesh="cube")

    def _check_time(self) -> None:
        """Refuse what needs a time in a steady problem, and times outside a transient one."""
        clock = clock_of(self)
        for functional in self.functionals:
            self._check_functional(functional, clock)
        names = [each.name for each in self.parameters] + [each.name for each in self.data]
        if self.time and "t" in map(symbol_of, names):
            raise InputError("with [time], t is the time: give the parameter or data another name")

    def _bind_dates(self) -> None:
        """Turn the dates of series and of functionals into times."""
        calendar = self.time.calendar if self.time else Calendar()

        def dated(key: str, value: Any) -> Any:
            if isinstance(value, TimeSeries) and self.time:
                return value.dated(calendar)
            return calendar.time_of(key, value) if key == "time" and is_date(value) else value

        set_frozen(self, **{key: rebuilt(value, dated) for key, value in vars(self).items()})

    def _bind_data(self) -> None:
        """Make the names of `data` mean their arrays in every expression."""
        arrays = arrays_by_symbol(self.data)
        for name in [p.name for p in self.parameters] + [f.name for f in self.functionals]:
            if symbol_of(name) in arrays:
                raise InputError(f"the name {name!r} is taken by [[data]]: rename one of them")
        set_frozen(self, **{key: bound(value, arrays) for key, value in vars(self).items()})
        for key, value in coefficients_of(self):
            if key.place is Place.POINT and arrays_in(value):
                raise InputError(f"{key} names data, which vary in space: give a number", key.name)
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
        known = [*symbols, *(symbol_of(each.name) for each in self.data)]
        known += sorted(clock_of(self).names)
        for formula in formulas:
            advice = ". An uncertain scalar needs a [[parameter]], and a file's array a [[data]]"
            if "t" in set(formula.names).difference(known):
                advice = ". For the time, add [time] with its end"
            formula.check_names(known, advice)
        functionals = {symbol_of(functional.name) for functional in self.functionals}
        for functional in self.functionals:
            if expression := expression_of(functional):
                expression.check_names([*sorted(functionals), *symbols])
                formulas.append(expression)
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
            if symbol not in used and not self.observations:  # which are checked with these later
                raise InputError(f"no expression uses the parameter {name!r}: use it, or remove it")


def _as_bounds(value: Any) -> tuple[tuple[float, float], ...]:
    pairs = value if isinstance(value, list | tuple | np.ndarray) else [value]
    if not all(isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in pairs):
        raise InputError("bounds must be a pair for each axis, as [[0, 1000], [0, 200]]", "bounds")
    bounds = tuple((number("bounds", low), number("bounds", high)) for low, high in pairs)
    if any(low >= high for low, high in bounds):
        raise InputError("each pair of bounds must rise, as in [[0, 1000], [0, 200]]", "bounds")
    return bounds


def equation_keys() -> list[str]:
    """Return the keywords that a study file has under [equation]."""
    others = [*_OF_MESH, *tables_of(Problem)]
    return [entry.name for entry in fields(Problem) if entry.name not in others]


def with_predictions(problem: Problem, functionals: Sequence[Functional]) -> Problem:
    """Return the problem whose functionals are these, followed by what was measured."""
    measured = list(map(functional_of, problem.observations))
    return replace(problem, functionals=[*functionals, *measured], observations=())


def without_heights(problem: Problem) -> Problem:
    """Return the problem for a 2D mesh, where heights in tables of observations mean nothing."""

    def flattened(observation: Observation) -> Observation:
        point = observation.point
        if not (origin_of(observation) and point is not None and len(point) == 3 and point[2]):
            return observation
        path = origin_of(observation).rpartition(", line")[0]
        remark = f"The mesh is 2D, so the heights in {path} are left out."
        remarks = [*remarks_of([observation]), remark]
        return changed(observation, point=point[:2], remarks=remarks)

    observations = tuple(map(flattened, problem.observations))
    is_same = observations == problem.observations
    return problem if is_same else replace(problem, observations=observations)


def clock_of(problem: Problem) -> Clock:
    coefficients = coefficients_of(problem)
    if problem.time is None:
        return Clock(coefficients)
    return RunningClock(cast(float, problem.time.end), coefficients)


def files_of(problem: Problem) -> list[DataFile]:
    """Return the arrays that the problem reads, by name or in place of an expression."""
    inline = [value.source for _, value in coefficients_of(problem) if isinstance(value, FileData)]
    return [*map(source_of_data, problem.data), *dict.fromkeys(inline)]


def flow_selections(problem: Problem) -> list[tuple[str, Selector]]:
    """Return the selections of facets that shape the flow, each with its key."""
    driving = [given for given in givens_of(problem) if given.key.effect.is_on_flow]
    walls = [("walls", walls_of(problem.field))] if problem.field.walls else []
    return [("where", given.where) for given in driving if given.where] + walls


def selections_of(problem: Problem) -> list[tuple[str, Selector]]:
    """Return all selections of facets, each with its key."""
    conditions = [("where", as_selector("where", each.where)) for each in problem.boundaries]
    functionals = [("boundary", boundary_of(f)) for f in problem.functionals if f.boundary]
    return conditions + functionals + flow_selections(problem)


def has_code(problem: Problem) -> bool:
    """Say whether Python functions or UFL state a part of the problem, which may then change."""
    regions = list(map(region_of, problem.functionals))
    selections = [*regions, *(where for _, where in selections_of(problem))]
    parts: list[object] = [value for _, value in coefficients_of(problem)]
    parts += [part for where in selections for part in where]
    parts += [functional.form for functional in problem.functionals]
    return any(callable(part) and not isinstance(part, Formula | FileData) for part in parts)


def has_own_sources(problem: Problem) -> bool:
    """Say whether point sources, wells or recharge act in the domain."""
    return bool(problem.sources) or (problem.darcy is not None and problem.darcy.has_sources)


def source_of(problem: Problem, dimension: int) -> Coefficient:
    """Return the source. If none is given, it is the paper's, unless the study has its own."""
    if given := parts_of(problem, SOURCE):
        return given[0]
    if has_own_sources(problem):
        return Formula("source", "0")
    return paper_source(dimension)


def functionals_of(problem: Problem, dimension: int) -> Sequence[Functional]:
    points = {"G1": ["1/3", "3/4", "1/2"], "G2": ["1/4", "2/3", "1/2"]}
    return problem.functionals or [
        Functional(name, point=point[:dimension]) for name, point in points.items()
    ]


def cells_of(problem: Problem) -> int | Sequence[int]:
    """Return the cells along the sides of a square or a cube. The square's are the paper's."""
    return problem.cells or (63 if problem.mesh == "square" else 16)


def tags_of(problem: Problem) -> tuple[Path, ...]:
    return cast(tuple[Path, ...], problem.tags)
