"""Checks a problem's coefficients and files before any solve.

It refuses a coefficient that some sample would make infinite, or negative where it must not be, and
a file that does not cover the mesh. A run would otherwise fail late, or give a wrong answer.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, format_point, rough_point
from qmc_dolfinx.mesh.triangulation import patches
from qmc_dolfinx.physics.keys import Given, Place, Rule, Sign, coefficients_of, givens_of
from qmc_dolfinx.physics.stages import Stage
from qmc_dolfinx.problem.functionals import region_of
from qmc_dolfinx.problem.named_data import source_of_data
from qmc_dolfinx.problem.parameters import Parameter
from qmc_dolfinx.problem.statement import (
    Problem,
    files_of,
    selections_of,
)
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import (
    AtPoints,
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
_BOUND = "Bound the parameter with lower and upper, or give it a lognormal law"


def check_files(problem: Problem, domain: Domain) -> list[str]:
    """Read the problem's arrays, refuse those that do not fit, and return remarks on the others."""
    regions = map(region_of, problem.functionals)
    conditions = chain(*regions, *(where for _, where in selections_of(problem)))
    coefficients = coefficients_of(problem)
    for key, value in coefficients:
        if isinstance(value, FileData) and (value.component or 0) < domain.dimension:
            remedy = "name another array, or for a list give one scalar array for each entry"
            value.check_shape(domain.dimension, str(key), remedy)
    named = arrays_in(*conditions, *(value for _, value in coefficients))
    for name, array in named.items():
        is_whole = array.component is None
        # The name of a component ends in _x, _y or _z.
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


def check_heads(flow: Stage, domain: Domain, epsilon: float) -> None:
    """Refuse a mesh in which some separate part has no head, since its flow is not determined."""
    if not flow.conditions:
        return
    parts = patches(domain.cell_facets)
    heads = [own for own, each in flow.conditions_on(domain, epsilon) if each.sets_value]
    at_heads = domain.cells_at(np.concatenate([domain.boundary[:0], *heads]))[0]
    has_head = np.isin(parts, parts[at_heads])
    if not has_head.all():
        raise InputError(
            "the Darcy flow has no head in the part of the mesh at "
            f"{rough_point(domain.midpoints()[has_head.argmin()])}: give one on its boundary, in "
            "an entry that no later one overrides",
            "darcy",
        )


def check_coefficients(problem: Problem, transport: Stage, linear: LagrangeSpace) -> None:
    """Raise InputError for a coefficient that is not finite, or that has the wrong sign."""
    domain = linear.domain
    for given in givens_of(problem):
        key = given.key
        is_signed = key.sign is not Sign.ANY
        if key.place is Place.OUTPUT:  # its functional is checked when it is assembled
            continue
        if key.place is Place.FACETS:
            if not (is_signed or any(map(varies, given.parts))):  # and so are these
                continue
            facets = select_facets(domain, "where", given.where, problem.epsilon)
            middles = points = domain.midpoints(facets)
        else:
            middles = domain.midpoints()
            points = np.vstack([domain.vertices, middles])
        for part in given.parts:
            if isinstance(part, Formula):
                _check_finite(problem, linear, part, middles)
        if key.rule and len(given.parts) > 1:
            _check_rule(problem, linear, given, key.rule, points)
        if key.may_vanish_at_walls:
            _check_sign(problem, linear, given, domain.vertices, is_strict=False)
            points = _off_walls(transport, linear)
        if is_signed:
            _check_sign(problem, linear, given, points, is_strict=key.sign is Sign.POSITIVE)
        if key.is_fraction:
            _check_fraction(linear, given, points)


def _off_walls(transport: Stage, linear: LagrangeSpace) -> Floats:
    """Return points all over the cells, and the midpoints of the facets on which u has a value."""
    domain = linear.domain
    conditions = transport.conditions_on(domain, float(linear.epsilon.value))
    walls = [facets for facets, condition in conditions if not condition.sets_value]
    fixed = np.setdiff1d(domain.boundary, np.concatenate([domain.boundary[:0], *walls]))
    vertices = np.delete(domain.vertices, domain.facet_vertices(domain.boundary), axis=0)
    shares = quadrature(domain.dimension, 4)[0]
    inner = (shares @ domain.vertices[domain.cells]).reshape(-1, domain.dimension)
    return np.vstack([vertices, domain.midpoints(fixed), domain.midpoints(), inner])


def _check_finite(problem: Problem, linear: LagrangeSpace, value: Formula, points: Floats) -> None:
    trials = {
        p.symbol: [*p.at(LIKELY), *p.reached()]
        for p in problem.parameters
        if p.symbol in value.names
    }
    for name in set(value.names) - trials.keys():  # the time, and tables of it
        trials[name] = [typical[name] for typical in linear.typical]
    least, point, values = _least(
        linear, [value], lambda found: np.isfinite(found[0]) - 1.0, points, trials
    )
    if least < 0:
        where = f"at {format_point(point)}{with_values(values)}"
        remedy = f"correct it. {_BOUND}" if values else "correct it"
        raise InputError(f"{value.key} is not finite {where}: {remedy}", value.key)


