"""Finds the values of a parameter at which a pulse or a spot in the data meets a functional.

A spill on an unknown day reaches a well at a given time only if it happened shortly before. Those
few days may carry the whole mean, and a run's first samples miss them. How long before depends on
the solution. But the day on which the spill's switch falls on the functional's own time is known
from the expression alone, and the pocket lies near it. The same holds for places.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ufl.corealg.traversal import traverse_unique_terminals

from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.keys import coefficients_of
from qmc_dolfinx.problem.clock import OF_CURVE
from qmc_dolfinx.problem.functionals import Functional, point_of
from qmc_dolfinx.problem.statement import Problem, clock_of
from qmc_dolfinx.space.expressions import pointwise
from qmc_dolfinx.space.expressions.contours import SWITCHES, turns_of
from qmc_dolfinx.space.expressions.formula import Formula, varies
from qmc_dolfinx.space.expressions.intervals import Range, enclose

# Two searches over so many values of an input find a meeting to a millionth of its range.
_TRIALS = 2049
# Meetings closer than this share of the range count as one, and so many are kept, as each is dear.
_APART = 1e-3
_MOST = 3


def meetings_of(problem: Problem, domain: Domain) -> list[tuple[int, float]]:
    """Return pairs of a parameter's number and its input y, with the others at their medians."""
    found: list[tuple[int, float]] = []
    formulas = [value for _, value in coefficients_of(problem) if varies(value)]
    for functional in (each for each in problem.functionals if each.expression is None):
        for formula in formulas:
            for j, y in _meetings(formula, functional, problem, domain):
                if all(j != k or abs(y - other) > _APART for k, other in found):
                    found.append((j, y))
            if len(found) >= _MOST:
                return found[:_MOST]
    return found


def _meetings(
    formula: Formula, functional: Functional, problem: Problem, domain: Domain
) -> Iterator[tuple[int, float]]:
    has_point = functional.point is not None
    point = point_of(functional, domain, problem.epsilon) if has_point else domain.vertices[0]
    fields = formula.fields_at(point[None])
    symbols = pointwise.symbols(len(fields) + len(formula.names))
    named = dict(zip(formula.names, symbols[len(fields) :], strict=True))
    # Where and when the functional looks, as far as that is one place and one time
    looks: dict[Any, Any] = dict(zip(symbols, fields, strict=False)) if has_point else {}
    clock = clock_of(problem)
    if "t" in clock.names & named.keys() and functional.time not in OF_CURVE:
        looks[named["t"]] = np.array([clock.end if functional.time is None else functional.time])
    used = {named[p.symbol]: j for j, p in enumerate(problem.parameters) if p.symbol in named}
    medians = {symbol: problem.parameters[j].at([0.0]) for symbol, j in used.items()}
    closed = formula.given(named).to_ufl(symbols[: len(fields)], problem.epsilon, domain.length)
    for turn in turns_of(closed):
        own = [
            symbol for symbol in symbols if symbol in set(traverse_unique_terminals(turn.argument))
        ]
        is_known = all(symbol in looks or symbol in used for symbol in own)
        if turn.name not in (*SWITCHES, "Exp") or not is_known or looks.keys().isdisjoint(own):
            continue
        for symbol in (symbol for symbol in own if symbol in used):
            y = np.linspace(-0.5, 0.5, _TRIALS)
            for _ in range(2):
                values = looks | medians | {symbol: problem.parameters[used[symbol]].at(y)}
                ranges = {key: Range(each + 0 * y, each + 0 * y) for key, each in values.items()}
                gaps = np.nan_to_num(enclose(turn.argument, ranges).nearest + 0 * y, nan=np.inf)
                best = int(gaps.argmin())
                nearest = float(y[best])
                y = np.linspace(y[max(best - 1, 0)], y[min(best + 1, _TRIALS - 1)], _TRIALS)
            if abs(nearest) < 0.5 - _APART:  # the ends are probed anyway
                yield used[symbol], nearest
