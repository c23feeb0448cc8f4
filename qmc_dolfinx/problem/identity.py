"""Describes a problem as plain data, with hashes in the place of bulky inputs.

The result file reuses stored work only if this description is the same, so its text is part of that
file's format. It follows the statement's own tables, and so has any new key by itself. It holds
every field of every table that is not None. So their names must stay, and a new one must default
to None.
"""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from qmc_dolfinx.core.arrays import fingerprint, in_space, rounded_fingerprint
from qmc_dolfinx.core.records.observations import OUTCOMES, PLACE_KEYS, Observation
from qmc_dolfinx.core.revisions import Settings
from qmc_dolfinx.physics.keys import tables_of
from qmc_dolfinx.problem.fields.random_field import RandomField
from qmc_dolfinx.problem.functionals import Functional, functional_of, own_form, region_of
from qmc_dolfinx.problem.named_data import Data, source_of_data
from qmc_dolfinx.problem.parameters import Parameter
from qmc_dolfinx.problem.statement import Problem, cells_of, equation_keys, selections_of, source_of
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.selection import select_facets, select_region
from qmc_dolfinx.space.expressions.file_data import DataFile, FileData
from qmc_dolfinx.space.expressions.formula import Formula
from qmc_dolfinx.space.expressions.inputs import Selector
from qmc_dolfinx.space.expressions.time_series import TimeSeries

# The order in which the released tables are written. Any other table follows them.
_ORDER = (
    *("mesh", "equation", "time", "source", "field", "parameter", "data", "darcy"),
    *("boundary", "functional", "observation"),
)


class Identity:
    """Describes one problem, whose mesh is that of `linear`.

    `as_typed` gives files by their names instead, and adds the thresholds and levels, on which no
    stored work depends.
    """

    def __init__(self, problem: Problem, linear: LagrangeSpace, *, as_typed: bool) -> None:
        self._problem = problem
        self._linear = linear
        self._domain = linear.domain
        self._as_typed = as_typed

    def settings(self, field: RandomField, functionals: Sequence[Functional]) -> Settings:
        """Return all settings, given the field and the functionals with their defaults."""
        problem = self._problem
        equation = {key: getattr(problem, key) for key in equation_keys()}
        tables = self._tables(problem) | {
            "mesh": self._of_mesh(),
            "equation": equation | {"source": source_of(problem, self._domain.dimension)},
            "field": self._of_field(field),
            "boundary": list(problem.boundaries),  # release 0.1.0 wrote an empty list too
            "functional": list(functionals),
        }
        return dict(self._plain(dict.fromkeys(_ORDER) | tables))

    def _tables(self, settings: object) -> dict[str, object]:
        """Return the tables that some settings hold, under their names in a study file."""
        kind: type = type(settings)
        return {
            table.name: getattr(settings, name) or None for name, table in tables_of(kind).items()
        }

    def _plain(self, value: Any) -> Any:
        """Return a setting as plain data, with expressions as text and functions as hashes."""
        if isinstance(value, dict):
            return {key: self._plain(own) for key, own in value.items() if own is not None}
        if isinstance(value, tuple) and value and getattr(value[0], "component", None) is not None:
            value = value[0]  # a file's whole vector
        if isinstance(value, list | tuple):
            return list(map(self._plain, value))
        if isinstance(value, FileData):
            return self._of_file(value.source, "name")
        if isinstance(value, TimeSeries) and self._as_typed:
            return value.as_typed()
        if isinstance(value, Formula):
            return str(value)
        if is_dataclass(value):
            return self._plain(self._of_table(value))
        return self._of_code(value) if callable(value) else value

    def _of_table(self, table: object) -> Settings:
        match table:
            case Parameter():
                return table.describe()
            case Data():
                return {"name": table.name} | self._of_file(source_of_data(table), "array")
            case Observation():
                functional = functional_of(table)
                measured = {key: getattr(table, key) for key in ("name", *OUTCOMES, "std", "log")}
                return measured | {key: getattr(functional, key) for key in PLACE_KEYS}
            case Functional():
                asked = {"exceed": table.exceed, "quantiles": table.quantiles}
                asked_keys = {key: (self._as_typed and own) or None for key, own in asked.items()}
                return vars(table) | {"form": self._of_form(table)} | asked_keys
        kind: type = type(table)
        keys = {key: own for key, own in vars(table).items() if key not in tables_of(kind)}
        return keys | self._tables(table)

    def _of_field(self, field: RandomField) -> Settings:
        modes: object = self._problem.field.modes
        if modes is not None and not isinstance(modes, tuple):
            values = field.expansion().modes(self._linear, field.modes_for(field.terms))
            modes = f"data {rounded_fingerprint(values)}"
        return {**field.keys, "modes": modes}

    def _of_mesh(self) -> Settings:
        problem = self._problem
        if not isinstance(problem.mesh, str):
            return self._mesh_hashes()
        return {"shape": problem.mesh, "cells": cells_of(problem), "bounds": problem.bounds}

    def _mesh_hashes(self) -> dict[str, str]:
        """Return the hash of the mesh, and one of the selections if the first does not cover them.

        The mesh's hash must stay that of release 0.1.0, which read fewer tags and had no allowance
        for rounding in conditions.
        """
        domain = self._domain
        epsilon = self._problem.epsilon
        parts = []
        later = {label.casefold() for label in domain.later_labels}

        def is_later(where: Selector) -> bool:
            return any(isinstance(part, str) and part.casefold() in later for part in where)

        for _, where in selections_of(self._problem):
            facets = select_facets(domain, "where", where, epsilon)
            plain = select_facets(domain, "where", where, epsilon, exactly=True)
            if is_later(where) or not np.array_equal(
                facets, np.intersect1d(plain, domain.boundary)
            ):
                parts.append(domain.canonical(domain.facet_vertices(facets)))
        for region in filter(is_later, map(region_of, self._problem.functionals)):
            parts.append(domain.canonical(domain.cells[select_region(domain, region)[0]]))
        hashes = {"file": f"contents {domain.fingerprint()}"}
        return hashes | ({"tags": f"contents {fingerprint(*parts)}"} if parts else {})

    def _of_form(self, functional: Functional) -> str | None:
        if functional.form is None:
            return None
        return rounded_fingerprint(own_form(self._linear, functional)[None])

    def _of_file(self, source: DataFile, key_of_array: str) -> dict[str, str]:
        """Describe a file's array. No stored work depends on `fill`, which only lifts a refusal."""
        array = source.array(self._domain.dimension)
        file = str(source.path) if self._as_typed else f"contents {array.fingerprint}"
        fill = {"fill": source.fill} if self._as_typed and source.fill else {}
        keys = source.keys.as_typed() if self._as_typed else {}
        return {"file": file, key_of_array: array.name, **fill, **keys}

    def _of_code(self, value: Callable[..., Any]) -> str:
        if isinstance(value, ufl.core.expr.Expr):
            form = self._linear.to_ufl(value) * ufl.dx(self._domain.mesh)
            data = [c.value for c in extract_constants(form)]
            data += [f.x.array for f in extract_coefficients(form)]
            return f"UFL {fingerprint(form.signature(), *map(rounded_fingerprint, data))}"
        facets = self._domain.midpoints(self._domain.boundary)
        points = in_space(np.vstack([self._domain.vertices, self._domain.midpoints(), facets]))
        with np.errstate(all="ignore"):
            values = np.nan_to_num(value(points.T), posinf=0.0, neginf=0.0)
        return f"function {rounded_fingerprint(values)}"
