"""Scalar UFL expressions evaluated on NumPy arrays, with nothing to compile.

A formula is thus written once, in UFL, and serves both in forms and on batches of points.
"""

from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from scipy.special import erf
from ufl.corealg.traversal import unique_post_traversal

from qmc_dolfinx.support.arrays import Floats

_NOWHERE = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))

_OPERATORS: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power,
    "Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": erf,
    "Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh,
    "Tanh": np.tanh, "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan,
    "Atan2": np.arctan2, "MinValue": np.minimum, "MaxValue": np.maximum,
    "LT": np.less, "GT": np.greater, "LE": np.less_equal, "GE": np.greater_equal,
    "EQ": np.equal, "AndCondition": np.logical_and, "OrCondition": np.logical_or,
    "NotCondition": np.logical_not, "Conditional": np.where,
}  # fmt: skip


def symbols(count: int) -> list[ufl.Constant]:
    """Placeholders to build an expression from."""
    return [ufl.Constant(_NOWHERE) for _ in range(count)]


def evaluate(expression: ufl.core.expr.Expr, bindings: Mapping[ufl.Constant, Any]) -> Floats:
    """The expression's values, with an array or a number bound to each symbol."""
    values = dict(bindings)
    with np.errstate(all="ignore"):  # both branches of a conditional are computed
        for node in unique_post_traversal(expression):
            if node.ufl_operands:
                operands = [values[operand] for operand in node.ufl_operands]
                values[node] = _OPERATORS[type(node).__name__](*operands)
            elif node not in values:
                values[node] = float(node)
    return np.asarray(values[expression], dtype=float)
