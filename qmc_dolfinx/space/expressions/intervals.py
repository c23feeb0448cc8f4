"""Interval arithmetic on simplices, which finds a narrow peak or a jump without sampling it.

Besides bounds on an expression it gives a *roughness*: how far the argument of any function moves
within the simplex, divided by how far it may move for a polynomial to follow. Up to 1, quadrature
is accurate. The private functions each return (low, high, roughness) for one operation.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from qmc_dolfinx.space.expressions.pointwise import OPERATORS

JUMP = np.inf  # the roughness at a jump or a kink
_STEEPEST = 1e30
_TOUCHING = 1e-8  # of its range, by which a linear function may cross zero at a vertex unnoticed
# An operator that is missing from these fails, and does not get another one's bounds.
_IS_RISING = dict.fromkeys(("Exp", "Ln", "Sqrt", "Erf", "Tanh", "Sinh", "Asin", "Atan"), True)
_IS_RISING["Acos"] = False
_PICKS = {
    "MinValue": np.minimum,
    "AndCondition": np.minimum,
    "MaxValue": np.maximum,
    "OrCondition": np.maximum,
}
# So far out in a function's tail, less than exp(−30) of it is left to vary.
_FLAT_TAIL = 30


@dataclass(frozen=True)
class Range:
    """Bounds on an expression.

    Arrays have an entry for each simplex, and a constant has numbers.
    """

    low: Any
    high: Any
    roughness: Any = 0.0
    at_vertices: Any = None  # (vertices, simplices), as long as the function is linear

    @classmethod
    def linear(cls, values: Any) -> "Range":
        """Return the range of a constant, or of a linear function with these values at the
        vertices.
        """
        if np.ndim(values) == 0:
            return cls(np.float64(values), np.float64(values), 0.0, np.float64(values))
        return cls(values.min(axis=0), values.max(axis=0), 0.0, values)

    @property
    def is_constant(self) -> bool:
        return np.ndim(self.low) == 0

    @property
    def width(self) -> Any:
        return self.high - self.low

    @property
    def nearest(self) -> Any:
        """The least absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    def signs(self) -> tuple[Any, Any]:
        """Say whether it is positive throughout, and whether negative.

        It may touch 0 at the edge.
        """
        slack = 0.0 if self.at_vertices is None else _TOUCHING * self.width
        return (self.low >= -slack) & (self.high > 0), (self.high <= slack) & (self.low < 0)


def enclose(expression: ufl.core.expr.Expr, known: Mapping[Any, Range]) -> Range:
    """Return the range of a scalar expression, given those of its symbols."""
    ranges = dict(known)
    with np.errstate(all="ignore"):
        for node in unique_post_traversal(expression):
            if node in ranges:
                continue
            name = type(node).__name__
            operands = [ranges[each] for each in node.ufl_operands]
            if not operands:
                ranges[node] = Range.linear(float(node))
            elif all(operand.is_constant for operand in operands):
                ranges[node] = Range.linear(OPERATORS[name](*(each.low for each in operands)))
            else:
                ranges[node] = _apply(name, *operands)
    return ranges[expression]


def _apply(name: str, *operands: Range) -> Range:
    """Return the range of the UFL operation with this name. Linear functions stay exact."""
    a = operands[0]
    b = operands[-1]
    if all(operand.at_vertices is not None for operand in operands) and (
        name == "Sum"
        or (name == "Product" and a.is_constant)
        or (name in ("Product", "Division") and b.is_constant)
    ):
        return Range.linear(OPERATORS[name](a.at_vertices, b.at_vertices))
    inherited = reduce(np.maximum, (operand.roughness for operand in operands))
    if name == "Conditional":
        low, high, own = _choice(*operands)
        inherited = 0.0
    elif name in ("LT", "LE", "GT", "GE"):
        low, high, own = _comparison(name, a, b)
        inherited = 0.0
    else:
        low, high, own = _unary(name, a) if len(operands) == 1 else _binary(name, a, b)
    low = np.where(np.isnan(low), -np.inf, low)
    high = np.where(np.isnan(high), np.inf, high)
    return Range(low, high, np.where(low == high, 0.0, np.maximum(own, inherited)))


def _moves(argument: Range, allowed: Any) -> Any:
    """Return the roughness of a function whose argument may move by `allowed` in one simplex."""
    return np.where(argument.width > 0, np.fmin(argument.width / allowed, _STEEPEST), 0.0)


def _difference(a: Range, b: Range) -> Range:
    negated = Range.linear(-b.low) if b.is_constant else _apply("Product", Range.linear(-1.0), b)
    return _apply("Sum", a, negated)


def _comparison(name: str, a: Range, b: Range) -> tuple[Any, Any, Any]:
    """Bound a comparison's truth, as 0 or 1."""
    gap = _difference(a, b) if name[0] == "G" else _difference(b, a)
    holds, fails = gap.signs()
    # A smooth gap touches zero at most on an edge. One with a jump or a kink may stay there.
    may_stay = (gap.roughness == JUMP) | (gap.width == 0)
    if name.endswith("E"):
        holds = np.where(may_stay, gap.low >= 0, holds)
        fails = np.where(may_stay, gap.high < 0, fails)
    else:
        holds = np.where(may_stay, gap.low > 0, holds)
        fails = np.where(may_stay, gap.high <= 0, fails)
    return 1.0 * holds, 1.0 * ~fails, JUMP


