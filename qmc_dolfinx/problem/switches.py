"""Finds the conditions on the parameters in a problem's expressions, and how likely each is.

A source that is switched on by `a > 3.5` may carry most of the mean, though no sample of a short
run meets it. But testing a condition costs no solve. So its probability is found from the
expression alone, by subset simulation (Au and Beck, 2001). With it come points on both sides of the
condition, at which sampling/unseen.py solves to see how much it matters.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import quoted
from qmc_dolfinx.core.records.events import POINTS, Event
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.keys import coefficients_of
from qmc_dolfinx.problem.functionals import expression_of
from qmc_dolfinx.problem.parameters import Parameter
from qmc_dolfinx.problem.statement import Problem
from qmc_dolfinx.space.expressions import pointwise
from qmc_dolfinx.space.expressions.contours import SWITCHES, turns_of
from qmc_dolfinx.space.expressions.formula import Formula, varies
from qmc_dolfinx.space.expressions.intervals import Range, enclose

# Maps standard normals (n, parameters) to a number that is positive where a condition holds.
type Margin = Callable[[Floats], Floats]

# Samples in each stage of the simulation. They give a probability within a factor of two.
_SAMPLES = 2048
# The share that seeds the next stage is Au and Beck's. So many stages reach down to 1e-15.
_KEPT = 0.1
_STAGES = 15
# Steps of the Markov chain in a stage, after which nearly every point has moved
_STEPS = 6
# Up to so many conditions are combined in all ways. Of more, only pairs are combined.
_ALL_TOGETHER = 4
# Beyond so many combinations, each condition is taken alone, since every event costs solves.
_MOST_OUTCOMES = 200
# A smooth step counts as a condition if its argument spreads this far: it then takes up a tenth of
# the parameters' range, or less.
_STEEP = 20.0
_STEP_AT = {"Tanh": 0.0, "Erf": 0.0, "Atan": 0.0, "Exp": -1.0}


class _Condition(NamedTuple):
    text: str  # the expression that holds it, for the user
    margin: Margin


def events_of(problem: Problem, domain: Domain) -> list[Event]:
    """Return each outcome of the conditions that can occur and has a probability up to one half."""
    if not problem.parameters:
        return []
    normals = np.random.default_rng(0).standard_normal((_SAMPLES, len(problem.parameters)))
    conditions = [  # those whose rarer outcome can occur
        condition
        for condition in _conditions(problem, domain, normals)
        if _event([condition], [1 if np.median(condition.margin(normals)) <= 0 else -1], normals)
    ]
    together = len(conditions) if len(conditions) <= _ALL_TOGETHER else 2
    outcomes = [
        (group, signs)
        for group in (combinations(conditions, together) if conditions else ())
        for signs in product((1, -1), repeat=together)
    ]
    if len(outcomes) > _MOST_OUTCOMES:
        outcomes = [((condition,), (sign,)) for condition in conditions for sign in (1, -1)]
    events = [_event(group, signs, normals) for group, signs in outcomes]
    return [event for event in events if event and event.probability <= 0.5]


def _conditions(problem: Problem, domain: Domain, normals: Floats) -> Iterator[_Condition]:
    """Yield the problem's conditions, with margins that are scaled to about unit spread.

    A condition that also names coordinates counts as two: that it holds somewhere in the bounding
    box, and that it holds everywhere.
    """
    symbols = {parameter.symbol for parameter in problem.parameters}
    formulas = [value for _, value in coefficients_of(problem) if varies(value)]
    formulas += filter(None, map(expression_of, problem.functionals))
    seen = set()
    for formula in formulas:
        for bounds, is_smooth in _arguments(formula, problem.parameters, domain, problem.epsilon):
            for end in (0, 1):
                values = bounds(normals)[end]
                if not symbols & set(formula.names) or not np.isfinite(values).any():
                    continue
                spread = float(np.ptp(np.quantile(values[np.isfinite(values)], [0.1, 0.9])))
                if spread <= _STEEP * is_smooth or values.tobytes() in seen:
                    continue
                seen.add(values.tobytes())
                yield _Condition(
                    f"{formula.key} = {quoted(str(formula))}", _scaled(bounds, end, spread)
                )


def _scaled(bounds: Callable[[Floats], Floats], end: int, spread: float) -> Margin:
    return lambda normals: np.nan_to_num(bounds(normals)[end] / spread)


def _arguments(
    formula: Formula, parameters: Sequence[Parameter], domain: Domain, epsilon: float
) -> Iterator[tuple[Callable[[Floats], Floats], bool]]:
    """Yield for each switch or step a function that bounds its argument, and whether it is smooth.

    The function maps standard normals (n, parameters) to the bounds (2, n) over the domain.
    """
    at_places = formula.fields_at(np.vstack([domain.vertices, domain.midpoints()]))
    ranges = [(values.min(), values.max()) for values in at_places]
    symbols = pointwise.symbols(len(ranges) + len(formula.names))
    fields = symbols[: len(ranges)]
    named = symbols[len(ranges) :]
    closed = formula.given(dict(zip(formula.names, named, strict=True)))
    place_of = {parameter.symbol: j for j, parameter in enumerate(parameters)}

    def bounds_of(argument: Any, level: float) -> Callable[[Floats], Floats]:
        def bounds(normals: Floats) -> Floats:
            zeros = np.zeros(len(normals))
            ends = zip(fields, ranges, strict=True)
            known = {x: Range(zeros + low, zeros + high) for x, (low, high) in ends}
            for name, symbol in zip(formula.names, named, strict=True):
                if (j := place_of.get(name)) is None:  # a functional, which may have any value
                    known[symbol] = Range(zeros - np.inf, zeros + np.inf)
                else:
                    values = parameters[j].at(ndtr(normals[:, j]) - 0.5)
                    known[symbol] = Range(values, values)
            found = enclose(argument, known)
            return np.array([zeros + found.low, zeros + found.high]) - level

        return bounds

    for turn in turns_of(closed.to_ufl(fields, epsilon, domain.length)):
        if turn.name in SWITCHES or turn.name in _STEP_AT:
            yield bounds_of(turn.argument, _STEP_AT.get(turn.name, 0.0)), turn.name in _STEP_AT


def _event(group: Sequence[_Condition], signs: Sequence[int], normals: Floats) -> Event | None:
    """Return the event that the conditions hold (sign 1) or fail (−1), or None if it cannot be."""

    def margin(points: Floats) -> Floats:
        pairs = zip(group, signs, strict=True)
        margins = [sign * condition.margin(points) for condition, sign in pairs]
        return np.asarray(np.min(margins, axis=0), dtype=float)

    outside = normals[margin(normals) <= 0]
    probability, inside = _subset_simulation(margin, normals)
    if not probability or not len(outside):
        return None
    deep = inside[np.linspace(0, len(inside) - 1, POINTS).astype(int)]
    # Just inside and just outside, on the way to the nearest of the ordinary samples
    within = deep
    beyond = outside[np.linalg.norm(deep[:, None] - outside, axis=2).argmin(axis=1)]
    for _ in range(30):
        middle = (within + beyond) / 2
        holds = (margin(middle) > 0)[:, None]
        within = np.where(holds, middle, within)
        beyond = np.where(holds, beyond, middle)
    # The same points with every parameter at its median that the event does not need
    bare = deep.copy()
    for column in np.argsort(np.abs(deep).mean(axis=0)):
        trial = bare.copy()
        trial[:, column] = 0.0
        bare = np.where((margin(trial) > 0)[:, None], trial, bare)
    text = " and ".join(dict.fromkeys(condition.text for condition in group))
    points = ndtr(np.array([deep, within, beyond])) - 0.5
    return Event(f"a condition in {text}", probability, points, bare)


def _subset_simulation(margin: Margin, points: Floats) -> tuple[float, Floats]:
    """Return P(margin > 0), and points at which the margin is positive.

    Each stage keeps the tenth of the points with the largest margin, and spreads them by a Markov
    chain over the set where the margin is that large.
    """
    source = np.random.default_rng(1)
    probability = 1.0
    step = 0.5
    margins = margin(points)
    bars = []
    for _ in range(_STAGES):
        bar = np.quantile(margins, 1 - _KEPT)
        is_kept = margins > min(bar, 0.0)
        if not is_kept.any():  # the margin is flat, or has reached its largest value
            break
        probability *= is_kept.mean()
        if bar >= 0:
            return float(f"{probability:.2g}"), points[is_kept]
        bars.append(bar)
        *_, earlier, last = 0.0, 0.0, *np.diff(bars)
        if last < earlier / 2 and 3 * last < -bar:  # the bars converge, and to less than zero
            break
        chosen = source.choice(np.flatnonzero(is_kept), _SAMPLES)
        points = points[chosen]
        margins = margins[chosen]
        for _ in range(_STEPS):
            # This proposal keeps the normal law, so only leaving the set rejects it.
            moved = np.sqrt(1 - step**2) * points + step * source.standard_normal(points.shape)
            moved_margins = margin(moved)
            stays_in = moved_margins > bar
            points = np.where(stays_in[:, None], moved, points)
            margins = np.where(stays_in, moved_margins, margins)
            step = min(step * 10 ** (stays_in.mean() - 0.4), 0.9)  # towards 40% accepted
    return 0.0, points[:0]
