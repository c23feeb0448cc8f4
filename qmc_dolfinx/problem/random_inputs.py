"""Turns inputs y in [−½, ½]^s into a *draw*: the parameters' values and the field's factors.

The parameters take the first coordinates of y, and the terms of the field take the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted, suggestion
from qmc_dolfinx.core.models.layout import Input
from qmc_dolfinx.problem.clock import Clock
from qmc_dolfinx.problem.fields.random_field import RandomField
from qmc_dolfinx.problem.parameters import Parameter, probability
from qmc_dolfinx.space.expressions.formula import symbol_of

# So many fixed samples stand for all, wherever a problem is examined without sampling it.
TYPICAL = 8
# The y at which a normal input is two standard deviations from its mean.
_NEARLY_EXTREME = 0.48


@dataclass(frozen=True)
class Draw:
    """The random inputs of some samples, in their own units. Slicing it selects samples."""

    # (samples,) for each parameter, by its name in expressions. Typical samples have the time too.
    values: dict[str, Floats]
    factors: Floats  # (samples, terms): the y_j that multiply the field's modes

    def __len__(self) -> int:
        return len(self.factors)

    def __getitem__(self, rows: slice) -> "Draw":
        return Draw({name: each[rows] for name, each in self.values.items()}, self.factors[rows])

    def row(self, index: int) -> dict[str, float]:
        """Return one sample's parameters, as numbers."""
        return {name: float(each[index]) for name, each in self.values.items()}


class RandomInputs:
    """The parameters and the field of one problem, as a map from y to draws."""

    def __init__(self, parameters: Sequence[Parameter], field: RandomField, clock: Clock) -> None:
        self.parameters = parameters
        self._clock = clock
        self._field = field
        self.names = tuple(parameter.name for parameter in parameters)
        self.is_unbounded = field.is_normal or any(
            not np.isfinite(p.support).all() for p in parameters
        )

    def dimension(self, terms: int) -> int:
        """Return the number of inputs. With nothing random there is one, which changes nothing."""
        return max(len(self.parameters) + terms, 1)

    def blocks(self, terms: int) -> list[Input]:
        """Return the blocks of y: each parameter, and last the field with so many terms."""
        size = self.dimension(terms) - len(self.names)
        return [*map(Input, self.names), Input("field", size, self._field.seeds)]

    def draw(self, y: Floats, named: Mapping[str, Floats] | None = None) -> Draw:
        """Return the draw for y, (samples, s). `named` values replace those of some parameters."""
        _check_range(y if self._field.is_normal else y[:, : len(self.parameters)])
        values = {p.symbol: p.at(column) for p, column in zip(self.parameters, y.T, strict=False)}
        for name, given in (named or {}).items():
            values[symbol_of(name)] = self._checked(name, np.zeros(len(y)) + given)
        factors = y[:, len(values) :] if self._field.terms else y[:, :0]
        return Draw(values, ndtri(probability(factors)) if self._field.is_normal else factors)

    def typical(self, terms: int) -> Draw:
        """Return a few fixed samples. Two are extreme in the first mode, some in each parameter."""
        source = np.random.default_rng(0)
        count = len(self.parameters)
        field = source.random((TYPICAL, terms)) - 0.5
        field[:2, :1] = np.array([[1], [-1]]) * (_NEARLY_EXTREME if self._field.is_normal else 0.5)
        spread = np.linspace(-_NEARLY_EXTREME, _NEARLY_EXTREME, TYPICAL - 1) + 0.01
        own = np.random.default_rng(1).permuted(np.tile(spread, (count, 1)), axis=1).T
        # Sample 0 is the one by which checks, assembly and adapted meshes go. It is just off the
        # medians, where a symmetric parameter would switch its term off.
        draw = self.draw(np.hstack([np.vstack([np.full(count, 0.12), own]), field]))
        # Each sample has the clock's names too. The first is early, while a pulse is still on.
        times = self._clock.end * np.maximum(np.linspace(0, 1, TYPICAL), 1e-6)
        return Draw(draw.values | self._clock.at(times), draw.factors)

    def median(self, terms: int) -> Draw:
        """Return the one sample whose inputs are all at their medians."""
        return self.draw(np.zeros((1, self.dimension(terms))))

    def central(self) -> Draw:
        """Return one sample with no random field, and with the parameters near their medians."""
        return Draw(self.typical(0)[:1].values, np.zeros((1, 0)))

    def _checked(self, name: str, values: Floats) -> Floats:
        """Return values that a user gave for a parameter, if its law can take them."""
        parameter = next((p for p in self.parameters if p.symbol == symbol_of(name)), None)
        if parameter is None:
            hint = suggestion(name, self.names) if self.names else "this problem has none"
            raise InputError(f"unknown parameter {quoted(name)}: {hint}")
        low, high = parameter.support
        is_inside = ((values > low) & (values < high)) | np.isin(values, parameter.reached())
        # A bound is a value too, but for the 0 of a law of positive numbers.
        bounds = [bound for bound in (parameter.lower, parameter.upper) if bound is not None]
        is_positive = str(parameter.distribution).startswith("log")
        is_inside |= np.isin(values, bounds) & ((values != 0) | (not is_positive))
        if not is_inside.all():
            raise InputError(
                f"{name} = {values[is_inside.argmin()]:g} is not a value that its law takes: "
                f"give one between {low:g} and {high:g}, or widen the law"
            )
        return values


def _check_range(y: Floats) -> None:
    """Refuse inputs of a quantile function that are no probabilities, beyond mere rounding."""
    if (is_outside := np.abs(y) > 0.5 + 1e-12).any():
        row, column = np.argwhere(is_outside)[0]
        raise InputError(
            f"input {column + 1} is {y[row, column]:g}, but y is uniform on [−½, ½], and is mapped "
            "by the quantile function of its law. For a normal value z, pass "
            "scipy.stats.norm.cdf(z) - 0.5"
        )
