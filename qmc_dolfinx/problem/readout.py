"""The functionals, from outputs that are linear in u and that no parameter changes.

So the reduced model projects the outputs, and adaptation linearises the functionals in them.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import prod

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Formula, Values, symbol_of, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.sampled import Sampled, at_points
from qmc_dolfinx.expressions.separation import separate
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.extremes import Extreme
from qmc_dolfinx.problem.flux import outflow
from qmc_dolfinx.problem.functionals import (
    EXTREMES,
    Functional,
    evaluation_order,
    facets_of,
    point_of,
)
from qmc_dolfinx.problem.reading import Reading
from qmc_dolfinx.problem.rows import Rows, evaluation_matrix, integral_row, own_form
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError


class _Sum(Reading):
    """Of rows with coefficients; an average is divided by what it gives for u = 1."""

    def __init__(self, parts: list[tuple[Rows, list[Sampled]]], *, is_average: bool) -> None:
        self._parts, self.rows = parts, Rows.stacked([rows for rows, _ in parts])
        self._masses = self.rows.on_u @ np.ones(self.rows.on_u.shape[1]) if is_average else None
        self.is_plain = len(self.rows) == 1 and not parts[0][1] and not is_average

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        return (self._coefficients(parameters, outputs.shape[1]) * outputs).sum(axis=0)

    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        return self._coefficients(parameters, 1)[:, 0]

    def _coefficients(self, parameters: Values, count: int) -> Floats:
        found = np.vstack([
            np.broadcast_to(prod(each.at(parameters) for each in factors), (len(rows), count))
            for rows, factors in self._parts
        ])  # fmt: skip
        with np.errstate(all="ignore"):  # the model reports a value that is not finite
            return found if self._masses is None else found / (self._masses @ found)


class _Expression(Reading):
    """Its one output is nothing; the readout gives it the other functionals as parameters."""

    is_linear = False

    def __init__(self, target: Coefficients, formula: Formula) -> None:
        self.names, self._function = formula.names, formula.function(0, float(target.epsilon.value))
        self.rows = Rows.of(np.zeros(len(target.nodes)))

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        return np.broadcast_to(self._function((), parameters), outputs.shape[1])

    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        return np.zeros(1)

    def derivative(self, name: str, parameters: Values) -> float:
        step = 1e-6 * np.abs(parameters[name]) + 1e-150
        ends = [
            self._function((), {**parameters, name: parameters[name] + s}) for s in (step, -step)
        ]
        return float(np.nan_to_num((ends[0] - ends[1]) / (2 * step), posinf=0.0, neginf=0.0).item())


class Readout:
    """`porosity` is what the equation is weighted by, if anything."""

    def __init__(
        self,
        target: Coefficients,
        conditions: Conditions,
        functionals: Sequence[Functional],
        porosity: Coefficient | None,
    ) -> None:
        self._readings = [_reading(target, conditions, f, porosity) for f in functionals]
        self._order, self._symbols = (
            evaluation_order(functionals),
            [symbol_of(f.name) for f in functionals],
        )
        self.is_linear = [reading.is_linear for reading in self._readings]
        self._is_plain = all(reading.is_plain for reading in self._readings)
        # An extreme's many rows come last, so that those which take from the residual are few.
        stacked = sorted(self._readings, key=lambda reading: isinstance(reading, Extreme))
        self.rows = Rows.stacked([reading.rows for reading in stacked])
        ends = pairwise(np.cumsum([0, *(len(reading.rows) for reading in stacked)]))
        self._places = {reading: slice(*pair) for reading, pair in zip(stacked, ends, strict=True)}

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        """(functionals, samples). Any outputs beyond the rows' own are a field's, and follow."""
        if self._is_plain:
            return outputs
        known, values = dict(parameters), np.empty((len(self._readings), outputs.shape[1]))
        for i in self._order:
            reading = self._readings[i]
            values[i] = reading.values(outputs[self._places[reading]], known)
            known[self._symbols[i]] = values[i]
        return np.vstack([values, outputs[len(self.rows) :]])

    def linearised(self, outputs: Floats | None, parameters: Values) -> Rows:
        """A row for each functional: at one sample's outputs, or else a typical one."""
        if self._is_plain:
            return self.rows
        slopes = np.zeros((len(self._readings), len(self.rows)))
        for i, reading in enumerate(self._readings):
            own = self._places[reading]
            slopes[i, own] = reading.slope(None if outputs is None else outputs[own], parameters)
        return self.rows.combined(sparse.csr_array(self._chained(slopes, outputs, parameters)))

    def extremes(self, outputs: Floats, parameters: Values) -> Iterator[tuple[Extreme, Floats]]:
        """Each max or min, with how far a unit change in it moves every functional."""
        for i, reading in enumerate(self._readings):
            if isinstance(reading, Extreme):
                unit = 1.0 * (np.arange(len(self._readings)) == i)
                yield reading, np.abs(self._chained(unit, outputs, parameters))

    def _chained(self, slopes: Floats, outputs: Floats | None, parameters: Values) -> Floats:
        """The functionals' own derivatives, with those of the expressions filled in from them."""
        known = dict(parameters)
        if outputs is not None:
            values = self.values(outputs[:, None], parameters)[:, 0]
            known |= zip(self._symbols, values, strict=False)
        for i in self._order:
            if isinstance(reading := self._readings[i], _Expression):
                for name in sorted(set(reading.names) & set(self._symbols)):
                    factor = 1.0 if outputs is None else reading.derivative(name, known)
                    slopes[i] += factor * slopes[self._symbols.index(name)]
        return slopes


