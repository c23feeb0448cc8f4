"""The functionals, from outputs that are linear in u and that no parameter changes.

So the reduced model projects the outputs, and adaptation linearises the functionals in them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import prod

import numpy as np
from scipy import sparse

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Values, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.sampled import Sampled, at_points
from qmc_dolfinx.expressions.separation import separate
from qmc_dolfinx.problem.boundaries import Conditions
from qmc_dolfinx.problem.flux import outflow
from qmc_dolfinx.problem.functionals import Functional, facets_of, point_of
from qmc_dolfinx.problem.rows import Rows, evaluation_matrix, integral_row, own_form
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError


class Reading(ABC):
    """One functional of some outputs."""

    rows: Rows

    @abstractmethod
    def values(self, outputs: Floats, parameters: Values) -> Floats:
        """(samples,), from outputs (rows, samples)."""

    @abstractmethod
    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        """The derivative by the outputs of one sample; without them, a typical one."""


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


class Readout:
    def __init__(
        self, target: Coefficients, conditions: Conditions, functionals: Sequence[Functional]
    ) -> None:
        self._readings = [_reading(target, conditions, functional) for functional in functionals]
        self.rows = Rows.stacked([reading.rows for reading in self._readings])
        ends = np.cumsum([0, *(len(reading.rows) for reading in self._readings)])
        self._places = [slice(*pair) for pair in pairwise(ends)]
        self._is_plain = all(getattr(reading, "is_plain", False) for reading in self._readings)

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        """(functionals, samples). Any outputs beyond the rows' own are a field's, and follow."""
        if self._is_plain:
            return outputs
        pairs = zip(self._readings, self._places, strict=True)
        values = [reading.values(outputs[own], parameters) for reading, own in pairs]
        return np.vstack([*values, outputs[len(self.rows) :]])

    def slopes(self, outputs: Floats | None, parameters: Values) -> sparse.csr_array:
        """(functionals, rows), as `Reading.slope`."""
        slopes = [
            reading.slope(None if outputs is None else outputs[own], parameters)[None]
            for reading, own in zip(self._readings, self._places, strict=True)
        ]
        return sparse.csr_array(sparse.block_diag(slopes))

    def linearised(self, outputs: Floats | None, parameters: Values) -> Rows:
        """A row for each functional."""
        return self.rows if self._is_plain else self.rows.combined(self.slopes(outputs, parameters))


def _reading(target: Coefficients, conditions: Conditions, functional: Functional) -> Reading:
    parts = [
        (rows, factors + own)
        for weight, factors in _weights(target, functional)
        for rows, own in _rows(target, conditions, functional, weight)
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
    target: Coefficients, conditions: Conditions, functional: Functional, weight: Coefficient
) -> Iterator[tuple[Rows, list[Sampled]]]:
    domain, epsilon = target.domain, float(target.epsilon.value)
    if functional.point is not None:
        yield Rows.of(evaluation_matrix(target, point_of(functional, domain, epsilon)[None])), []
    elif functional.kind == "flux":
        yield from outflow(target, conditions, facets_of(functional, domain, epsilon), weight)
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
