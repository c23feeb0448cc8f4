"""Evaluates a coefficient at fixed places, for many samples of the parameters at once.

Its expression is separated into Σ θ_k(parameters) g_k(x) and a *rest* that cannot be separated
(expressions/separation.py). Each g_k is tabulated once, and only the rest is evaluated anew.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.space.coefficients.lagrange import MEDIUM, LagrangeSpace
from qmc_dolfinx.space.expressions.formula import Evaluation, Formula, Values, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.separation import moving_part, separate

_CHUNK = 1 << 14  # values whose intermediate results stay in the cache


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
        """Return it at some of the places along the last axis."""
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

    def with_rest(self, rest: Formula, one_sample: Callable[[Values], Floats]) -> "Sampled":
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


def sampled(
    lagrange: LagrangeSpace,
    value: Coefficient,
    tabulate: Callable[[Coefficient], Floats],
    fields: Callable[[Formula], list[Floats]],
) -> Sampled:
    """Return a coefficient at the places that two functions define.

    `tabulate` evaluates a coefficient without parameters there, and `fields` gives the coordinates
    and the arrays that an expression needs there.
    """
    if not varies(value):
        return Sampled(tabulate(value)[None])
    parts = separate(value)
    epsilon = float(lagrange.epsilon.value)
    domain = lagrange.domain
    factors = tuple(factor.function(0, epsilon, domain.length) for factor in parts.factors)
    tables = np.array(np.broadcast_arrays(*map(tabulate, parts.shapes)))
    if parts.rest is None:
        return Sampled(tables, factors)
    coordinates = np.array(fields(parts.rest), order="C")
    rest = parts.rest.function(domain.dimension, epsilon, domain.length)
    return Sampled(tables if factors else coordinates[:0], factors, rest, coordinates)


def at_nodes(
    lagrange: LagrangeSpace, key: str, value: Coefficient, dofs: Integers | None = None
) -> Sampled:
    nodes = lagrange.nodes if dofs is None else lagrange.nodes[dofs]
    return sampled(
        lagrange,
        value,
        lambda shape: lagrange.at_nodes(key, shape, dofs),
        lambda rest: rest.fields_at(nodes),
    )


def at_points(lagrange: LagrangeSpace, value: Coefficient, points: Floats) -> Sampled:
    return sampled(
        lagrange,
        value,
        lambda shape: lagrange.at_points(shape, points),
        lambda rest: rest.fields_at(points),
    )


def in_cells(
    lagrange: LagrangeSpace, value: Coefficient, reference: Floats, cells: Integers | None = None
) -> Sampled:
    """Return a coefficient at the same reference points of some cells or all: (points, cells)."""
    found = sampled(
        lagrange,
        value,
        lambda shape: lagrange.at_cells(shape, reference, cells),
        lambda rest: _fields_in(rest, lagrange.domain.points_in(reference, cells)),
    )
    if (rest := moving_part(value)) is None or not lagrange.follows_jumps(rest):
        return found
    return found.with_rest(rest, lambda own: lagrange.at_cells(rest.given(own), reference, cells))


def _fields_in(rest: Formula, points: Floats) -> list[Floats]:
    """Return an expression's arguments at points (cells, points, d), each as (points, cells)."""
    return [values.T for values in rest.fields_at(points)]


def in_integral(
    lagrange: LagrangeSpace, value: Coefficient, reference: Floats, role: str
) -> Sampled:
    """Return a coefficient as `in_cells` does, but projected as `LagrangeSpace.in_integral` is."""
    domain = lagrange.domain
    if role in MEDIUM and moving_part(value):
        return in_cells(lagrange, value, reference)
    found = sampled(
        lagrange,
        value,
        lambda shape: lagrange.integrand_at(shape, reference, role),
        lambda rest: _fields_in(rest, domain.points_in(reference)),
    )
    rest = moving_part(value)
    if rest is None or not lagrange.needs_subcells(rest, domain.vertices[domain.cells]):
        return found
    return found.with_rest(
        rest, lambda own: lagrange.moving_integrand_at(rest, tuple(own.values()), reference, role)
    )
