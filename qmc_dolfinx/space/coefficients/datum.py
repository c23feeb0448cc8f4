"""A *datum* is a coefficient or a condition that can be examined on any simplex, without sampling.

Examining it gives bounds on its values there, and its *roughness*. That is about how many times too
large the simplex is for a polynomial to follow it, and is infinite at a jump or a kink. For an
expression both come from interval arithmetic (expressions/intervals.py), so that no narrow peak can
hide. A Python function can only be sampled.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any, cast

import basix
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices

from qmc_dolfinx.core.arrays import Floats, in_space
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import barycentric, simplex_type
from qmc_dolfinx.space.expressions import pointwise
from qmc_dolfinx.space.expressions.contours import COMPARISONS, SWITCHES, Turn, turns_of
from qmc_dolfinx.space.expressions.file_data import FileData
from qmc_dolfinx.space.expressions.formula import Formula
from qmc_dolfinx.space.expressions.inputs import Coefficient, PointFunction
from qmc_dolfinx.space.expressions.intervals import Range, enclose

type PointValues = Callable[[Floats], Floats]  # from (..., d) to (...)
type FieldsAt = Callable[[Floats], list[Floats]]

ROUGH = 8.0  # the roughness above which the rule for data misses digits
_CHUNK = 1 << 15  # simplices at a time, since every step of an expression is kept
# A cell lies on one side of a jump if its vertices stick out on the other by less than this share.
# It allows for vertices that a file has rounded.
_STICKING_OUT = 0.02


def inside(corners: Floats) -> Floats:
    """Return simplices shrunk by a millionth, so that a jump along a side is not in them."""
    return corners + 1e-6 * (corners.mean(axis=1, keepdims=True) - corners)


class Datum(ABC):
    """A function of space. Its methods take simplices by their corners, (n, vertices, d)."""

    at: PointValues
    # Functions at whose zeros it may jump or kink. Each is smooth between the zeros of earlier
    # ones.
    switches: Sequence[PointValues] = ()
    has_jumps = False

    def bounds(self, corners: Floats) -> tuple[Floats, Floats, Floats]:
        """Return its least and largest possible values in each simplex, and its roughness there."""
        parts = [self._range(corners[i : i + _CHUNK]) for i in range(0, len(corners) or 1, _CHUNK)]
        low, high, roughness = (np.concatenate(each) for each in zip(*parts, strict=True))
        return low, high, roughness

    def examine(self, corners: Floats) -> tuple[Floats, Floats]:
        """Return how far it may vary in each simplex, and its roughness there."""
        low, high, roughness = self.bounds(corners)
        with np.errstate(invalid="ignore"):
            width = high - low
        if (is_open := ~np.isfinite(width)).any():  # at a singularity, which must be integrable
            sample = self.at(corners[is_open].mean(axis=1))
            width[is_open] = 4 * np.abs(np.nan_to_num(sample, posinf=0.0, neginf=0.0))
        return width, roughness

    def in_cells(self, corners: Floats, points: Floats) -> Floats:
        """Return its values at points (n, p, d) of cells, with each cell on one side of any jump.

        A cell takes the side that its vertices are on. So a curved interface becomes the polygon of
        the mesh, with an error of order h² that no contrast magnifies.
        """
        return self.at(points)

    def is_fitted(self, corners: Floats) -> np.ndarray:
        """Say for each cell whether it has no jump between its vertices."""
        return np.ones(len(corners), dtype=bool)

    def turns(self) -> Iterator[tuple[Turn, "Datum", "Datum"]]:
        """Yield each operation that can be abrupt, with its result and its argument as data."""
        return iter(())

    @abstractmethod
    def _range(self, corners: Floats) -> tuple[Floats, Floats, Floats]: ...


class _Expression(Datum):
    """A datum that is a scalar UFL expression in some symbols.

    `fields` are the symbols for the coordinates and for files' arrays, and `fields_at` gives their
    values at points. An array counts as linear between a simplex's corners.
    """

    def __init__(
        self,
        expression: Any,
        fields: list[Any],
        constants: dict[Any, float],
        fields_at: FieldsAt = lambda points: list(np.moveaxis(points, -1, 0)),
    ) -> None:
        self._expression = expression
        self._fields = fields
        self._constants = constants
        self._fields_at = fields_at
        self.at = self._vectorized(expression)

    @cached_property
    def switches(self) -> list[PointValues]:  # type: ignore[override]
        turns = turns_of(self._expression)
        return [self._vectorized(turn.argument) for turn in turns if turn.name in SWITCHES]

    @property
    def has_jumps(self) -> bool:  # type: ignore[override]
        return bool(self._comparisons)

    def in_cells(self, corners: Floats, points: Floats) -> Floats:
        if not self.has_jumps:
            return self.at(points)
        outcomes = []
        for turn, side in zip(self._comparisons, self._sides(corners), strict=True):
            outcome = np.empty(points.shape[:-1], dtype=bool)
            outcome[:] = ((side > 0) == turn.name.startswith("G"))[:, None]
            outcome[side == 0] = self._vectorized(turn.operation)(points[side == 0])
            outcomes.append(outcome)
        operations = [turn.operation for turn in self._comparisons]
        symbols = [*self._fields, *self._constants, *operations]
        function = pointwise.vectorize(self._expression, symbols)
        values = function(*self._fields_at(points), *self._constants.values(), *outcomes)
        return np.broadcast_to(values, points.shape[:-1])

    def is_fitted(self, corners: Floats) -> np.ndarray:
        return np.all([np.ones(len(corners)), *self._sides(corners)], axis=0)

    def turns(self) -> Iterator[tuple[Turn, Datum, Datum]]:
        for turn in turns_of(self._expression):
            result, argument = (
                _Expression(e, self._fields, self._constants, self._fields_at) for e in turn
            )
            yield turn, result, argument

    @cached_property
    def _comparisons(self) -> list[Turn]:
        """The innermost comparisons, whose arguments are continuous.

        The others follow from them.
        """
        return [
            turn
            for turn in turns_of(self._expression)
            if turn.name in COMPARISONS
            and not any(inner.name in COMPARISONS for inner in turns_of(turn.argument))
        ]

    def _sides(self, corners: Floats) -> Iterator[Floats]:
        """Yield for each comparison its argument's sign in each cell, or 0 if the vertices
        differ.
        """
        for turn in self._comparisons:
            argument = self._vectorized(turn.argument)
            at_vertices = np.nan_to_num(argument(inside(corners)))
            at_centres = np.nan_to_num(argument(corners.mean(axis=1)))
            above = at_vertices.max(axis=1)
            below = -at_vertices.min(axis=1)
            is_on_jump = np.maximum(above, below) < _STICKING_OUT * np.abs(at_centres)
            yield np.select(
                [is_on_jump, below < _STICKING_OUT * above, above < _STICKING_OUT * below],
                [np.sign(at_centres), 1.0, -1.0],
            )

    def _vectorized(self, expression: Any) -> PointValues:
        function = pointwise.vectorize(expression, [*self._fields, *self._constants])
        return lambda points: np.broadcast_to(
            function(*self._fields_at(points), *self._constants.values()), points.shape[:-1]
        )

    def _range(self, corners: Floats) -> tuple[Floats, Floats, Floats]:
        at_corners = (np.ascontiguousarray(field.T) for field in self._fields_at(corners))
        values = dict(zip(self._fields, at_corners, strict=True))
        known = {key: Range.linear(value) for key, value in (values | self._constants).items()}
        found = enclose(self._expression, known)
        zeros = np.zeros(len(corners))
        return zeros + found.low, zeros + found.high, zeros + found.roughness


class _Function(Datum):
    """A datum that is a Python function. What lies between its samples stays unseen."""

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        def at(points: Floats) -> Floats:
            flat = points.reshape(-1, points.shape[-1])
            with np.errstate(all="ignore"):
                values = np.asarray(function(in_space(flat).T))
            if values.size not in (1, len(flat)):
                raise InputError(
                    f"a function gives the shape {values.shape} for {len(flat)} points: return one "
                    "value for each point, and give a vector or a tensor as a list of functions"
                )
            return (np.zeros(len(flat)) + values.ravel()).reshape(points.shape[:-1])

        self.at = at

    def _range(self, corners: Floats) -> tuple[Floats, Floats, Floats]:
        shares, misfit = _samples(corners.shape[1] - 1)
        values = self.at(shares @ corners)
        scale = 1e-2 * np.abs(values).max(axis=1) + 1e-300
        # Never so rough that anything counts as hidden: the samples are all that is known.
        roughness = np.minimum(np.abs(values @ misfit).max(axis=1) / scale, ROUGH)
        return values.min(axis=1), values.max(axis=1), roughness


@cache
def _samples(dimension: int) -> tuple[Floats, Floats]:
    """Return points just inside a simplex, and the map from values there to a cubic fit's
    misses.
    """
    cell = simplex_type(dimension)
    kind = basix.PolynomialType.legendre
    points = basix.create_lattice(cell, 6, basix.LatticeType.equispaced, True)
    cubics = basix.tabulate_polynomials(kind, cell, 3, points)
    shares = 0.9999 * barycentric(points) + 0.0001 / (dimension + 1)
    return shares, np.eye(len(points)) - np.linalg.pinv(cubics) @ cubics


def formula_datum(formula: Formula, dimension: int, epsilon: float, length: float) -> Datum:
    """Make a datum of an expression without parameters, even if it only names files' arrays."""
    *fields, symbol = pointwise.symbols(dimension + len(formula.arrays) + 1)
    expression = formula.to_ufl(fields, symbol, length)
    return _Expression(expression, fields, {symbol: epsilon}, formula.fields_at)


