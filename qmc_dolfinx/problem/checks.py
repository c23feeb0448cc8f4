"""Checks a problem's coefficients and files before any solve.

It refuses a coefficient that some sample would make infinite, or negative where it must not be, and
a file that does not cover the mesh. A run would otherwise fail late, or give a wrong answer.
"""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any, cast

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, format_point, rough_point
from qmc_dolfinx.problem.boundaries import facets_by_condition
from qmc_dolfinx.problem.named_data import source_of_data
from qmc_dolfinx.problem.parameters import Parameter
from qmc_dolfinx.problem.statement import (
    Problem,
    coefficients_of,
    files_of,
    selections_of,
)
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import (
    AtPoints,
    Sampled,
    evaluated,
)
from qmc_dolfinx.space.coefficients.selection import select_facets
from qmc_dolfinx.space.coefficients.subcells import quadrature
from qmc_dolfinx.space.expressions.file_data import FileData
from qmc_dolfinx.space.expressions.formula import Formula, Values, arrays_in, is_uniform, varies
from qmc_dolfinx.space.expressions.inputs import Coefficient

# Many values of the parameters are tried at no more points than this, which takes under a second.
_MOST_POINTS = 30_000
# The inputs y that are tried for each parameter. They reach five standard deviations.
LIKELY = [-0.5 + 3e-7, -0.45, -0.25, 0.0, 0.25, 0.45, 0.5 - 3e-7]
_POSITIVE = ("diffusivity", "porosity", "retardation", "thickness", "anisotropy")
_NOT_NEGATIVE = ("dispersivity", "transfer")
# A positive log-conductivity whose largest value is outside this range would mean a conductivity
# within 5% of 1 everywhere, or one above three million.
_PLAUSIBLE = 0.05, 15.0
_CONDUCTIVITY = re.compile(r"h?k|k_?(x+|y+|h|11|sat|f)|(hydraulic.)?cond(uctivity)?|perm\w*", re.I)
_BOUND = "Bound the parameter with lower and upper, or give it a lognormal law"


def check_files(problem: Problem, domain: Domain) -> list[str]:
    """Read the problem's arrays, refuse those that do not fit, and return remarks on the others."""
    regions = [functional.region or () for functional in problem.functionals]
    conditions = chain(*regions, *(where for _, where in selections_of(problem)))
    coefficients = coefficients_of(problem)
    for key, value in coefficients:
        if isinstance(value, FileData) and (value.component or 0) < domain.dimension:
            value.check_shape(domain.dimension, key)
    named = arrays_in(*conditions, *(value for _, value in coefficients))
    for name, array in named.items():
        is_whole = array.component is None
        remedy = f"write {name}_x, {name}_y or {name}_z" if is_whole else f"write {name[:-2]}"
        what = repr(name if is_whole else name[:-2])
        array.check_shape(
            domain.dimension, f"{what} as it is used", f"{remedy}, or name another array"
        )
    remarks = [text for source in files_of(problem) for text in source.check_covers(domain)]
    for data in problem.data:
        if all(array.source is not source_of_data(data) for array in named.values()):
            remarks.append(f"Warning: no expression uses the data {data.name!r}.")
    return list(dict.fromkeys(remarks))


def conductivity_warnings(problem: Problem, linear: LagrangeSpace) -> list[str]:
    """Warn if the field's mean looks like a conductivity, and not like its logarithm."""
    mean = problem.field.mean
    if not problem.darcy or not isinstance(mean, Formula | FileData) or varies(mean):
        return []
    values = evaluated(linear, mean, AtPoints(linear.domain.midpoints())).fixed
    array = mean if isinstance(mean, FileData) else mean.arrays.get(str(mean))
    name = array.source.array(linear.domain.dimension).name if array else ""
    is_named_so = _CONDUCTIVITY.fullmatch(name) or (array and _CONDUCTIVITY.fullmatch(str(mean)))
    if values.min() <= 0 or (_PLAUSIBLE[0] < values.max() < _PLAUSIBLE[1] and not is_named_so):
        return []
    return [
        f"Warning: the field's mean lies between {values.min():.3g} and {values.max():.3g}, which "
        'looks like a conductivity. But the mean is its natural logarithm: write mean = "log(k)", '
        "where k is a number or the name of a [[data]]."
    ]


def check_coefficients(problem: Problem, linear: LagrangeSpace) -> None:
    """Raise InputError for a coefficient that is not finite, or that has the wrong sign."""
    for key, value, points in _places(problem, linear):
        if isinstance(value, Formula):
            _check_finite(problem, linear, value, points[1])
        if key == "diffusivity":
            _check_sign(problem, linear, key, value, linear.domain.vertices, is_strict=False)
        if key in _POSITIVE + _NOT_NEGATIVE:
            _check_sign(problem, linear, key, value, np.vstack(points), is_strict=key in _POSITIVE)


def _places(
    problem: Problem, linear: LagrangeSpace
) -> Iterator[tuple[str, Coefficient, list[Floats]]]:
    """Yield each coefficient with its key and the points at which to check it.

    The second array of points holds the midpoints of the cells or facets on which it acts.
    """
    domain = linear.domain
    darcy = problem.darcy.boundaries if problem.darcy else ()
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
            yield key, value, [_diffusing_places(problem, domain), in_cells[1], inner]
        elif key != "weight":
            yield key, value, in_cells


