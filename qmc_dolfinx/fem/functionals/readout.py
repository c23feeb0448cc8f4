"""Reads all the functionals of a problem off its solutions.

Each functional is a function of some outputs that are linear in u (see rows.py). The readout stacks
all their rows into one matrix. The reduced model projects that matrix, and the mesh adaptation
linearises the functionals in its outputs.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import prod

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.fem.discretisation.conditions import Conditions
from qmc_dolfinx.fem.functionals.extremes import Extreme
from qmc_dolfinx.fem.functionals.flux import outflow
from qmc_dolfinx.fem.functionals.rows import (
    DiscreteFunctional,
    Rows,
    evaluation_matrix,
    integral_row,
    well_row,
)
from qmc_dolfinx.physics.stages import Stage
from qmc_dolfinx.problem.functionals import (
    EXTREMES,
    Functional,
    evaluation_order,
    expression_of,
    facets_of,
    own_form,
    point_of,
    weight_of,
)
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import AtPoints, Sampled, evaluated
from qmc_dolfinx.space.expressions.formula import Formula, Values, symbol_of, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient
from qmc_dolfinx.space.expressions.separation import separate


class _Sum(DiscreteFunctional):
    """A linear functional: a sum of outputs, each times coefficients that parameters may change.

    An average is divided by what the same sum gives for u = 1.
    """

    def __init__(self, parts: list[tuple[Rows, list[Sampled]]], *, is_average: bool) -> None:
        self._parts = parts
        self.rows = Rows.stacked([rows for rows, _ in parts])
        self._masses = self.rows.on_u @ np.ones(self.rows.on_u.shape[1]) if is_average else None
        self.is_plain = len(self.rows) == 1 and not parts[0][1] and not is_average

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        return (self._coefficients(parameters, outputs.shape[1]) * outputs).sum(axis=0)

    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        return self._coefficients(parameters, 1)[:, 0]

    def _coefficients(self, parameters: Values, count: int) -> Floats:
        """Return the factor of each output, (rows, count)."""
        found = np.vstack([
            np.broadcast_to(prod(each.at(parameters) for each in factors), (len(rows), count))
            for rows, factors in self._parts
        ])  # fmt: skip
        with np.errstate(all="ignore"):  # the model reports a value that is not finite
            return found if self._masses is None else found / (self._masses @ found)


class _Expression(DiscreteFunctional):
    """A formula in other functionals, which the readout passes to it among the parameters.

    It has one output that is always zero, so that every functional has some row.
    """

    is_linear = False

    def __init__(self, lagrange: LagrangeSpace, formula: Formula) -> None:
        self.names = formula.names
        self._function = formula.function(0, float(lagrange.epsilon.value))
        self.rows = Rows.of(np.zeros(len(lagrange.nodes)))

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        return np.broadcast_to(self._function((), parameters), outputs.shape[1])

    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        return np.zeros(1)

    def derivative(self, name: str, parameters: Values) -> float:
        """Return the derivative by one named functional, by central differences."""
        # The step suits the operand's own size. Where rounding swallows that, as for a + b with
        # a near 0, it suits the largest operand's.
        sizes = [np.abs(parameters[each]).item() for each in (name, *self.names)]
        for step in (1e-6 * sizes[0] + 1e-150, 1e-6 * max(sizes) + 1e-150):
            after = self._function((), {**parameters, name: parameters[name] + step})
            before = self._function((), {**parameters, name: parameters[name] - step})
            if not np.abs(after - before) <= 1e-13 * np.abs(after):
                break
        return float(np.nan_to_num((after - before) / (2 * step), posinf=0.0, neginf=0.0).item())


class _OfFlow(DiscreteFunctional):
    """Stands for a functional of the head or the field, whose value comes among the parameters."""

    is_linear = False

    def __init__(self, lagrange: LagrangeSpace, index: int) -> None:
        self._key = key_of_flow(index)
        self.rows = Rows.of(np.zeros(len(lagrange.nodes)))

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        return np.broadcast_to(parameters[self._key], outputs.shape[1])

    def slope(self, outputs: Floats | None, parameters: Values) -> Floats:
        return np.zeros(1)


def key_of_flow(index: int) -> str:
    """Return the key among the parameters for a functional of the head or the field."""
    return f"functional {index}"


class Readout:
    """The functionals of one stage's u on one space."""

    def __init__(
        self,
        lagrange: LagrangeSpace,
        conditions: Conditions,
        functionals: Sequence[Functional],
        stage: Stage,
        wells: Floats,
    ) -> None:
        self._functionals = [
            _in_well(lagrange, f, wells) or _discretised(lagrange, conditions, f, stage)
            for f in functionals
        ]
        # These act on the nodal values of the head or of the field, as the others do on u.
        self.of_flow = {i: self._functionals[i] for i, f in enumerate(functionals) if f.of}
        for i in self.of_flow:
            self._functionals[i] = _OfFlow(lagrange, i)
        self._order = evaluation_order(functionals)
        self._symbols = [symbol_of(f.name) for f in functionals]
        self.is_linear = [each.is_linear for each in self._functionals]
        self._is_plain = all(each.is_plain for each in self._functionals)
        # An extreme's many rows come last, since a reduced model stores all rows up to the last
        # flux densely.
        stacked = sorted(self._functionals, key=lambda each: isinstance(each, Extreme))
        self.rows = Rows.stacked([each.rows for each in stacked])
        # SciPy sorts a matrix in place whenever it suits it, which would change the rounding on one
        # rank only. So samples are read with a copy that nothing else uses.
        self.on_u_of_samples = self.rows.on_u.copy()
        ends = pairwise(np.cumsum([0, *(len(each.rows) for each in stacked)]))
        self._places = {each: slice(*pair) for each, pair in zip(stacked, ends, strict=True)}

    def values(self, outputs: Floats, parameters: Values) -> Floats:
        """Return the functionals (q, samples) from the outputs (rows, samples).

        Any further outputs, which are u at the vertices, are appended as they are.
        """
        if self._is_plain:
            return outputs
        known = dict(parameters)
        values = np.empty((len(self._functionals), outputs.shape[1]))
        for i in self._order:
            each = self._functionals[i]
            values[i] = each.values(outputs[self._places[each]], known)
            known[self._symbols[i]] = values[i]
        return np.vstack([values, outputs[len(self.rows) :]])

    def part(self, index: int) -> tuple[DiscreteFunctional, slice]:
        """Return one functional, and the place of its outputs among the rows."""
        functional = self._functionals[index]
        return functional, self._places[functional]

    def completed(self, values: Floats, parameters: Values) -> Floats:
        """Return one sample's functionals (q,), with the expressions computed from the others."""
        known = dict(parameters)
        values = values.copy()
        for i in self._order:
            if isinstance(functional := self._functionals[i], _Expression | _OfFlow):
                values[i] = functional.values(np.zeros((1, 1)), known)[0]
            known[self._symbols[i]] = values[i]
        return values

    def chain(self, values: Floats, parameters: Values) -> Floats:
        """Return the derivatives (q, q) of all functionals by those that are no expressions."""
        is_own = [not isinstance(each, _Expression) for each in self._functionals]
        return self._chained(np.diag(np.array(is_own, dtype=float)), values, parameters)

    def linearised(self, outputs: Floats | None, parameters: Values) -> Rows:
        """Return one row for each functional: its derivative at these outputs, or at typical
        ones.
        """
        if self._is_plain:
            return self.rows
        slopes = np.zeros((len(self._functionals), len(self.rows)))
        for i, each in enumerate(self._functionals):
            own = self._places[each]
            slopes[i, own] = each.slope(None if outputs is None else outputs[own], parameters)
        values = None if outputs is None else self.values(outputs[:, None], parameters)[:, 0]
        return self.rows.combined(sparse.csr_array(self._chained(slopes, values, parameters)))

    def extremes(self) -> Iterator[tuple[int, Extreme]]:
        """Yield each max or min of u, after its number."""
        return ((i, each) for i, each in enumerate(self._functionals) if isinstance(each, Extreme))

    def _chained(self, slopes: Floats, values: Floats | None, parameters: Values) -> Floats:
        """Fill in the rows of `slopes` that belong to expressions, by the chain rule.

        The derivatives are taken at the functionals' `values`. Without those they count as 1.
        """
        known = dict(parameters)
        if values is not None:
            known |= zip(self._symbols, values, strict=False)
        for i in self._order:
            if isinstance(functional := self._functionals[i], _Expression):
                for name in sorted(set(functional.names) & set(self._symbols)):
                    factor = 1.0 if values is None else functional.derivative(name, known)
                    slopes[i] += factor * slopes[self._symbols.index(name)]
        return slopes