def _check_sign(
    problem: Problem, linear: LagrangeSpace, given: Given, points: Floats, *, is_strict: bool
) -> None:
    """Refuse a coefficient that some sample makes negative, or zero if the check `is_strict`."""
    key = given.key
    used = _parameters_in(problem, given)

    def score(found: Sequence[Floats], nan: float = -np.inf) -> Floats:
        least = key.least(found)
        return np.where(np.isnan(least), nan, least)

    trials = {p.symbol: _extremes(p) for p in used}
    least, point, values = _least(linear, given.parts, score, points, trials)
    is_bad = least < 0 or (least == 0 and is_strict)
    if not is_bad and any(not np.isfinite(p.support).all() for p in used):
        # Far out in a tail a positive expression may underflow, so only its sign counts there.
        trials = {p.symbol: _extremes(p) + _tails(p) for p in used}
        forgiving = partial(score, nan=np.inf)
        least, point, values = _least(linear, given.parts, forgiving, points, trials)
        is_bad = least < 0
    if not is_bad:
        return
    remedy = _BOUND if values else "Correct it, for example with max(..., a small number)"
    if key.remedy and len(given.parts) > 1:
        remedy = f"{key.remedy}. Bound the parameter with lower and upper" if values else key.remedy
    elif any(isinstance(part, FileData) for part in given.parts):
        remedy = (
            f'Name the array under [[data]], as in name = "a", and write {key} = "max(a, 1e-9)"'
        )
    found = "is" if len(given.parts) == 1 else f"its least {key.least_is} is"
    raise InputError(
        f"{key} must {key.sign.value}, but {found} {least:.3g} at {rough_point(point)}"
        f"{with_values(values)}. {remedy}",
        key.name,
    )


def _check_rule(
    problem: Problem, linear: LagrangeSpace, given: Given, rule: Rule, points: Floats
) -> None:
    trials = {p.symbol: _extremes(p) for p in _parameters_in(problem, given)}
    least, point, values = _least(
        linear, given.parts, lambda f: rule.holds(f) - 1.0, points, trials
    )
    if least < 0:
        where = f"at {rough_point(point)}{with_values(values)}"
        raise InputError(f"{given.key} must {rule.words}. It fails {where}", given.key.name)


def _check_fraction(linear: LagrangeSpace, given: Given, points: Floats) -> None:
    for part in given.parts:
        if (largest := _at(linear, part, points, linear.typical[0]).max()) > 1:
            message = f"{given.key} is a fraction, but is {largest:.3g}: keep it up to 1"
            raise InputError(message, given.key.name)


def _parameters_in(problem: Problem, given: Given) -> list[Parameter]:
    names = {name for part in given.parts if varies(part) for name in part.names}
    return [parameter for parameter in problem.parameters if parameter.symbol in names]


def _extremes(parameter: Parameter) -> list[float]:
    """Return the values of a parameter at which a coefficient is most likely to be least."""
    values = [*parameter.at([-0.5, *LIKELY, 0.5]), *parameter.reached()]
    return [*values, 0.0] if min(values) < 0 < max(values) else values


def _tails(parameter: Parameter) -> list[float]:
    """Return a value far out in each unbounded tail of a parameter."""
    far = 1e12 * np.abs(parameter.at(LIKELY)).max()
    return [float(np.sign(end) * far) for end in parameter.support if np.isinf(end)]


def _least(
    linear: LagrangeSpace,
    parts: Sequence[Coefficient],
    score: Callable[[Sequence[Floats]], Floats],
    points: Floats,
    trials: Mapping[str, Sequence[float | Floats]],
) -> tuple[float, Floats, Values]:
    """Return the least `score` of some coefficients' values, with its point and its parameters.

    Each parameter takes its `trials` in turn, while the others keep their worst values so far.
    """
    if all(map(is_uniform, parts)):
        points = points[:1]
    elif trials or any(isinstance(part, ufl.core.expr.Expr) for part in parts):
        points = points[:: 1 + len(points) // _MOST_POINTS]
    values = {name: linear.typical[0][name] for name in trials}
    # With its shapes tabulated, a sum of a hundred terms is not evaluated anew for every trial.
    tabulated = [evaluated(linear, part, AtPoints(points)) for part in parts if trials]
    with np.errstate(all="ignore"):
        for name in [*trials] * 2:
            options = np.array([values[name], *trials[name]])
            tried = score([each.at(values | {name: options}) for each in tabulated])
            values[name] = options[tried.min(axis=0).argmin()]
        found = score([_at(linear, part, points, values) for part in parts])
    return float(found.min()), points[found.argmin()], values


def _at(linear: LagrangeSpace, value: Coefficient, points: Floats, values: Values) -> Floats:
    """Return a coefficient at some points, for one set of the parameters' values."""
    return evaluated(linear, value, AtPoints(points)).at(values)[:, 0]


def with_values(values: Values) -> str:
    """Return words such as " for a = 2" to end a message, or nothing if there are no values."""
    return " for " * bool(values) + ", ".join(f"{name} = {v:.3g}" for name, v in values.items())
