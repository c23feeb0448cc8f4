"""Parses users' expressions into UFL. Nothing that they type is ever executed.

Python's parser makes a syntax tree, and each node must be on a whitelist, which gives its meaning
in UFL. The same UFL then serves in forms, on NumPy arrays (pointwise.py), and on intervals.
"""

import ast
import keyword
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import reduce
from itertools import accumulate
from typing import Any, Protocol, TypeGuard, cast

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted, suggestion
from qmc_dolfinx.core.values import Default
from qmc_dolfinx.space.expressions import pointwise
from qmc_dolfinx.space.expressions.file_data import FileData

# Limits that keep a hostile expression from exhausting the time or the stack.
MAX_LENGTH = 20_000
MAX_DEPTH = 200
ROUNDING = 1e-10  # of the mesh's size: `x == 1` must hold on the side x = 1
_COORDINATES = ("x", "y", "z")
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi", "ε": "epsilon"})


class UflExpression(Protocol):
    """What is used of a UFL expression. UFL's own annotations leave out its operators."""

    @property
    def ufl_shape(self) -> tuple[int, ...]: ...
    def __call__(self, side: str, /) -> "UflExpression": ...
    def __add__(self, other: "Expr", /) -> "UflExpression": ...
    def __radd__(self, other: "Expr", /) -> "UflExpression": ...
    def __sub__(self, other: "Expr", /) -> "UflExpression": ...
    def __rsub__(self, other: "Expr", /) -> "UflExpression": ...
    def __mul__(self, other: "Expr", /) -> "UflExpression": ...
    def __rmul__(self, other: "Expr", /) -> "UflExpression": ...
    def __truediv__(self, other: "Expr", /) -> "UflExpression": ...
    def __rtruediv__(self, other: "Expr", /) -> "UflExpression": ...
    def __neg__(self) -> "UflExpression": ...
    def __abs__(self) -> "UflExpression": ...


type Expr = UflExpression | float
type Values = Mapping[str, float | Floats]  # of parameters: a number or (samples,) for each
type Evaluation = Callable[[Iterable[Floats], Values], Floats]


def _truth(value: Expr) -> Expr:
    return value if isinstance(value, ufl.classes.Condition) else ufl.gt(abs(value), 0.0)


def _numeric(value: Expr) -> Expr:
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, ufl.classes.Condition) else value


def _conditional(test: Expr, then: Expr, otherwise: Expr) -> Expr:
    return ufl.conditional(_truth(test), then, otherwise)


