"""A problem with its mesh loaded, its defaults filled in and its names checked."""

from collections.abc import Callable
from functools import cached_property
from math import factorial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from qmc_dolfinx.problem import covariance, domain
from qmc_dolfinx.problem.coefficients import Coefficients
from qmc_dolfinx.problem.description import (
    SHAPES,
    Coefficient,
    Functional,
    Problem,
    functionals_of,
    source_of,
)
from qmc_dolfinx.problem.domain import Domain
from qmc_dolfinx.problem.expansion import Expansion, SineModes
from qmc_dolfinx.problem.formula import Formula
from qmc_dolfinx.problem.functionals import functional_matrix, point_of
from qmc_dolfinx.problem.given_modes import CoefficientModes, NodalModes
from qmc_dolfinx.problem.selection import select_facets, select_region
from qmc_dolfinx.support.arrays import fingerprint, rounded_fingerprint
from qmc_dolfinx.support.errors import InputError

DEFAULT_TERMS = 200


class Instance:
    """A mesh is named by its resolution: the cells along a side of the square or the cube, or
    2^k for a user's mesh refined k times.

    `check_size(dimension, cells)` may refuse the mesh before much is allocated.
    """

    def __init__(self, problem: Problem, check_size: Callable[[int, int], None]) -> None:
        self.problem, self.is_box = problem, isinstance(problem.mesh, str)
        if self.is_box:
            dimension = SHAPES[problem.mesh]
            self.resolution = problem.cells or (63 if dimension == 2 else 16)
            check_size(dimension, factorial(dimension) * self.resolution**dimension)
            self.domain = domain.unit_box(dimension, self.resolution)
        else:
            load = domain.from_file if isinstance(problem.mesh, Path) else domain.from_dolfinx
            self.resolution, self.domain = 1, load(problem.mesh)
            check_size(self.domain.dimension, len(self.domain.cells))
        self.source = source_of(problem, self.domain.dimension)
        self.functionals = functionals_of(problem, self.domain.dimension)
        self.linear = Coefficients(self.domain, problem.epsilon, 1)
        self._expansion = self._explicit_modes()
        self.terms = self._terms()
        self._check()

    def domain_at(self, resolution: int) -> Domain:
        if resolution == self.resolution:
            return self.domain
        if self.is_box:
            return domain.unit_box(self.domain.dimension, resolution)
        return self.domain_at(resolution // 2).refined

    def cells_at(self, resolution: int) -> int:
        dimension = self.domain.dimension
        return len(self.domain.cells) * resolution**dimension // self.resolution**dimension

    @cached_property
    def picture(self) -> Domain:
        """The mesh on whose vertices fields are given; finer where the degree resolves more."""
        return self.domain_at(self.resolution * min(self.problem.degree, 2))

    def expansion(self, share: Callable[[Callable[[], Any]], Any] | None = None) -> Expansion:
        """The modes. `share` runs a function on one rank and gives its result to all."""
        if self._expansion is None:
            self._expansion = share(self._expand) if share else self._expand()
        return self._expansion

    def describe(self) -> dict[str, Any]:
        """The settings that decide the answer, as plain data; bulky inputs by their hashes."""
        problem, field = self.problem, self.problem.field
        box = {"shape": problem.mesh, "cells": self.resolution}
        modes = field.modes
        if modes is not None and not isinstance(modes, tuple):
            values = self.expansion().modes(self.linear, self.terms)
            modes = f"data {rounded_fingerprint(values)}"
        settings = {
            "mesh": box if self.is_box else {"file": f"contents {self.domain.fingerprint()}"},
            "equation": {
                "epsilon": problem.epsilon,
                "source": self.source,
                "degree": problem.degree,
                "stabilization": problem.stabilization,
                "velocity": problem.velocity,
                "reaction": problem.reaction,
            },
            "field": {**vars(field), **self._field_values(), "terms": self.terms, "modes": modes},
            "boundary": [vars(boundary) for boundary in problem.boundaries],
            "functional": [{**vars(f), "form": self._form_hash(f)} for f in self.functionals],
        }
        return dict(self._plain(settings))

    def _field_values(self) -> dict[str, Any]:
        field = self.problem.field
        values: dict[str, Any] = {
            "nu": field.nu or {"sine": 5.0, "matern": 2.5}.get(field.kind or "")
        }
        if field.kind in ("matern", "gaussian"):
            length = field.correlation_length or float(f"{self.domain.diameter / 4:.3g}")
            values |= {"variance": field.variance or 1.0, "correlation_length": length}
        return values

    def _explicit_modes(self) -> Expansion | None:
        field = self.problem.field
        if field.kind == "sine":
            return SineModes(self.domain, self._field_values()["nu"])
        if isinstance(field.modes, tuple):
            return CoefficientModes(field.modes)
        return None if field.modes is None else NodalModes(self.domain, field.modes)

    def _expand(self) -> Expansion:
        values = self._field_values()
        correlation = covariance.Correlation(values["correlation_length"], values["nu"])
        return covariance.expand_covariance(
            self.domain, correlation, values["variance"], self.terms
        )

    def _terms(self) -> int:
        field = self.problem.field
        most = self._expansion.available if self._expansion else covariance.MAX_TERMS
        terms = field.terms or (most if field.kind == "file" else DEFAULT_TERMS)
        if not 0 < terms <= most:
            raise InputError(f"this field has {most} modes, so terms cannot be {terms}", "terms")
        return terms

    def _check(self) -> None:
        """Find now, with nothing compiled, what would fail later."""
        problem, dimension = self.problem, self.domain.dimension
        if problem.velocity is not None and len(problem.velocity) != dimension:
            raise InputError(
                f"the mesh is {dimension}D: give velocity {dimension} parts", "velocity"
            )
        for boundary in problem.boundaries:
            select_facets(self.domain, "where", boundary.where, problem.epsilon)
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
            if functional.boundary is not None:
                select_facets(self.domain, "boundary", functional.boundary, problem.epsilon)
            if functional.region is not None:
                select_region(self.domain, functional.region)
        midpoints = self.domain.midpoints()
        for value in (self.source, problem.reaction, problem.field.mean, *(problem.velocity or ())):
            if isinstance(value, Formula):
                finite = np.isfinite(value.at(midpoints, problem.epsilon, self.domain.length))
                if not finite.all():
                    place = domain.format_point(midpoints[finite.argmin()])
                    raise InputError(f"{value.key} is not finite at {place}: correct it", value.key)

    def _form_hash(self, functional: Functional) -> str | None:
        if functional.form is None:
            return None
        return rounded_fingerprint(functional_matrix(self.linear, [functional]).toarray())

    def _plain(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple):
            return [self._plain(item) for item in value]
        if isinstance(value, Formula):
            return str(value)
        return self._coefficient_hash(value) if callable(value) else value

    def _coefficient_hash(self, value: Coefficient) -> str:
        if isinstance(value, ufl.core.expr.Expr):
            form = self.linear.to_ufl(value) * ufl.dx(self.domain.mesh)
            data = [c.value for c in extract_constants(form)]
            data += [f.x.array for f in extract_coefficients(form)]
            return f"UFL {fingerprint(form.signature(), *map(rounded_fingerprint, data))}"
        facets = self.domain.midpoints(self.domain.boundary)
        points = domain.in_space(np.vstack([self.domain.vertices, self.domain.midpoints(), facets]))
        with np.errstate(all="ignore"):
            return f"function {rounded_fingerprint(np.nan_to_num(value(points.T), posinf=0.0))}"
