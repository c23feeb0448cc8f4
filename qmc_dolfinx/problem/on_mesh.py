"""A problem with its mesh loaded, its defaults filled in and its input checked.

All discretisations of a problem share this object. It also describes the problem for the result
file, which reuses stored work only if that description is the same.
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from math import factorial, prod
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from qmc_dolfinx.core.arrays import Floats, fingerprint, in_space, rounded_fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.records.events import Event
from qmc_dolfinx.core.records.observations import (
    OUTCOMES,
    PLACE_KEYS,
    Observation,
    origin_of,
    remarks_of,
)
from qmc_dolfinx.core.revisions import revisions_of
from qmc_dolfinx.mesh import domain
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.from_dolfinx import from_dolfinx
from qmc_dolfinx.problem.checks import (
    check_coefficients,
    check_files,
    conductivity_warnings,
)
from qmc_dolfinx.problem.darcy import Darcy, check_heads
from qmc_dolfinx.problem.fields.kinds import RandomField
from qmc_dolfinx.problem.functionals import Functional, functional_of, own_form, point_of
from qmc_dolfinx.problem.named_data import Data, source_of_data
from qmc_dolfinx.problem.pockets import meetings_of
from qmc_dolfinx.problem.points import located
from qmc_dolfinx.problem.random_inputs import TYPICAL, RandomInputs
from qmc_dolfinx.problem.statement import (
    SHAPES,
    Problem,
    clock_of,
    functionals_of,
    selections_of,
    source_of,
    with_predictions,
    without_heights,
)
from qmc_dolfinx.problem.surprises import surprises
from qmc_dolfinx.problem.switches import events_of
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.selection import select_facets, select_region
from qmc_dolfinx.space.expressions.file_data import DataFile, FileData
from qmc_dolfinx.space.expressions.formula import Formula, is_uniform
from qmc_dolfinx.space.expressions.inputs import Coefficient, Selector
from qmc_dolfinx.space.expressions.products import multiplied
from qmc_dolfinx.space.expressions.time_series import TimeSeries


class ProblemOnMesh:
    """A checked problem, with the user's own mesh as `domain` and degree 1 on it as `linear`.

    `check_size(dimension, cells)` may refuse the mesh before much is allocated. A uniform
    refinement is named by its *resolution*: the cells along a side of a box, or 2^k for a user's
    mesh that is refined k times.
    """

    def __init__(self, problem: Problem, check_size: Callable[[int, int], None]) -> None:
        self.problem = problem
        is_generated = isinstance(problem.mesh, str)
        # Only the unit square and cube with equal sides are made anew at each resolution.
        self.is_box = is_generated and not problem.bounds and not isinstance(problem.cells, tuple)
        if is_generated:
            dimension = SHAPES[problem.mesh]
            self.cells = problem.cells or (63 if dimension == 2 else 16)
            self.resolution = self.cells if self.is_box else 1
            counts = self.cells if isinstance(self.cells, tuple) else [self.cells] * dimension
            check_size(dimension, factorial(dimension) * prod(counts))
            self.domain = domain.box_domain(dimension, self.cells, problem.bounds)
        else:
            self.resolution = 1
            self.domain = _load(problem)
            check_size(self.domain.dimension, len(self.domain.cells))
        self.problem = problem = without_heights(problem) if self.domain.dimension == 2 else problem
        self.source = source_of(problem, self.domain.dimension)
        self.functionals = functionals_of(problem, self.domain.dimension)
        self.velocity = _velocity_of(problem, self.domain.dimension)
        self.field = RandomField(problem.field, self.domain, *self._points_of_field())
        self.clock = clock_of(problem)
        self.inputs = RandomInputs(problem.parameters, self.field, self.clock)
        self._typical = list(map(self.inputs.typical(0).row, range(TYPICAL)))
        self.linear = LagrangeSpace(self.domain, problem.epsilon, 1, self._typical)
        self.remarks = [*self.domain.remarks, *check_files(problem, self.domain)]
        self.remarks += remarks_of(problem.observations) + self.field.remarks()
        for table in self.clock.tables.values() if self.clock else ():
            self.remarks += table.remarks
        self._check()
        self.remarks += conductivity_warnings(problem, self.linear)
        self.remarks += surprises(problem, self.domain)

    @property
    def has_random_flow(self) -> bool:
        """Whether the field makes any flow. A field without terms does so if its mean varies."""
        mean = self.problem.field.mean
        is_level = isinstance(mean, Formula) and mean.is_uniform
        return bool(self.field.terms or self.problem.darcy or not is_level)

    @cached_property
    def porosity(self) -> Coefficient | None:
        """The porosity times any thickness, which is the water in a unit of the mesh's volume.

        The Darcy flow's unknowns are divided by it. It is None without a Darcy flow.
        """
        darcy = self.problem.darcy
        return multiplied("porosity", darcy.porosity, darcy.thickness) if darcy else None

    @property
    def porosity_weight(self) -> Coefficient | None:
        """`porosity` if it varies in space, and else None.

        Mass is conserved only if the whole equation is weighted by it. A uniform factor cancels.
        """
        return None if is_uniform(self.porosity) else self.porosity

    @cached_property
    def points(self) -> Floats:
        """The coordinates of the point sources and then of the wells, (points, d)."""
        problem = self.problem
        named = [(source.point, f"source {i}") for i, source in enumerate(problem.sources, 1)]
        wells = problem.darcy.wells if problem.darcy else ()
        named += [(well.point, f"well {i}") for i, well in enumerate(wells, 1)]
        places = [located(point, what, self.domain, problem.epsilon) for point, what in named]
        return np.reshape(places, (len(places), self.domain.dimension))

    @cached_property
    def events(self) -> list[Event]:
        """The outcomes of the conditions on the parameters (see switches.py)."""
        return events_of(self.problem, self.domain)

    @cached_property
    def meetings(self) -> list[tuple[int, float]]:
        """The parameters' inputs at which a pulse or a spot meets a functional (see pockets.py)."""
        return meetings_of(self.problem, self.domain)

    def _points_of_field(self) -> tuple[Floats, Floats]:
        """Return the points (n, d) at which the field itself was measured, and is asked for."""
        measured = [
            self._point_of(observation)
            for observation in self.problem.observations
            if functional_of(observation).of == "field" and observation.point is not None
        ]
        asked = [
            point_of(functional, self.domain, self.problem.epsilon)
            for functional in self.functionals
            if functional.of == "field" and functional.point is not None
        ]
        shape = -1, self.domain.dimension
        return np.reshape(measured, shape), np.reshape(asked, shape)

    def _point_of(self, observation: Observation) -> Floats:
        what = f"the observation {observation.name!r}"
        try:
            return located(
                functional_of(observation).point, what, self.domain, self.problem.epsilon
            )
        except InputError as error:
            raise InputError(f"{origin_of(observation)}{error}") from None

    def revisions(self, options: Mapping[str, Any], *, is_adapted: bool) -> list[str]:
        """Return the corrections since a release that the settings and PETSc's options call for."""
        return revisions_of(self._settings | {"petsc": options}, is_adapted=is_adapted)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return self.describe()

    def with_predictions(self) -> "ProblemOnMesh":
        """Return the problem whose last functionals are what was measured, on the same mesh."""
        other = copy(self)
        other.problem = with_predictions(self.problem, self.functionals)
        other.functionals = other.problem.functionals
        for observation in self.problem.observations:
            if observation.point is not None:
                self._point_of(observation)
        vars(other).pop("_settings", None)
        other._check()
        return other

    def with_fineness(self, fineness: int) -> "ProblemOnMesh":
        """Return the same problem with a whole field's grid so many times finer than usual."""
        other = copy(self)
        other.field = self.field.with_fineness(fineness)
        other.inputs = RandomInputs(self.problem.parameters, other.field, self.clock)
        return other

    def lagrange(self, domain: Domain, degree: int) -> LagrangeSpace:
        """Return the Lagrange space of this degree on the user's mesh or a refinement of it."""
        if domain is self.domain and degree == 1:
            return self.linear
        return LagrangeSpace(domain, self.problem.epsilon, degree, self._typical)

    def domain_at(self, resolution: int) -> Domain:
        if resolution == self.resolution:
            return self.domain
        if self.is_box:
            return domain.box_domain(self.domain.dimension, resolution)
        return self.domain_at(resolution // 2).refined

    @cached_property
    def picture(self) -> Domain:
        """The mesh on whose vertices maps are given. Above degree 1 it is refined once."""
        return self.domain_at(self.resolution * min(self.problem.degree, 2))

    def describe(self, *, as_typed: bool = False) -> dict[str, Any]:
        """Return the settings that decide the answer as plain data, with hashes for bulky inputs.

        `as_typed` gives files by their names instead, and adds the thresholds and levels, on which
        no stored work depends.
        """
        problem = self.problem
        modes = self.problem.field.modes
        if modes is not None and not isinstance(modes, tuple):
            values = self.field.expansion().modes(
                self.linear, self.field.modes_for(self.field.terms)
            )
            modes = f"data {rounded_fingerprint(values)}"
        settings = {
            "mesh": self._describe_mesh(),
            "equation": {
                "epsilon": problem.epsilon,
                "source": self.source,
                "degree": problem.degree,
                "stabilization": problem.stabilization,
                "velocity": problem.velocity,
                "reaction": problem.reaction,
                "diffusivity": problem.diffusivity,
                "dispersivity": problem.dispersivity,
                "retardation": problem.retardation,
            },
            "time": problem.time and vars(problem.time),
            "source": list(map(vars, problem.sources)) or None,
            "field": {**self.field.keys, "modes": modes},
            "parameter": [parameter.describe() for parameter in problem.parameters] or None,
            "data": [self._of_data(data, as_typed) for data in problem.data] or None,
            "darcy": problem.darcy and _describe_darcy(problem.darcy),
            "boundary": [vars(boundary) for boundary in problem.boundaries],
            "functional": [
                vars(f)
                | {"form": self._form_hash(f)}
                | {key: (as_typed and getattr(f, key)) or None for key in ("exceed", "quantiles")}
                for f in self.functionals
            ],
            "observation": [self._of_observation(o) for o in problem.observations] or None,
        }
        return dict(self._plain(settings, as_typed))

    def _of_observation(self, observation: Observation) -> dict[str, Any]:
        functional = functional_of(observation)
        measured = {key: getattr(observation, key) for key in ("name", *OUTCOMES, "std", "log")}
        return measured | {key: getattr(functional, key) for key in PLACE_KEYS}

    def _describe_mesh(self) -> dict[str, Any]:
        problem = self.problem
        if not isinstance(problem.mesh, str):
            return self._mesh_hashes()
        return {"shape": problem.mesh, "cells": self.cells, "bounds": problem.bounds}

    def _mesh_hashes(self) -> dict[str, str]:
        """Return the hash of the mesh, and one of the selections if the first does not cover them.

        The mesh's hash must stay that of release 0.1.0, which read fewer tags and had no allowance
        for rounding in conditions.
        """
        domain = self.domain
        epsilon = self.problem.epsilon
        parts = []
        later = {label.casefold() for label in domain.later_labels}

        def is_later(where: Selector) -> bool:
            return any(isinstance(part, str) and part.casefold() in later for part in where)

        for _, where in selections_of(self.problem):
            facets = select_facets(domain, "where", where, epsilon)
            plain = select_facets(domain, "where", where, epsilon, exactly=True)
            if is_later(where) or not np.array_equal(
                facets, np.intersect1d(plain, domain.boundary)
            ):
                parts.append(domain.canonical(domain.facet_vertices(facets)))
        for region in (f.region for f in self.functionals if f.region and is_later(f.region)):
            parts.append(domain.canonical(domain.cells[select_region(domain, region)[0]]))
        hashes = {"file": f"contents {domain.fingerprint()}"}
        return hashes | ({"tags": f"contents {fingerprint(*parts)}"} if parts else {})

    def _check(self) -> None:
        """Raise InputError now, with nothing compiled, for what would fail later."""
        problem = self.problem
        for key, where in selections_of(problem):
            select_facets(self.domain, key, where, problem.epsilon)
        for functional in self.functionals:
            if functional.point is not None:
                try:
                    point_of(functional, self.domain, problem.epsilon)
                except InputError as error:
                    if problem.functionals:
                        raise
                    raise InputError(
                        f"give this mesh a [[functional]]; by default {error}"
                    ) from None
            if functional.region is not None:
                select_region(self.domain, functional.region)
            if functional.of == "field" and self.field.components > 1:
                raise InputError('a vector potential has no one field: remove of = "field"', "of")
        _ = self.points
        check_coefficients(problem, self.linear)
        if problem.darcy:
            problem.darcy.check_dimension(self.domain.dimension)
            _ = self.porosity
            check_heads(problem.darcy, self.domain, problem.epsilon)

    def _form_hash(self, functional: Functional) -> str | None:
        if functional.form is None:
            return None
        return rounded_fingerprint(own_form(self.linear, functional)[None])

    def _plain(self, value: Any, as_typed: bool) -> Any:
        """Return a setting as plain data, with expressions as text and functions as hashes."""
        if isinstance(value, dict):
            return {k: self._plain(v, as_typed) for k, v in value.items() if v is not None}
        if isinstance(value, tuple) and value and getattr(value[0], "component", None) is not None:
            value = value[0]  # a file's whole vector
        if isinstance(value, list | tuple):
            return [self._plain(item, as_typed) for item in value]
        if isinstance(value, FileData):
            return self._of_file(value.source, "name", as_typed)
        if isinstance(value, TimeSeries) and as_typed:
            return value.as_typed()
        if isinstance(value, Formula):
            return str(value)
        return self._coefficient_hash(value) if callable(value) else value

    def _of_data(self, data: Data, as_typed: bool) -> dict[str, str]:
        return {"name": data.name} | self._of_file(source_of_data(data), "array", as_typed)

    def _of_file(self, source: DataFile, key_of_array: str, as_typed: bool) -> dict[str, str]:
        """Describe a file's array. No stored work depends on `fill`, which only lifts a refusal."""
        array = source.array(self.domain.dimension)
        file = str(source.path) if as_typed else f"contents {array.fingerprint}"
        fill = {"fill": source.fill} if as_typed and source.fill else {}
        keys = source.keys.as_typed() if as_typed else {}
        return {"file": file, key_of_array: array.name, **fill, **keys}

    def _coefficient_hash(self, value: Coefficient) -> str:
        if isinstance(value, ufl.core.expr.Expr):
            form = self.linear.to_ufl(value) * ufl.dx(self.domain.mesh)
            data = [c.value for c in extract_constants(form)]
            data += [f.x.array for f in extract_coefficients(form)]
            return f"UFL {fingerprint(form.signature(), *map(rounded_fingerprint, data))}"
        facets = self.domain.midpoints(self.domain.boundary)
        points = in_space(np.vstack([self.domain.vertices, self.domain.midpoints(), facets]))
        with np.errstate(all="ignore"):
            return f"function {rounded_fingerprint(np.nan_to_num(value(points.T), posinf=0.0))}"


def _describe_darcy(darcy: Darcy) -> dict[str, Any]:
    """Return its settings under the keys of a study file."""
    settings = {key: v for key, v in vars(darcy).items() if key not in ("boundaries", "wells")}
    wells = list(map(vars, darcy.wells)) or None
    return settings | {"boundary": list(map(vars, darcy.boundaries)), "well": wells}


def _velocity_of(problem: Problem, dimension: int) -> tuple[Coefficient, ...] | None:
    velocity = problem.velocity
    if velocity and isinstance(velocity[0], FileData) and velocity[0].component is not None:
        return tuple(velocity[:dimension])
    if velocity and len(velocity) != dimension:
        raise InputError(f"the mesh is {dimension}D: give velocity {dimension} parts", "velocity")
    return velocity


def _load(problem: Problem) -> Domain:
    if not isinstance(problem.mesh, Path):
        return from_dolfinx(problem.mesh, problem.tags)
    from qmc_dolfinx.mesh.loading import from_file  # meshio is slow to load on many ranks

    return from_file(problem.mesh, problem.tags)