_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp ln sqrt erf sign"
_FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, getattr(ufl, name)) for name in _UNARY.split()},
    "abs": (1, abs),
    "log": (1, ufl.ln),
    "log10": (1, lambda value: ufl.ln(value) / math.log(10)),
    "atan2": (2, ufl.atan2),
    "pow": (2, operator.pow),
    "min": (2, ufl.min_value),
    "max": (2, ufl.max_value),
    "conditional": (3, _conditional),
    "where": (3, _conditional),
}
_ARITHMETIC: dict[type, Callable[..., Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_COMPARISONS: dict[type, Callable[[Expr, Expr, float], Expr]] = {
    ast.Lt: lambda a, b, slack: ufl.lt(a, b),
    ast.Gt: lambda a, b, slack: ufl.gt(a, b),
    ast.LtE: lambda a, b, slack: ufl.le(a, b + slack),
    ast.GtE: lambda a, b, slack: ufl.ge(a, b - slack),
    ast.Eq: lambda a, b, slack: ufl.le(abs(a - b), slack),
    ast.NotEq: lambda a, b, slack: ufl.gt(abs(a - b), slack),
}


RESERVED = frozenset({*_COORDINATES, "pi", "epsilon"})


def plain(text: str) -> str:
    """Return text as an expression is read: in lower case, and with one spelling of each sign.

    Python's parser would take lambda, a common name for a rate, as a keyword, so it becomes λ.
    """
    return re.sub(r"\blambda\b", "λ", " ".join(text.lower().translate(_SPELLINGS).split()))


def symbol_of(name: str) -> str:
    """Return the form that a name has inside a parsed expression."""
    return unicodedata.normalize("NFKC", plain(name))


def is_taken(symbol: str) -> bool:
    """Say whether a name already means a coordinate, a constant, a function or a keyword."""
    return symbol in RESERVED or symbol in _FUNCTIONS or keyword.iskeyword(symbol)


def names_in(tree: ast.expr) -> set[str]:
    """Return the names in a syntax tree, without those of the functions that it calls."""
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in called}


class Formula:
    """A checked expression, which the user gave for the setting `key`.

    It may use x, y, z, pi, epsilon, the files' `arrays`, and other `names`. Those are parameters,
    the time t and its series, or in a functional's expression other functionals.

    >>> Formula("source", "2^3 * max(x, 1/2)").at(np.array([[0.0], [1.0]]), epsilon=0.1)
    array([4., 8.])
    """

    def __init__(self, key: str, text: str, arrays: Mapping[str, FileData] | None = None) -> None:
        self.key = key
        self._typed = text
        self._numbers: dict[str, Expr] = {}
        self.tree = self._parse(plain(text))
        used = names_in(self.tree)
        self.arrays = {name: arrays[name] for name in sorted(used) if arrays and name in arrays}
        self.names = tuple(sorted(used - RESERVED - self.arrays.keys()))
        self.has_coordinates = not used.isdisjoint(_COORDINATES)
        self.is_uniform = not self.has_coordinates and not self.arrays
        known = (*_COORDINATES, "epsilon", *self.arrays, *self.names)
        symbols = dict(zip(known, pointwise.symbols(len(known)), strict=True)) | {"pi": math.pi}
        self.is_condition = isinstance(self._build(self.tree, symbols, 0.0), ufl.classes.Condition)

    def __str__(self) -> str:
        """Return the text with its spacing, letter case and numbers made uniform."""
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Constant) and isinstance(value := node.value, float):
                node.value = int(value) if value.is_integer() and value < 1e15 else value
        return ast.unparse(self.tree)

    def __repr__(self) -> str:
        return repr(self._typed)

    def check_names(self, known: Iterable[str], advice: str = "") -> None:
        """Raise InputError, with a suggestion and the `advice`, for a name that is not `known`."""
        allowed = [*_COORDINATES, "pi", "epsilon", *known]
        for name in set(self.names).difference(allowed):
            text = f"unknown name {quoted(name)}; {suggestion(name, allowed)}{advice}"
            raise self._error(text.replace("?.", "?"))

    def with_arrays(self, arrays: Mapping[str, FileData]) -> "Formula":
        """Return the expression in which these names, and no others, mean arrays."""
        if not self.arrays and arrays.keys().isdisjoint(self.names):
            return self
        return Formula(self.key, self._typed, arrays)

    def given(self, values: Mapping[str, Any]) -> "Formula":
        """Return the expression with a number, or a UFL symbol, in place of each of its names."""
        other = copy(self)
        other._numbers = self._numbers | {n: values[n] for n in self.names}
        other.names = ()
        return other

    def to_ufl(self, fields: Sequence[Expr], epsilon: Expr, length: float = 1.0) -> UflExpression:
        """Return it as UFL, given `fields` for the coordinates and then for the arrays.

        The comparisons ==, <= and >= allow for rounding, relative to the domain's `length`.
        """
        dimension = len(fields) - len(self.arrays)
        names = _names(fields[:dimension], epsilon) | self._numbers
        names |= zip(self.arrays, fields[dimension:], strict=True)
        return cast(UflExpression, _numeric(self._build(self.tree, names, ROUNDING * length)))

    def fields_at(self, points: Floats) -> list[Floats]:
        """Return the coordinates of points (..., d), and then each array's values there."""
        return [*np.moveaxis(points, -1, 0), *(array.at(points) for array in self.arrays.values())]

    def function(self, dimension: int, epsilon: float, length: float = 1.0) -> Evaluation:
        """Return it as a NumPy function of `fields_at` some points, and of its names' values.

        All those arrays are broadcast together.
        """
        count = dimension + len(self.arrays)
        symbols = pointwise.symbols(count + 1 + len(self.names))
        closed = self.given(dict(zip(self.names, symbols[count + 1 :], strict=True)))
        expression = closed.to_ufl(symbols[:count], symbols[count], length)
        vectorized = pointwise.vectorize(expression, symbols)
        return lambda x, values: vectorized(*x, epsilon, *(values[name] for name in self.names))

    def at(self, points: Floats, epsilon: float, length: float = 1.0) -> Floats:
        """Return the values at points (..., d). For a constant expression, d may be 0."""
        self.check_names(())
        values = self.function(points.shape[-1], epsilon, length)(self.fields_at(points), {})
        return np.broadcast_to(values, points.shape[:-1]).copy()

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.key} = {quoted(self._typed)}: {cause}", self.key)

    def _parse(self, text: str) -> ast.expr:
        if len(text) > MAX_LENGTH:
            raise self._error(f"longer than the limit of {MAX_LENGTH:,} characters; shorten it")
        if "#" in text:
            raise self._error("# has no meaning here; put comments outside the quotes")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(text, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError):
            # Python's parser takes no more open brackets than our own limit.
            if max(accumulate((c in "([") - (c in ")]") for c in text), default=0) >= MAX_DEPTH:
                raise self._too_deep() from None
            raise self._error(
                "not a mathematical expression; check the brackets, write products with *, "
                "compare with ==, and join conditions with 'and' or 'or'"
            ) from None

    def _too_deep(self) -> InputError:
        return self._error(f"nested or chained more than {MAX_DEPTH} deep; simplify it")

    def _build(self, tree: ast.expr, names: Mapping[str, Expr], slack: float) -> Expr:
        """Return the UFL of a syntax tree, given the meaning of each name."""

        def visit(node: ast.expr, depth: int) -> Expr:
            if depth > MAX_DEPTH:
                raise self._too_deep()
            function, children = self._read(node, names, slack)
            operands = [visit(child, depth + 1) for child in children]
            try:
                value = ufl.as_ufl(function(*operands))
                if isinstance(value, ufl.classes.ScalarValue) and not math.isfinite(value.value()):
                    raise OverflowError
            except (ArithmeticError, ValueError, TypeError):
                raise self._error(
                    f"{quoted(ast.unparse(node))} is not a finite real number; correct it"
                ) from None
            return value

        return visit(tree, 0)

    def _read(
        self, node: ast.expr, names: Mapping[str, Expr], slack: float
    ) -> tuple[Callable[..., Expr], list[ast.expr]]:
        """Return a node's meaning, as a function and its operands. This is the whitelist."""
        match node:
            case ast.Constant(value=int() | float() as value):
                return lambda: float(value), []  # floats overflow at once; integers would grow
            case ast.Name(id=name) if name in names:
                return lambda: names[name], []
            case ast.Name(id=name) if name in _COORDINATES:
                raise self._error(f"{name} is not a coordinate here; use only {', '.join(names)}")
            case ast.Name(id=name):
                raise self._error(f"unknown name {quoted(name)}; {suggestion(name, names)}")
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _on_numbers(_ARITHMETIC[type(op)]), [left, right]
            case ast.UnaryOp(ast.Not(), operand):
                return lambda value: ufl.Not(_truth(value)), [operand]
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return _on_numbers(_ARITHMETIC[type(op)]), [operand]
            case ast.BoolOp(op, values):
                join = ufl.And if isinstance(op, ast.And) else ufl.Or
                return lambda *tests: reduce(join, map(_truth, tests)), values
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                # The slack is a length, and would swallow a conductivity of 1e-9.
                used = names_in(node)
                is_on_data = used.isdisjoint(_COORDINATES) and not used.isdisjoint(self.arrays)
                own_slack = 0.0 if is_on_data else slack
                return _on_numbers(lambda *sides: _chain(ops, sides, own_slack)), [left, *rest]
            case ast.IfExp(test, then, otherwise):
                return _on_numbers(_conditional), [test, then, otherwise]
            case ast.Call(ast.Name(id=name), arguments, []):
                if name not in _FUNCTIONS:
                    hint = suggestion(name, _FUNCTIONS)
                    raise self._error(f"unknown function {quoted(name)}; {hint}")
                count, function = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise self._error(f"{name} takes {count} argument(s), not {len(arguments)}")
                return _on_numbers(function), arguments
            case ast.Tuple() if re.search(r"\d,\d", self._typed):
                raise self._error("write decimals with a point, not a comma")
        raise self._error(
            "only numbers, x, y, z, pi, epsilon, parameters, + - * / ^, functions such as sin(x), "
            "comparisons, and, or, not and conditional(test, a, b) are allowed"
        )