def _in_well(
    lagrange: LagrangeSpace, functional: Functional, wells: Floats
) -> DiscreteFunctional | None:
    """Return u in a well's own water, if the functional is u at one of the `wells`, (n, d).

    Streamlines from all sides meet there, so u has no one value. The well mixes them.
    """
    if functional.point is None or functional.of or not len(wells):
        return None
    domain = lagrange.domain
    point = point_of(functional, domain, float(lagrange.epsilon.value))
    if np.linalg.norm(wells - point, axis=1).min() > 1e-9 * domain.length:
        return None
    return _Sum([(Rows.of(well_row(lagrange, point)), [])], is_average=False)


def _discretised(
    lagrange: LagrangeSpace,
    conditions: Conditions,
    functional: Functional,
    stage: Stage,
) -> DiscreteFunctional:
    if expression := expression_of(functional):
        return _Expression(lagrange, expression)
    if functional.kind in EXTREMES:
        return Extreme(lagrange, functional)
    parts = [
        (rows, factors + own)
        for weight, factors in _weights(lagrange, functional)
        for rows, own in _rows(lagrange, conditions, functional, weight, stage)
    ]
    for rows, _ in parts:
        if not np.isfinite(rows.on_u.data.sum() + rows.constant.sum()):
            raise InputError(f"the functional {functional.name!r} is not finite: check its weight")
    return _Sum(parts, is_average=functional.kind == "average" and varies(functional.weight))


