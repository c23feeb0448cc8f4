"""Evaluates a coefficient at fixed places, for many samples of the parameters at once.

`evaluated` is the one way to do so, whatever the coefficient is and wherever the places are. An
expression is separated into Σ θ_k(parameters) g_k(x) and a *rest* that cannot be separated
(expressions/separation.py). Each g_k is tabulated once, and only the rest is evaluated anew.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import format_point
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace, Role
from qmc_dolfinx.space.expressions.formula import Evaluation, Formula, Values, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.separation import moving_part, separate

_CHUNK = 1 << 14  # values whose intermediate results stay in the cache

type OneSample = Callable[[Values], Floats]  # from one sample's parameters to values at the places


@dataclass(frozen=True)
class Sampled:
    """A coefficient at some places, as Σ θ_k tables[k] + rest."""

    tables: Floats  # (k, ...)
    factors: tuple[Evaluation, ...] | None = None  # None for one table that no parameter changes
    rest: Callable[[Floats, Values], Floats] | None = None
    # the rest's arguments at the places: x, y, z and files' arrays
    coordinates: Floats | None = None
    # Takes the rest's place on the whole mesh, where values at points would miss a narrow peak
    projected_rest: Callable[[Values], Floats] | None = None

    @property
    def size(self) -> int:
        return prod((self.tables if self.coordinates is None else self.coordinates).shape[1:])

    @property
    def fixed(self) -> Floats:
        """The values (places…) of a coefficient that names no parameter."""
        return self.at({})[..., 0]

    def at(self, values: Values) -> Floats:
        """Return the values (places…, samples). An axis that changes nothing may have length 1."""
        if self.factors is None:
            return self.tables[0][..., None]
        total: Any = None
        if self.factors:
            theta = np.array(
                np.broadcast_arrays(*(np.atleast_1d(f((), values)) for f in self.factors))
            )
            total = np.tensordot(self.tables, theta, axes=(0, 0))
        if self.rest is None or self.coordinates is None:
            return total
        if self.projected_rest:
            rest = self.projected_rest(values)
        else:
            rest = _in_chunks(self.rest, self.coordinates, values)
        return rest if total is None else total + rest

    def take(self, chosen: Integers | slice) -> "Sampled":
        """Return it at some of the places along the last axis, with no part projected."""
        at_points = replace(self, projected_rest=None)
        return at_points.mapped(lambda array: array if array.shape[-1] == 1 else array[..., chosen])

    def mapped(self, function: Callable[[Floats], Floats]) -> "Sampled":
        """Return it with the places rearranged by a function that keeps an array's first axis."""
        coordinates = None if self.coordinates is None else function(self.coordinates)
        moved = replace(self, tables=function(self.tables), coordinates=coordinates)
        if (whole := self.projected_rest) is None:
            return moved

        def projected(values: Values) -> Floats:
            return np.moveaxis(function(np.moveaxis(whole(values), -1, 0)), 0, -1)

        return replace(moved, projected_rest=projected)

    def flat(self) -> "Sampled":
        """Return it with all places along one axis."""
        return self.mapped(lambda array: array.reshape(len(array), prod(array.shape[1:])))

    def with_rest(self, rest: Formula, one_sample: OneSample) -> "Sampled":
        """Return it with the rest computed by `one_sample`, from that sample's parameters."""

        def projected(values: Values) -> Floats:
            columns = np.broadcast_arrays(*(np.atleast_1d(values[name]) for name in rest.names))
            rows = np.column_stack(columns).tolist()
            samples = [one_sample(dict(zip(rest.names, row, strict=True))) for row in rows]
            return np.stack(samples, axis=-1)

        return replace(self, projected_rest=projected)

    def only_factors(self) -> "Sampled":
        """Return the θ_k themselves, as if they were values at k places."""
        return Sampled(np.eye(len(self.tables)), self.factors)

    def only_rest(self) -> "Sampled":
        return replace(self, tables=self.tables[:0], factors=())


