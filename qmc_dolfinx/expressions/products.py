"""Multiplies coefficients of different kinds, such as a source by the porosity."""

from typing import NamedTuple

from qmc_dolfinx.expressions.formula import Formula, arrays_in, varies
from qmc_dolfinx.expressions.inputs import Coefficient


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
