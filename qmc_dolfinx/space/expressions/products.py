"""Multiplies coefficients of different kinds, such as a source by the porosity."""

from typing import NamedTuple, cast

import numpy as np
import ufl

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.space.expressions.file_data import FileData
from qmc_dolfinx.space.expressions.formula import Formula, arrays_in, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient, PointFunction


class Product(NamedTuple):
    """Factors that no parameter changes, and at most one expression that names parameters."""

    deterministic: tuple[Coefficient, ...]
    varying: Formula | None

    @classmethod
    def of(cls, key: str, *factors: Coefficient | None) -> "Product":
        """Return the product of the factors that are not None, for the setting `key`."""
        given = tuple(factor for factor in factors if factor is not None)
        if not any(map(varies, given)):
            return cls(given, None)
        text = " * ".join(f"({factor})" for factor in given if isinstance(factor, Formula))
        others = tuple(factor for factor in given if not isinstance(factor, Formula))
        return cls(others, Formula(key, text, arrays_in(*given)))


def multiplied(key: str, first: Coefficient, second: Coefficient | None = None) -> Coefficient:
    """Return the product of two coefficients as one, or the first if the second is None."""
    if second is None:
        return first
    factors = [_as_formula(key, factor) for factor in (first, second)]
    formulas = [factor for factor in factors if isinstance(factor, Formula)]
    if len(formulas) == 2:
        return Formula(key, f"({formulas[0]}) * ({formulas[1]})", arrays_in(*formulas))
    is_constant = bool(formulas) and formulas[0].is_uniform and not varies(formulas[0])
    # ε is not known here. It is given as NaN, so that a formula which names it is refused too.
    number = float(formulas[0].at(np.zeros((1, 0)), np.nan)[0]) if is_constant else np.nan
    if np.isnan(number):
        raise InputError(
            f"a {key} or a thickness that is UFL or a function needs a plain number for the other: "
            "write both as text",
            key,
        )
    other = next(factor for factor in factors if not isinstance(factor, Formula))
    if isinstance(other, ufl.core.expr.Expr):
        return number * other
    return lambda x: number * cast(PointFunction, other)(x)


def _as_formula(key: str, value: Coefficient) -> Coefficient:
    """Return a file's array as an expression that names it, and anything else as it is."""
    if not isinstance(value, FileData):
        return value
    name = f"file_of_{value.source.key}"  # a key is an identifier, and the factors' keys differ
    return Formula(key, name, {name: value})