def _choice(test: Range, then: Range, otherwise: Range) -> tuple[Any, Any, Any]:
    """Bound a conditional, which has a jump wherever its test may go either way."""
    cases = [test.low == 1, test.high == 0]
    return (
        np.select(cases, [then.low, otherwise.low], np.minimum(then.low, otherwise.low)),
        np.select(cases, [then.high, otherwise.high], np.maximum(then.high, otherwise.high)),
        np.select(cases, [then.roughness, otherwise.roughness], JUMP),
    )


def _unary(name: str, a: Range) -> tuple[Any, Any, Any]:
    function = OPERATORS[name]
    farthest = np.maximum(-a.low, a.high)
    if name == "NotCondition":
        return 1 - a.high, 1 - a.low, 0.0
    if name == "Abs":
        return a.nearest, farthest, np.where(np.logical_or(*a.signs()), 0.0, JUMP)
    if name == "Cosh":
        return function(a.nearest), function(farthest), _moves(a, 2.0)
    if name in ("Sin", "Cos"):
        turns = np.array([a.low, a.high]) / (2 * np.pi) - 0.25 * (name == "Sin")
        ends = function([a.low, a.high])
        has_peak, has_trough = (np.floor(t[1]) >= np.ceil(t[0]) for t in (turns, turns - 0.5))
        low = ends.min(axis=0)
        high = ends.max(axis=0)
        return np.where(has_trough, -1.0, low), np.where(has_peak, 1.0, high), _moves(a, 2.0)
    if name == "Tan":
        has_pole = np.floor(a.high / np.pi + 0.5) > np.floor(a.low / np.pi + 0.5)
        low, high = np.where(has_pole, np.nan, function([a.low, a.high]))
        return low, high, np.where(has_pole, _STEEPEST, _moves(a, 1 / np.hypot(1, high - low)))
    ends = [a.low, a.high] if _IS_RISING[name] else [a.high, a.low]
    if name in ("Ln", "Sqrt"):
        return *function(np.maximum(ends, 0.0)), _moves(a, a.nearest)
    if name in ("Asin", "Acos"):
        return *function(np.clip(ends, -1.0, 1.0)), _moves(a, np.maximum(1 - farthest, 0.0))
    # In a tail, the argument may move the more the less is left of the function.
    tail = np.maximum(-a.high, 0.0) if name == "Exp" else a.nearest * (name != "Sinh")
    allowed = (2.0 if name in ("Exp", "Sinh") else 1.0) + tail
    is_flat = (tail >= _FLAT_TAIL) & (name != "Atan")  # which nears its limit only slowly
    return *function(ends), _moves(a, allowed) * np.logical_not(is_flat)


def _binary(name: str, a: Range, b: Range) -> tuple[Any, Any, Any]:
    if name == "Sum":
        return a.low + b.low, a.high + b.high, 0.0
    if name == "Product":
        if a is b:
            return _power(a, 2.0)
        # 0 · ∞ is 0 here: a bound that is infinite is never reached.
        products = [
            np.where((x == 0) | (y == 0), 0.0, x * y)
            for x in (a.low, a.high)
            for y in (b.low, b.high)
        ]
        return reduce(np.minimum, products), reduce(np.maximum, products), 0.0
    if name == "Division":
        low, high, roughness = _power(b, -1.0)
        return *_binary("Product", a, Range(low, high))[:2], roughness
    if name == "Power":
        if b.is_constant:
            return _power(a, float(b.low))
        logarithm = Range.linear(np.log(a.low)) if a.is_constant else _apply("Ln", a)
        power = _apply("Exp", _apply("Product", logarithm, b))
        return power.low, power.high, power.roughness
    if name == "Atan2":
        size = np.hypot(a.nearest, b.nearest)
        on_cut = (a.nearest == 0) & (b.low < 0)
        angles = [np.arctan2(y, x) for y in (a.low, a.high) for x in (b.low, b.high)]
        low = reduce(np.minimum, angles)
        high = reduce(np.maximum, angles)
        roughness = np.where(on_cut, JUMP, np.maximum(_moves(a, size), _moves(b, size)))
        return np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high), roughness
    if name == "EQ":  # true at most on a surface
        same = 1.0 * ((a.low == b.high) & (a.high == b.low))
        return same, same, 0.0
    pick = _PICKS[name]
    kink = np.where(np.logical_or(*_difference(a, b).signs()), 0.0, JUMP)
    return pick(a.low, b.low), pick(a.high, b.high), kink


def _power(a: Range, exponent: float) -> tuple[Any, Any, Any]:
    is_whole = exponent.is_integer()
    if is_whole and exponent % 2:
        ends = np.power([a.low, a.high], exponent)
        ends = np.where((a.nearest == 0) & (exponent < 0), np.nan, ends)
    else:
        ends = np.power([a.nearest, np.maximum(-a.low, a.high)], exponent)
    if is_whole and 0 <= exponent <= 4:  # quadrature integrates such a polynomial
        roughness = 0.0
    elif is_whole and exponent > 4:
        # The power changes by a factor of e⁶ while its base moves so far.
        roughness = _moves(a, 6 * np.maximum(-a.low, a.high) / exponent)
    else:
        roughness = _moves(a, a.nearest / max(abs(exponent) / 2, 1))
    return ends.min(axis=0), ends.max(axis=0), roughness