def datum_of(value: Coefficient, dimension: int, epsilon: float, length: float) -> Datum | None:
    """Return a coefficient as a datum, or None if it cannot be one.

    That is so for files and finite element functions, which have cells of their own, and for UFL
    that has no pointwise meaning here.
    """
    if isinstance(value, FileData):
        return None
    if isinstance(value, Formula):
        is_only_files = value.arrays and not value.has_coordinates
        return None if is_only_files else formula_datum(value, dimension, epsilon, length)
    coordinates = pointwise.symbols(dimension)
    if not isinstance(value, ufl.core.expr.Expr):
        return _Function(cast(PointFunction, value))
    if extract_coefficients(value):
        return None
    plain = apply_derivatives(apply_algebra_lowering(value))
    twins = {
        c: ufl.as_tensor(c.value.tolist()) if c.ufl_shape else ufl.as_ufl(float(c.value))
        for c in extract_constants(plain)
    }
    for mesh in ufl.domain.extract_domains(value):
        if mesh.geometric_dimension != dimension:
            return None
        twins[ufl.SpatialCoordinate(mesh)] = ufl.as_vector(coordinates)
    try:
        return _Expression(expand_indices(ufl.replace(plain, twins)), coordinates, {})
    except (KeyError, TypeError, ValueError, AttributeError):  # a normal, a Bessel function
        return None