def _weights(
    lagrange: LagrangeSpace, functional: Functional
) -> list[tuple[Coefficient | None, list[Sampled]]]:
    """Return a functional's weight as a sum of shapes in space, each with its random factors."""
    if not varies(functional.weight):
        return [(weight_of(functional), [])]
    parts = separate(functional.weight)  # `Functional` refuses a weight that does not separate
    nowhere = np.zeros((1, lagrange.domain.dimension))
    pairs = zip(parts.shapes, parts.factors, strict=True)
    return [(shape, [evaluated(lagrange, factor, AtPoints(nowhere))]) for shape, factor in pairs]


def _rows(
    lagrange: LagrangeSpace,
    conditions: Conditions,
    functional: Functional,
    weight: Coefficient | None,
    stage: Stage,
) -> Iterator[tuple[Rows, list[Sampled]]]:
    """Yield the rows of a linear functional with one shape of weight, and their random factors."""
    domain = lagrange.domain
    epsilon = float(lagrange.epsilon.value)
    if functional.point is not None:
        yield Rows.of(evaluation_matrix(lagrange, point_of(functional, domain, epsilon)[None])), []
    elif functional.kind == "flux":
        facets = facets_of(functional, domain, epsilon)
        yield from outflow(lagrange, conditions, facets, weight, stage)
    elif functional.kind is None:
        yield Rows.of(own_form(lagrange, functional)), []
    else:
        row = integral_row(lagrange, functional, weight)
        if functional.kind == "average" and not varies(functional.weight):
            if abs(row.sum()) <= 1e-12 * np.abs(row).sum():  # the basis functions add up to 1
                raise InputError(
                    f'the weight of {functional.name!r} integrates to zero: use kind = "integral"',
                    "weight",
                )
            row = row / row.sum()
        yield Rows.of(row), []
