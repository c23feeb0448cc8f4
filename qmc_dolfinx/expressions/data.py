"""A coefficient or a condition as a function that can be examined on any simplex."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices
from ufl.corealg.traversal import unique_post_traversal

from qmc_dolfinx.expressions import pointwise
from qmc_dolfinx.expressions.file_data import FileData
from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.intervals import Range, enclose
from qmc_dolfinx.mesh.domain import barycentric, simplex_type
from qmc_dolfinx.support.arrays import Floats, in_space

type AtPoints = Callable[[Floats], Floats]  # from (..., d) to (...)

_SWITCHES = ("Abs", "MinValue", "MaxValue", "LT", "LE", "GT", "GE")
_CHUNK = 1 << 15  # simplices at a time, since every step of an expression is kept


class Datum(ABC):
    at: AtPoints
    # Functions at whose zeros it may jump or kink; each is smooth between those of the earlier
    switches: Sequence[AtPoints] = ()

    def examine(self, corners: Floats) -> tuple[Floats, Floats]:
        """For simplices (n, vertices, d): how far it may vary in each, and its roughness."""
        parts = [self._range(corners[i : i + _CHUNK]) for i in range(0, len(corners) or 1, _CHUNK)]
        width, roughness = (np.concatenate(each) for each in zip(*parts, strict=True))
        if (is_open := ~np.isfinite(width)).any():  # at a singularity, which must be integrable
            sample = self.at(corners[is_open].mean(axis=1))
            width[is_open] = 4 * np.abs(np.nan_to_num(sample, posinf=0.0, neginf=0.0))
        return width, roughness

    @abstractmethod
    def _range(self, corners: Floats) -> tuple[Floats, Floats]: ...


class _Expression(Datum):
    def __init__(
        self, expression: Any, coordinates: list[Any], constants: dict[Any, float]
    ) -> None:
        self._expression, self._coordinates, self._constants = expression, coordinates, constants
        self.at = self._vectorized(expression)

    @cached_property
    def switches(self) -> list[AtPoints]:  # type: ignore[override]
        nodes = unique_post_traversal(self._expression)
        sides = [node.ufl_operands for node in nodes if type(node).__name__ in _SWITCHES]
        return [self._vectorized(first - sum(rest)) for first, *rest in sides]

    def _vectorized(self, expression: Any) -> AtPoints:
        function = pointwise.vectorize(expression, [*self._coordinates, *self._constants])
        return lambda points: np.broadcast_to(
            function(*np.moveaxis(points, -1, 0), *self._constants.values()), points.shape[:-1]
        )

    def _range(self, corners: Floats) -> tuple[Floats, Floats]:
        values = dict(zip(self._coordinates, np.ascontiguousarray(corners.T), strict=True))
        known = {key: Range.linear(value) for key, value in (values | self._constants).items()}
        found, zeros = enclose(self._expression, known), np.zeros(len(corners))
        with np.errstate(invalid="ignore"):
            return zeros + found.width, zeros + found.roughness


class _Function(Datum):
    """Known only by its values, so what lies between the samples stays unseen."""

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        def at(points: Floats) -> Floats:
            flat = points.reshape(-1, points.shape[-1])
            with np.errstate(all="ignore"):
                return (np.zeros(len(flat)) + function(in_space(flat).T)).reshape(points.shape[:-1])

        self.at = at

    def _range(self, corners: Floats) -> tuple[Floats, Floats]:
        shares, misfit = _samples(corners.shape[1] - 1)
        values = self.at(shares @ corners)
        scale = 1e-2 * np.abs(values).max(axis=1) + 1e-300
        # Never so rough that anything counts as hidden: the samples are all that is known.
        return np.ptp(values, axis=1), np.minimum(np.abs(values @ misfit).max(axis=1) / scale, 8)


@cache
def _samples(dimension: int) -> tuple[Floats, Floats]:
    """Points just inside a simplex, and the map from values there to a cubic fit's misses."""
    cell, kind = simplex_type(dimension), basix.PolynomialType.legendre
    points = basix.create_lattice(cell, 6, basix.LatticeType.equispaced, True)
    cubics = basix.tabulate_polynomials(kind, cell, 3, points)
    shares = 0.9999 * barycentric(points) + 0.0001 / (dimension + 1)
    return shares, np.eye(len(points)) - np.linalg.pinv(cubics) @ cubics


def datum_of(value: Coefficient, dimension: int, epsilon: float, length: float) -> Datum | None:
    """None for files, and for UFL with finite element functions: they have meshes of their own."""
    if isinstance(value, FileData):
        return None
    *coordinates, symbol = pointwise.symbols(dimension + 1)
    if isinstance(value, Formula):
        expression = value.to_ufl(coordinates, symbol, length)
        return _Expression(expression, coordinates, {symbol: epsilon})
    if not isinstance(value, ufl.core.expr.Expr):
        return _Function(value)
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
