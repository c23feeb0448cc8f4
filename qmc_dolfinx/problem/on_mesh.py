"""A problem with its mesh loaded, its defaults filled in and its names checked."""

from collections.abc import Callable
from functools import cached_property
from math import factorial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.inputs import Coefficient, Selector
from qmc_dolfinx.expressions.selection import select_facets, select_region
from qmc_dolfinx.fields.kinds import RandomField
from qmc_dolfinx.mesh import domain
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.from_dolfinx import from_dolfinx
from qmc_dolfinx.problem.functionals import Functional, own_form, point_of
from qmc_dolfinx.problem.statement import SHAPES, Problem, functionals_of, source_of
from qmc_dolfinx.support.arrays import fingerprint, rounded_fingerprint
from qmc_dolfinx.support.errors import InputError


class ProblemOnMesh:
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
            self.resolution, self.domain = 1, _load(problem)
            check_size(self.domain.dimension, len(self.domain.cells))
        self.source = source_of(problem, self.domain.dimension)
        self.functionals = functionals_of(problem, self.domain.dimension)
        self.linear = Coefficients(self.domain, problem.epsilon, 1)
        self.field = RandomField(problem.field, self.domain)
        self._check()

    def domain_at(self, resolution: int) -> Domain:
        if resolution == self.resolution:
            return self.domain
        if self.is_box:
            return domain.unit_box(self.domain.dimension, resolution)
        return self.domain_at(resolution // 2).refined

    @cached_property
    def picture(self) -> Domain:
        """The mesh on whose vertices fields are given; finer where the degree resolves more."""
        return self.domain_at(self.resolution * min(self.problem.degree, 2))

    def describe(self) -> dict[str, Any]:
        """The settings that decide the answer, as plain data; bulky inputs by their hashes."""
        problem, modes = self.problem, self.problem.field.modes
        box = {"shape": problem.mesh, "cells": self.resolution}
        if modes is not None and not isinstance(modes, tuple):
            values = self.field.expansion().modes(self.linear, self.field.terms)
            modes = f"data {rounded_fingerprint(values)}"
        settings = {
            "mesh": box if self.is_box else self._mesh_hashes(),
            "equation": {
                "epsilon": problem.epsilon,
                "source": self.source,
                "degree": problem.degree,
                "stabilization": problem.stabilization,
                "velocity": problem.velocity,
                "reaction": problem.reaction,
            },
            "field": {**self.field.keys, "modes": modes},
            "boundary": [vars(boundary) for boundary in problem.boundaries],
            "functional": [{**vars(f), "form": self._form_hash(f)} for f in self.functionals],
        }
        return dict(self._plain(settings))

    def _mesh_hashes(self) -> dict[str, str]:
        """With one of the selections, where they hold what the mesh's own leaves out."""
        domain, epsilon, parts = self.domain, self.problem.epsilon, []
        later = {label.casefold() for label in domain.later_labels}

        def is_later(where: Selector) -> bool:
            return any(isinstance(part, str) and part.casefold() in later for part in where)

        for where in [b.where for b in self.problem.boundaries] + [
            f.boundary for f in self.functionals if f.boundary
        ]:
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
        return rounded_fingerprint(own_form(self.linear, functional)[None])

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


def _load(problem: Problem) -> Domain:
    if not isinstance(problem.mesh, Path):
        return from_dolfinx(problem.mesh, problem.tags)
    from qmc_dolfinx.mesh.loading import from_file  # meshio is slow to load on many ranks

    return from_file(problem.mesh, problem.tags)