class DefaultFormula(Formula, Default):
    """A coefficient that the user has left out."""


def _names(coordinates: Sequence[Expr], epsilon: Expr) -> dict[str, Expr]:
    return {**dict(zip(_COORDINATES, coordinates, strict=False)), "pi": math.pi, "epsilon": epsilon}


def _on_numbers(function: Callable[..., Expr]) -> Callable[..., Expr]:
    """Return the function with conditions among its operands turned into 0 or 1."""
    return lambda *operands: function(*map(_numeric, operands))


def _chain(ops: Sequence[ast.cmpop], sides: Sequence[Expr], slack: float) -> Expr:
    """Return the condition of a chained comparison, such as 0 < x < 1."""
    tests = [_COMPARISONS[type(op)](sides[i], sides[i + 1], slack) for i, op in enumerate(ops)]
    return reduce(ufl.And, tests)


def varies(value: object) -> TypeGuard[Formula]:
    """Say whether a coefficient names a parameter or the time, and so has no one value."""
    return isinstance(value, Formula) and bool(value.names)


def is_uniform(value: object) -> bool:
    """Say whether a coefficient is an expression that is the same everywhere in space."""
    return isinstance(value, Formula) and value.is_uniform


def arrays_in(*values: object) -> dict[str, FileData]:
    """Return the named arrays that the expressions among these coefficients use."""
    formulas = [value for value in values if isinstance(value, Formula)]
    return {name: array for formula in formulas for name, array in formula.arrays.items()}