def _reading(
    target: Coefficients,
    conditions: Conditions,
    functional: Functional,
    porosity: Coefficient | None,
) -> Reading:
    if functional.expression is not None:
        return _Expression(target, functional.expression)
    if functional.kind in EXTREMES:
        return Extreme(target, functional)
    parts = [
        (rows, factors + own)
        for weight, factors in _weights(target, functional)
        for rows, own in _rows(target, conditions, functional, weight, porosity)
    ]
    for rows, _ in parts:
        if not np.isfinite(rows.on_u.data.sum() + rows.constant.sum()):
            raise InputError(f"the functional {functional.name!r} is not finite: check its weight")
    return _Sum(parts, is_average=functional.kind == "average" and varies(functional.weight))


def _weights(
    target: Coefficients, functional: Functional
) -> list[tuple[Coefficient, list[Sampled]]]:
    if not varies(functional.weight):
        return [(functional.weight, [])]
    parts, nowhere = separate(functional.weight), np.zeros((1, target.domain.dimension))
    pairs = zip(parts.shapes, parts.factors, strict=True)
    return [(shape, [at_points(target, factor, nowhere)]) for shape, factor in pairs]


def _rows(
    target: Coefficients,
    conditions: Conditions,
    functional: Functional,
    weight: Coefficient,
    porosity: Coefficient | None,
) -> Iterator[tuple[Rows, list[Sampled]]]:
    domain, epsilon = target.domain, float(target.epsilon.value)
    if functional.point is not None:
        yield Rows.of(evaluation_matrix(target, point_of(functional, domain, epsilon)[None])), []
    elif functional.kind == "flux":
        facets = facets_of(functional, domain, epsilon)
        yield from outflow(target, conditions, facets, weight, porosity)
    elif functional.kind is None:
        yield Rows.of(own_form(target, functional)), []
    else:
        row = integral_row(target, functional, weight)
        if functional.kind == "average" and not varies(functional.weight):
            if abs(row.sum()) <= 1e-12 * np.abs(row).sum():  # the basis functions add up to 1
                raise InputError(
                    f'the weight of {functional.name!r} integrates to zero: use kind = "integral"',
                    "weight",
                )
            row = row / row.sum()
        yield Rows.of(row), []
