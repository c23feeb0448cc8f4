"""Scalar UFL expressions evaluated on NumPy arrays, with nothing to compile.

A formula is thus written once, in UFL, and serves both in forms and on batches of points.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from scipy.special import erf
from ufl.corealg.traversal import unique_post_traversal

from qmc_dolfinx.core.arrays import Floats

_NOWHERE = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))

# By the names of UFL's classes. Each also needs its bounds in intervals.py.
OPERATORS: dict[str, Callable[..., Any]] = {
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
    """Return placeholders from which to build an expression."""
    return [ufl.Constant(_NOWHERE) for _ in range(count)]


def vectorize(expression: ufl.core.expr.Expr, of: Sequence[ufl.Constant]) -> Callable[..., Floats]:
    """Return the expression as a function that takes an array or a number for each symbol."""
    nodes = [*of, *(node for node in unique_post_traversal(expression) if node not in set(of))]
    place = {node: i for i, node in enumerate(nodes)}
    steps: list[tuple[Callable[..., Any], list[int]]] = [
        (OPERATORS[type(node).__name__], [place[operand] for operand in node.ufl_operands])
        if node.ufl_operands
        else (partial(float, float(node)), [])
        for node in nodes[len(of) :]
    ]
    last = place[expression]

    def function(*arguments: Any) -> Floats:
        values = list(arguments)
        with np.errstate(all="ignore"):  # both branches of a conditional are computed
            for operator, operands in steps:
                values.append(operator(*[values[i] for i in operands]))
        return np.asarray(values[last], dtype=float)

    return function
