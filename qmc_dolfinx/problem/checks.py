"""What is refused before any solve: coefficients that some sample would make meaningless."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.file_data import FileData
from qmc_dolfinx.expressions.formula import Formula, Values, varies
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.expressions.selection import select_facets
from qmc_dolfinx.expressions.subcells import quadrature
from qmc_dolfinx.mesh.domain import format_point, rough_point
from qmc_dolfinx.problem.parameters import Parameter
from qmc_dolfinx.problem.statement import Problem, coefficients_of
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError

_MOST_POINTS = 30_000  # at which many values of the parameters are tried
LIKELY = [-0.5 + 3e-7, -0.45, -0.25, 0.0, 0.25, 0.45, 0.5 - 3e-7]  # y within five σ
_POSITIVE, _NOT_NEGATIVE = ("diffusivity", "porosity"), ("dispersivity", "transfer")
_BOUND = "Bound the parameter with lower and upper, or give it a lognormal law"


def check_coefficients(problem: Problem, linear: Coefficients) -> None:
    coefficients = coefficients_of(problem)
    files = [value for _, value in coefficients if isinstance(value, FileData)]
    for data in files:
        data.check_shape(linear.domain.dimension)
    for source in dict.fromkeys(data.source for data in files):
        source.check_covers(linear.domain)
    for key, value, points in _places(problem, linear):
        if isinstance(value, Formula):
            _check_finite(problem, linear, value, points[1])
        if key in _POSITIVE + _NOT_NEGATIVE:
            _check_sign(problem, linear, key, value, np.vstack(points))


def _places(
    problem: Problem, linear: Coefficients
) -> Iterator[tuple[str, Coefficient, list[Floats]]]:
    """Each coefficient with the vertices and the midpoints of what it acts on."""
    domain, darcy = linear.domain, problem.darcy.boundaries if problem.darcy else ()
    owners: dict[int, Any] = {
        id(value): b for b in (*problem.boundaries, *darcy) for value in vars(b).values()
    }
    in_cells = [domain.vertices, domain.midpoints()]
    for key, value in coefficients_of(problem):
        if key in ("value", "flux", "transfer", "head", "inflow"):
            facets = select_facets(domain, "where", owners[id(value)].where, problem.epsilon)
            if varies(value) or key == "transfer":
                yield key, value, [domain.midpoints(facets)] * 2
        elif key == "diffusivity":
            shares = quadrature(domain.dimension, 4)[0]
            inner = (shares @ domain.vertices[domain.cells]).reshape(-1, domain.dimension)
            yield key, value, [*in_cells, inner]
        elif key != "weight":
            yield key, value, in_cells


def _check_finite(problem: Problem, linear: Coefficients, value: Formula, points: Floats) -> None:
    trials = {
        p.symbol: [*p.at(LIKELY), *p.reached()]
        for p in problem.parameters
        if p.symbol in value.names
    }
    least, point, values = _least(linear, value, points, trials, finite_only=True)
    if least < 0:
        where = f"at {format_point(point)}{with_values(values)}"
        remedy = f"correct it. {_BOUND}" if values else "correct it"
        raise InputError(f"{value.key} is not finite {where}: {remedy}", value.key)


def _check_sign(
    problem: Problem, linear: Coefficients, key: str, value: Coefficient, points: Floats
) -> None:
    used = [p for p in problem.parameters if varies(value) and p.symbol in value.names]
    least, point, values = _least(linear, value, points, {p.symbol: _extremes(p) for p in used})
    is_bad = least < 0 or (least == 0 and key in _POSITIVE)
    if not is_bad and any(not np.isfinite(p.support).all() for p in used):
        # Far out in a tail a positive expression may underflow, so only its sign counts there.
        trials = {p.symbol: _extremes(p) + _tails(p) for p in used}
        least, point, values = _least(linear, value, points, trials, nan=np.inf)
        is_bad = least < 0
    if is_bad:
        need = "be positive" if key in _POSITIVE else "not be negative"
        raise InputError(
            f"{key} must {need}, but is {least:.3g} at {rough_point(point)}{with_values(values)}. "
            + (_BOUND if values else "Correct it, for example with max(..., a small number)"),
            key,
        )
    if key == "porosity":
        typical = value.given(linear.typical[0]) if varies(value) else value
        if (largest := linear.at_points(typical, points).max()) > 1:
            raise InputError(f"porosity is a fraction, but is {largest:.3g}: keep it up to 1", key)


def _extremes(parameter: Parameter) -> list[float]:
    values = [*parameter.at([-0.5, *LIKELY, 0.5]), *parameter.reached()]
    return values + [0.0] * bool(min(values) < 0 < max(values))


def _tails(parameter: Parameter) -> list[float]:
    far = 1e12 * np.abs(parameter.at(LIKELY)).max()
    return [float(np.sign(end) * far) for end in parameter.support if np.isinf(end)]


def _least(
    linear: Coefficients,
    value: Coefficient,
    points: Floats,
    trials: dict[str, list[float]],
    *,
    nan: float = -np.inf,
    finite_only: bool = False,
) -> tuple[float, Floats, Values]:
    """The least value found by trying one parameter after another, and where and with what.

    With `finite_only`, a value counts as 0 if it is finite and otherwise as −1.
    """
    domain = linear.domain
    if isinstance(value, Formula):
        points = points[
            :: len(points) if value.is_uniform else 1 + len(points) // _MOST_POINTS * bool(trials)
        ]
        function = value.function(domain.dimension, float(linear.epsilon.value), domain.length)
    elif isinstance(value, ufl.core.expr.Expr):
        points = points[:: 1 + len(points) // _MOST_POINTS]

    def scores(values: Values) -> Floats:
        found = (
            function(points.T, values)
            if isinstance(value, Formula)
            else linear.at_points(value, points)
        )
        found = np.broadcast_to(found, len(points))
        return np.isfinite(found) - 1.0 if finite_only else np.where(np.isnan(found), nan, found)

    values = {name: linear.typical[0][name] for name in trials}
    for name in [*trials] * 2:
        options = [values[name], *trials[name]]
        values[name] = options[np.argmin([scores(values | {name: each}).min() for each in options])]
    found = scores(values)
    return float(found.min()), points[found.argmin()], values


def with_values(values: Values) -> str:
    return " for " * bool(values) + ", ".join(f"{name} = {v:.3g}" for name, v in values.items())