def _diffusing_places(problem: Problem, domain: Domain) -> Floats:
    """Return the inner vertices, and the midpoints of the facets on which u has a value.

    Elsewhere on the boundary the diffusivity may vanish, as an eddy viscosity does on a wall.
    """
    conditions = facets_by_condition(domain, problem.boundaries, problem.epsilon)
    natural = [facets for facets, given in conditions if given.flux is not None]
    fixed = np.setdiff1d(domain.boundary, np.concatenate([domain.boundary[:0], *natural]))
    inner = np.delete(domain.vertices, domain.facet_vertices(domain.boundary), axis=0)
    return np.vstack([inner, domain.midpoints(fixed)])


def _check_finite(problem: Problem, linear: LagrangeSpace, value: Formula, points: Floats) -> None:
    trials = {
        p.symbol: [*p.at(LIKELY), *p.reached()]
        for p in problem.parameters
        if p.symbol in value.names
    }
    for name in set(value.names) - trials.keys():  # the time, and tables of it
        trials[name] = [typical[name] for typical in linear.typical]
    least, point, values = _least(linear, value, points, trials, finite_only=True)
    if least < 0:
        where = f"at {format_point(point)}{with_values(values)}"
        remedy = f"correct it. {_BOUND}" if values else "correct it"
        raise InputError(f"{value.key} is not finite {where}: {remedy}", value.key)


def _check_sign(
    problem: Problem,
    linear: LagrangeSpace,
    key: str,
    value: Coefficient,
    points: Floats,
    *,
    is_strict: bool,
) -> None:
    """Refuse a coefficient that some sample makes negative, or zero if the check `is_strict`."""
    used = [p for p in problem.parameters if varies(value) and p.symbol in value.names]
    least, point, values = _least(linear, value, points, {p.symbol: _extremes(p) for p in used})
    is_bad = least < 0 or (least == 0 and is_strict)
    if not is_bad and any(not np.isfinite(p.support).all() for p in used):
        # Far out in a tail a positive expression may underflow, so only its sign counts there.
        trials = {p.symbol: _extremes(p) + _tails(p) for p in used}
        least, point, values = _least(linear, value, points, trials, nan=np.inf)
        is_bad = least < 0
    if is_bad:
        remedy = _BOUND if values else "Correct it, for example with max(..., a small number)"
        if isinstance(value, FileData):
            remedy = (
                f'Name the array under [[data]], as in name = "a", and write {key} = "max(a, 1e-9)"'
            )
        need = "be positive" if key in _POSITIVE else "not be negative"
        raise InputError(
            f"{key} must {need}, but is {least:.3g} at {rough_point(point)}{with_values(values)}. "
            + remedy,
            key,
        )
    if key == "porosity":
        typical = value.given(linear.typical[0]) if varies(value) else value
        if (largest := evaluated(linear, typical, AtPoints(points)).fixed.max()) > 1:
            raise InputError(f"porosity is a fraction, but is {largest:.3g}: keep it up to 1", key)


def _extremes(parameter: Parameter) -> list[float]:
    """Return the values of a parameter at which a coefficient is most likely to be least."""
    values = [*parameter.at([-0.5, *LIKELY, 0.5]), *parameter.reached()]
    return values + [0.0] * bool(min(values) < 0 < max(values))


def _tails(parameter: Parameter) -> list[float]:
    """Return a value far out in each unbounded tail of a parameter."""
    far = 1e12 * np.abs(parameter.at(LIKELY)).max()
    return [float(np.sign(end) * far) for end in parameter.support if np.isinf(end)]


def _least(
    linear: LagrangeSpace,
    value: Coefficient,
    points: Floats,
    trials: dict[str, list[float]],
    *,
    nan: float = -np.inf,
    finite_only: bool = False,
) -> tuple[float, Floats, Values]:
    """Return a coefficient's least value, with its point and the parameters' values there.

    Each parameter takes its `trials` in turn, while the others keep their worst values so far. A
    NaN counts as `nan`. With `finite_only`, a value counts as 0 if it is finite, and else as −1.
    """
    if is_uniform(value):
        points = points[:1]
    elif trials or isinstance(value, ufl.core.expr.Expr):
        points = points[:: 1 + len(points) // _MOST_POINTS]

    def scored(found: Floats) -> Floats:
        return np.isfinite(found) - 1.0 if finite_only else np.where(np.isnan(found), nan, found)

    values = {name: linear.typical[0][name] for name in trials}
    # With its shapes tabulated, a sum of a hundred terms is not evaluated anew for every trial.
    tabulated = evaluated(linear, value, AtPoints(points)) if trials else None
    for name in [*trials] * 2:
        options = np.array([values[name], *trials[name]])
        with np.errstate(all="ignore"):
            tried = cast(Sampled, tabulated).at(values | {name: options})
        values[name] = options[scored(tried).min(axis=0).argmin()]
    if trials:
        domain = linear.domain
        function = value.function(domain.dimension, float(linear.epsilon.value), domain.length)
        found = np.broadcast_to(scored(function(value.fields_at(points), values)), len(points))
    else:
        found = scored(evaluated(linear, value, AtPoints(points)).fixed)
    return float(found.min()), points[found.argmin()], values


def with_values(values: Values) -> str:
    """Return words such as " for a = 2" to end a message, or nothing if there are no values."""
    return " for " * bool(values) + ", ".join(f"{name} = {v:.3g}" for name, v in values.items())
