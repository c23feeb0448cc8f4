"""A coefficient at fixed places, for many values of the parameters at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from qmc_dolfinx.expressions.coefficients import MEDIUM, Coefficients
from qmc_dolfinx.expressions.formula import Evaluation, Formula, Values, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.separation import moving_part, separate
from qmc_dolfinx.support.arrays import Floats, Integers

_CHUNK = 1 << 14  # values whose intermediate results stay in the cache


@dataclass(frozen=True)
class Sampled:
    """Σ θ_k tables[k] + rest. Values have the places' axes and then one for the samples; an axis
    along which they do not vary may have length 1.
    """

    tables: Floats  # (k, ...)
    factors: tuple[Evaluation, ...] | None = None  # None for one table that no parameter changes
    rest: Callable[[Floats, Values], Floats] | None = None
    coordinates: Floats | None = None  # and the values of files' arrays, for the rest
    # Takes the rest's place on the whole mesh, where values at points would miss a narrow peak
    projected_rest: Callable[[Values], Floats] | None = None

    @property
    def size(self) -> int:
        return prod((self.tables if self.coordinates is None else self.coordinates).shape[1:])

    def at(self, values: Values) -> Floats:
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
        """At some places along the last axis."""
        at_points = replace(self, projected_rest=None)
        return at_points.mapped(lambda array: array if array.shape[-1] == 1 else array[..., chosen])

    def mapped(self, function: Callable[[Floats], Floats]) -> "Sampled":
        """With the places rearranged by a function that keeps its argument's first axis."""
        coordinates = None if self.coordinates is None else function(self.coordinates)
        moved = replace(self, tables=function(self.tables), coordinates=coordinates)
        if (whole := self.projected_rest) is None:
            return moved

        def projected(values: Values) -> Floats:
            return np.moveaxis(function(np.moveaxis(whole(values), -1, 0)), 0, -1)

        return replace(moved, projected_rest=projected)

    def flat(self) -> "Sampled":
        return self.mapped(lambda array: array.reshape(len(array), prod(array.shape[1:])))

    def with_rest(self, rest: Formula, one_sample: Callable[[Values], Floats]) -> "Sampled":
        """With the rest given by a function of one sample's values of the names that it has."""

        def projected(values: Values) -> Floats:
            columns = np.broadcast_arrays(*(np.atleast_1d(values[name]) for name in rest.names))
            rows = np.column_stack(columns).tolist()
            samples = [one_sample(dict(zip(rest.names, row, strict=True))) for row in rows]
            return np.stack(samples, axis=-1)

        return replace(self, projected_rest=projected)

    def only_factors(self) -> "Sampled":
        """The θ_k themselves."""
        return Sampled(np.eye(len(self.tables)), self.factors)

    def only_rest(self) -> "Sampled":
        return replace(self, tables=self.tables[:0], factors=())


def _in_chunks(
    function: Callable[[Floats, Values], Floats], coordinates: Floats, values: Values
) -> Floats:
    """(places…, samples). With the samples along the first axis, NumPy's inner loops are long."""
    apart = {name: np.reshape(each, (-1, 1)) for name, each in values.items()}
    count, places = max(map(len, apart.values())), coordinates.reshape(len(coordinates), 1, -1)
    found, step = np.empty((places.shape[-1], count)), max(_CHUNK // count, 64)
    for start in range(0, len(found), step):
        found[start : start + step] = function(places[..., start : start + step], apart).T
    return found.reshape(*coordinates.shape[1:], count)


def sampled(
    target: Coefficients,
    value: Coefficient,
    tabulate: Callable[[Coefficient], Floats],
    fields: Callable[[Formula], list[Floats]],
) -> Sampled:
    """`tabulate` gives a coefficient without parameters at the places, and `fields` what an
    expression needs there.
    """
    if not varies(value):
        return Sampled(tabulate(value)[None])
    parts, epsilon, domain = separate(value), float(target.epsilon.value), target.domain
    factors = tuple(factor.function(0, epsilon, domain.length) for factor in parts.factors)
    tables = np.array(np.broadcast_arrays(*map(tabulate, parts.shapes)))
    if parts.rest is None:
        return Sampled(tables, factors)
    coordinates = np.array(fields(parts.rest), order="C")
    rest = parts.rest.function(domain.dimension, epsilon, domain.length)
    return Sampled(tables if factors else coordinates[:0], factors, rest, coordinates)


def at_nodes(
    target: Coefficients, key: str, value: Coefficient, dofs: Integers | None = None
) -> Sampled:
    nodes = target.nodes if dofs is None else target.nodes[dofs]
    return sampled(
        target,
        value,
        lambda shape: target.at_nodes(key, shape, dofs),
        lambda rest: rest.fields_at(nodes),
    )


def at_points(target: Coefficients, value: Coefficient, points: Floats) -> Sampled:
    return sampled(
        target,
        value,
        lambda shape: target.at_points(shape, points),
        lambda rest: rest.fields_at(points),
    )


def in_cells(
    target: Coefficients, value: Coefficient, reference: Floats, cells: Integers | None = None
) -> Sampled:
    """At the same reference points of some cells, or of all: (points, cells)."""
    found = sampled(
        target,
        value,
        lambda shape: target.at_cells(shape, reference, cells),
        lambda rest: _fields_in(rest, target.domain.points_in(reference, cells)),
    )
    if (rest := moving_part(value)) is None or not target.follows_jumps(rest):
        return found
    return found.with_rest(rest, lambda own: target.at_cells(rest.given(own), reference, cells))


def _fields_in(rest: Formula, points: Floats) -> list[Floats]:
    """At points (cells, points, d), as (points, cells)."""
    return [values.T for values in rest.fields_at(points)]


def in_integral(target: Coefficients, value: Coefficient, reference: Floats, role: str) -> Sampled:
    """Like `in_cells`, but with the moments of a peak or a jump, as `Coefficients.in_integral`."""
    domain = target.domain
    if role in MEDIUM and moving_part(value):
        return in_cells(target, value, reference)
    found = sampled(
        target,
        value,
        lambda shape: target.integrand_at(shape, reference, role),
        lambda rest: _fields_in(rest, domain.points_in(reference)),
    )
    rest = moving_part(value)
    if rest is None or not target.needs_subcells(rest, domain.vertices[domain.cells]):
        return found
    return found.with_rest(
        rest, lambda own: target.moving_integrand_at(rest, tuple(own.values()), reference, role)
    )