def _in_chunks(
    function: Callable[[Floats, Values], Floats], coordinates: Floats, values: Values
) -> Floats:
    """Return the rest's values (places…, samples). Chunks keep NumPy's passes in the cache."""
    apart = {name: np.reshape(each, (-1, 1)) for name, each in values.items()}
    count = max(map(len, apart.values()))
    places = coordinates.reshape(len(coordinates), 1, -1)
    found = np.empty((places.shape[-1], count))
    step = max(_CHUNK // count, 64)
    for start in range(0, len(found), step):
        found[start : start + step] = function(places[..., start : start + step], apart).T
    return found.reshape(*coordinates.shape[1:], count)


class Places(ABC):
    """Where a coefficient is wanted, and how it is to be taken there."""

    @abstractmethod
    def tabulate(self, lagrange: LagrangeSpace, shape: Coefficient) -> Floats:
        """Return the values of a coefficient without parameters."""

    @abstractmethod
    def fields(self, lagrange: LagrangeSpace, rest: Formula) -> list[Floats]:
        """Return the coordinates, and the files' arrays that an expression needs."""

    def projected(self, lagrange: LagrangeSpace, rest: Formula) -> OneSample | None:
        """Return what takes a rest's place, if its values at points would miss a peak or a jump."""
        return None

    def suiting(self, value: Coefficient) -> "Places":
        """Return the same places, taken in the way that this coefficient needs."""
        return self


def evaluated(lagrange: LagrangeSpace, value: Coefficient, places: Places) -> Sampled:
    """Return a coefficient at some places, as a function of the parameters."""
    places = places.suiting(value)
    if not varies(value):
        return Sampled(places.tabulate(lagrange, value)[None])
    parts = separate(value)
    epsilon = float(lagrange.epsilon.value)
    domain = lagrange.domain
    factors = tuple(factor.function(0, epsilon, domain.length) for factor in parts.factors)
    shapes = [places.tabulate(lagrange, shape) for shape in parts.shapes]
    tables = np.array(np.broadcast_arrays(*shapes))
    if parts.rest is None:
        return Sampled(tables, factors)
    coordinates = np.array(places.fields(lagrange, parts.rest), order="C")
    rest = parts.rest.function(domain.dimension, epsilon, domain.length)
    found = Sampled(tables if factors else coordinates[:0], factors, rest, coordinates)
    moving = moving_part(value)
    if moving and (one_sample := places.projected(lagrange, moving)):
        return found.with_rest(moving, one_sample)
    return found


@dataclass(frozen=True)
class AtPoints(Places):
    """Any points (…, d) of the domain."""

    points: Floats

    def tabulate(self, lagrange: LagrangeSpace, shape: Coefficient) -> Floats:
        return lagrange.at_points(shape, self.points)

    def fields(self, lagrange: LagrangeSpace, rest: Formula) -> list[Floats]:
        return rest.fields_at(self.points)


@dataclass(frozen=True)
class AtNodes(Places):
    """Some of the space's nodes, or all. A value that is not finite is refused by its `key`."""

    key: str
    dofs: Integers | None = None

    def tabulate(self, lagrange: LagrangeSpace, shape: Coefficient) -> Floats:
        points = lagrange.nodes[self._chosen]
        if isinstance(shape, ufl.core.expr.Expr):
            values = np.empty(len(lagrange.nodes))
            reference = lagrange.space.element.interpolation_points
            values[lagrange.space.dofmap.list] = lagrange.at_cells(shape, reference).T
            values = values[self._chosen]
        else:
            values = lagrange.at_points(shape, points)
        if not np.isfinite(values).all():
            place = format_point(points[np.argmin(np.isfinite(values))])
            raise InputError(
                f"{self.key} is not finite at {place}: correct its expression", self.key
            )
        return values

    def fields(self, lagrange: LagrangeSpace, rest: Formula) -> list[Floats]:
        return rest.fields_at(lagrange.nodes[self._chosen])

    @property
    def _chosen(self) -> Integers | slice:
        return slice(None) if self.dofs is None else self.dofs


@dataclass(frozen=True)
class InCells(Places):
    """The same reference points of some cells, or of all. Values are (points, cells)."""

    reference: Floats
    cells: Integers | None = None

    def tabulate(self, lagrange: LagrangeSpace, shape: Coefficient) -> Floats:
        return lagrange.at_cells(shape, self.reference, self.cells)

    def fields(self, lagrange: LagrangeSpace, rest: Formula) -> list[Floats]:
        points = lagrange.domain.points_in(self.reference, self.cells)
        return [values.T for values in rest.fields_at(points)]

    def projected(self, lagrange: LagrangeSpace, rest: Formula) -> OneSample | None:
        if not lagrange.follows_jumps(rest):
            return None
        return lambda values: self.tabulate(lagrange, rest.given(values))


@dataclass(frozen=True)
class InIntegral(Places):
    """The same reference points of all cells, where a form would see a coefficient in this role."""

    reference: Floats
    role: Role

    def suiting(self, value: Coefficient) -> Places:
        # Each sample's mesh is cut along a medium that moves, so it needs no projection.
        is_cut = not self.role.may_hide_mass and moving_part(value)
        return InCells(self.reference) if is_cut or self.role is Role.POINTWISE else self

    def tabulate(self, lagrange: LagrangeSpace, shape: Coefficient) -> Floats:
        return lagrange.integrand_at(shape, self.reference, self.role)

    def fields(self, lagrange: LagrangeSpace, rest: Formula) -> list[Floats]:
        return InCells(self.reference).fields(lagrange, rest)

    def projected(self, lagrange: LagrangeSpace, rest: Formula) -> OneSample | None:
        if not lagrange.needs_subcells(rest, lagrange.domain.vertices[lagrange.domain.cells]):
            return None
        return lambda values: lagrange.moving_integrand_at(
            rest, tuple(float(values[name]) for name in rest.names), self.reference, self.role
        )
