"""Separates an expression into Σ θ_k(parameters) g_k(x), plus a rest in which the two are mixed.

Each *shape* g_k is integrated once, so a sample only adds up stored matrices with its *factors*
θ_k. The *rest*, such as a source whose place is uncertain, must be evaluated for every sample. The
work is done on the syntax tree, and the private functions return None for what they cannot
separate.
"""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.space.expressions.formula import RESERVED, Formula, arrays_in, names_in, varies

type _Products = list[tuple[str, str]]  # the texts of θ_k and g_k

# Multiplying out sums can grow without bound. Beyond this, evaluating the rest is cheaper.
_MOST_PRODUCTS = 128


@dataclass(frozen=True)
class Separated:
    """An expression as the sum of factors[k] · shapes[k], and the rest if there is one."""

    factors: list[Formula]
    shapes: list[Formula]
    rest: Formula | None

    def without_rest(self) -> Formula | None:
        """Return the sum of the products, or None if there are none."""
        products = [f"({f}) * ({g})" for f, g in zip(self.factors, self.shapes, strict=True)]
        if not products:
            return None
        return Formula(self.shapes[0].key, " + ".join(products), arrays_in(*self.shapes))


class _Sides(NamedTuple):
    """The names that no factor may hold, and those that a shape may."""

    spatial: frozenset[str]
    of_shapes: frozenset[str]


def separate(formula: Formula, in_shapes: Iterable[str] = ()) -> Separated:
    """Return the separated parts of an expression. Shapes may hold the names `in_shapes` too.

    >>> found = separate(Formula("source", "2*k*(x - m) + sin(k*x)"))
    >>> list(map(str, found.factors)), list(map(str, found.shapes)), str(found.rest)
    (['2 * k', '2 * k * m'], ['x', '-1'], 'sin(k * x)')
    """
    products: list[tuple[str, str]] = []
    rest: list[str] = []
    spatial = frozenset({*"xyz", *formula.arrays})
    sides = _Sides(spatial, RESERVED | spatial | set(in_shapes))
    for summand in _summands(formula.tree):
        if (found := _products(summand, sides)) is None:
            rest.append(ast.unparse(summand))
        else:
            products += found
    products = _merged(products)
    try:
        return Separated(
            [Formula(formula.key, factor) for factor, _ in products],
            [Formula(formula.key, shape, formula.arrays) for _, shape in products],
            Formula(formula.key, " + ".join(f"({part})" for part in rest), formula.arrays)
            if rest
            else None,
        )
    except InputError:  # a part has outgrown the limits on an expression
        return Separated([], [], formula)


def moving_part(value: object) -> Formula | None:
    """Return a coefficient's inseparable rest, or None. Parameters move it, so no mesh fits it."""
    return separate(value).rest if varies(value) else None


def _summands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _summands(left) + _summands(right)
        case ast.BinOp(left, ast.Sub(), right):
            return _summands(left) + [ast.UnaryOp(ast.USub(), part) for part in _summands(right)]
    return [node]


def _products(node: ast.expr, sides: _Sides) -> _Products | None:
    """Return a node as a sum of products."""
    names = names_in(node)
    text = ast.unparse(node)
    if names.isdisjoint(sides.spatial):
        return [(text, "1")]
    if names <= sides.of_shapes:
        return [("1", text)]
    match node:
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            found = _products(operand, sides)
            return _negated(found) if found and isinstance(sign, ast.USub) else found
        case ast.BinOp(left, op, right) if (a := _products(left, sides)) and (
            b := _products(right, sides)
        ):
            found = _combined(a, op, b, right)
            return _merged(found) if found and len(found) <= _MOST_PRODUCTS else None
        case ast.IfExp(test, then, otherwise) | ast.Call(
            ast.Name(id="where" | "conditional"), [test, then, otherwise]
        ):
            return _chosen(test, _products(then, sides), _products(otherwise, sides), sides)
    return None


def _combined(a: _Products, op: ast.operator, b: _Products, right: ast.expr) -> _Products | None:
    """Return the products of `a op b`, where `right` is the syntax tree of b."""
    match op, right:
        case ast.Add(), _:
            return a + b
        case ast.Sub(), _:
            return a + _negated(b)
        case ast.Mult(), _:
            return [(_times(f, h), _times(g, k)) for f, g in a for h, k in b]
        case ast.Div(), _ if len(b) == 1:
            return [(f"({f}) / ({b[0][0]})", f"({g}) / ({b[0][1]})") for f, g in a]
        case ast.Pow(), ast.Constant(value=2):
            return _combined(a, ast.Mult(), a, right) if len(a) == 1 else None
    return None


def _chosen(
    test: ast.expr, a: _Products | None, b: _Products | None, sides: _Sides
) -> _Products | None:
    """Return the products of a conditional whose test is only on space, or only on parameters."""
    names = names_in(test)
    text = ast.unparse(test)
    if a is None or b is None:
        return None
    cases = [(f"where({text}, {{}}, 0)", a), (f"where({text}, 0, {{}})", b)]
    if names <= sides.of_shapes:
        return _merged([(f, case.format(g)) for case, products in cases for f, g in products])
    if names.isdisjoint(sides.spatial):
        return [(case.format(f), g) for case, products in cases for f, g in products]
    return None


def _negated(products: _Products) -> _Products:
    return [(factor, f"-({shape})") for factor, shape in products]


def _times(a: str, b: str) -> str:
    return b if a == "1" else a if b == "1" else f"({a}) * ({b})"


def _merged(products: _Products) -> _Products:
    """Return the products with the shapes of equal factors added up."""
    shapes: dict[str, list[str]] = {}
    for factor, shape in products:
        shapes.setdefault(factor, []).append(f"({shape})")
    return [(f, " + ".join(g) if len(g) > 1 else g[0][1:-1]) for f, g in shapes.items()]
