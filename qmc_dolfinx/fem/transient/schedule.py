"""Finds how one sample's load depends on time, as Σ_k L(t_k) h_k(t) for a few times t_k.

The load is linear in the data's *signals*: the factors in t that their expressions separate into.
So if the signals at any time are a combination of those at the t_k, the load is the same
combination. Assembly then needs to know nothing of time. Where an expression does not separate, as
for a moving source, its values at many places are the signals.

The h_k are polynomials on steps. Those steps end wherever an expression jumps or turns steeply,
which is found from the expression itself, so that no short pulse can fall between two nodes. If
such a time depends on the place, it is found at a few places.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from ufl.corealg.traversal import traverse_unique_terminals

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.fem.transient import tuning
from qmc_dolfinx.fem.transient.steps import NODES, Steps, tails
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics.keys import Place
from qmc_dolfinx.problem.clock import Clock
from qmc_dolfinx.problem.on_mesh import ProblemOnMesh
from qmc_dolfinx.space.expressions import pointwise
from qmc_dolfinx.space.expressions.contours import SWITCHES, Turn, turns_of
from qmc_dolfinx.space.expressions.formula import Formula, Values, varies
from qmc_dolfinx.space.expressions.intervals import Range, enclose
from qmc_dolfinx.space.expressions.separation import separate

# A search for a crossing splits its intervals in so many parts, so many times: down to 1e-12.
_PARTS = 32
_ROUNDS = 8
_MOST_CROSSINGS = 100_000


class Schedule(NamedTuple):
    """One sample's load in time."""

    times: Floats  # the t_k
    steps: Steps
    inputs: Floats  # the h_k, (steps, NODES, k)


class Scheduler:
    """Makes the schedules of one problem. `domain` gives the places for data that move."""

    def __init__(self, on_mesh: ProblemOnMesh, domain: Domain) -> None:
        problem = on_mesh.problem
        self._clock = clock = on_mesh.clock
        data = [(key, v) for key, v in on_mesh.coefficients if varies(v) and clock.enters(v)]
        names = {name for _, value in data for name in value.names}
        self._parameters = sorted(names - clock.names)
        self._last: tuple[Any, Schedule] | None = None
        self._crossings = [_Crossings(value, domain, problem.epsilon, clock) for _, value in data]
        self._signals: list[Callable[[Values], Floats]] = []
        self._is_moving = False
        for key, value in data:
            # The factors hold only the time. Parameters and space go into shapes, which assembly
            # takes, and what joins them with the time is the `rest`.
            parts = separate(value, in_shapes=set(value.names) - clock.names)
            for factor in filter(clock.enters, parts.factors):
                self._signals.append(
                    partial(factor.function(0, problem.epsilon, domain.length), ())
                )
            if parts.rest:
                self._is_moving = True
                places = _places(domain, is_on_boundary=key.place is Place.FACETS)
                fields = [values[:, None] for values in parts.rest.fields_at(places)]
                function = parts.rest.function(domain.dimension, problem.epsilon, domain.length)
                self._signals.append(partial(function, fields))

    def at(self, parameters: Values, tolerance: float) -> Schedule:
        """Return one sample's schedule. It is reused while the parameters in it stay the same."""
        key = tolerance, [parameters[name] for name in self._parameters]
        if self._last is None or self._last[0] != key:
            self._last = key, self._made(parameters, tolerance)
        return self._last[1]

    def _made(self, parameters: Values, tolerance: float) -> Schedule:
        end = self._clock.end
        count = tuning.MOVING_STEPS if self._is_moving else tuning.FIRST_STEPS
        turns = [table.times for table in self._clock.tables.values()]
        turns += [crossings.at(parameters) for crossings in self._crossings]
        steps = _through(np.concatenate([np.zeros(0), *turns]), np.linspace(0, end, count + 1), end)
        steps, signals = self._resolved(steps, parameters, tolerance)
        # At the start and after a jump, u changes on all scales. So short steps come first there.
        # A smooth signal differs across an edge by about the tolerance, far below its root.
        is_jump = steps.jumps(signals) > np.sqrt(tolerance)
        after = np.append(0.0, steps.edges[1:-1][is_jump])
        graded = after[:, None] + end / count / 4.0 ** np.arange(1, tuning.GRADED_STEPS + 1)
        steps = _through(steps.edges, graded.ravel(), end)
        return _interpolated(steps, self._signals_on(steps, parameters), tolerance)

    def _resolved(self, steps: Steps, parameters: Values, tolerance: float) -> tuple[Steps, Floats]:
        """Halve the steps until polynomials follow the signals. Return both."""
        most = tuning.MOST_MOVING_STEPS if self._is_moving else tuning.MOST_STEPS
        while True:
            signals = self._signals_on(steps, parameters)
            is_rough = tails(signals).max(axis=1) > tolerance
            is_rough &= steps.sizes > tuning.SHORTEST_STEP * self._clock.end
            if not is_rough.any() or (self._is_moving and len(steps) >= most):
                return steps, signals
            if len(steps) >= most:
                raise RunError("the data change too often in time: smooth them, or lower the end")
            no_values = signals[..., :0]  # `halved` could carry values along
            steps, _ = steps.halved(is_rough, no_values)

    def _signals_on(self, steps: Steps, parameters: Values) -> Floats:
        """Return the signals (steps, NODES, signals). The first is the constant 1.

        Those of one factor, or of one moving part, are scaled together so that the largest is 1.
        """
        times = steps.times.ravel()
        values = {**parameters, **self._clock.at(times)}
        rows = [np.ones((1, len(times)))]
        for signal in self._signals:
            own = np.atleast_2d(signal(values) + np.zeros(len(times)))
            if not np.isfinite(own).all():
                time = times[np.isfinite(own).all(axis=0).argmin()]
                raise RunError(
                    f"the data are not finite at t = {time:.6g}: correct their expression"
                )
            sizes = np.abs(own).max(axis=1)
            rows.append(own[sizes > 1e-14 * sizes.max()] / (sizes.max() or 1.0))
        return np.vstack(rows).T.reshape(len(steps), NODES, -1)


def _places(domain: Domain, *, is_on_boundary: bool) -> Floats:
    """Return points that stand for the boundary or the cells. They crowd where the mesh does."""
    points = domain.midpoints(domain.boundary if is_on_boundary else None)
    if len(points) > tuning.MOVING_PLACES:
        return points[np.random.default_rng(0).permutation(len(points))[: tuning.MOVING_PLACES]]
    corners = domain.facet_vertices(domain.boundary) if is_on_boundary else domain.cells
    return np.vstack([points, domain.vertices[np.unique(corners)]])


def _through(needed: Floats, wanted: Floats, end: float) -> Steps:
    """Return steps from 0 to the end, with edges at the `needed` times and most `wanted` ones.

    A wanted time is left out if it nearly repeats a needed one, which would make a sliver.
    """
    slack = 1e-12 * end
    inner = np.unique(needed[(needed > slack) & (needed < end - slack)])
    edges = np.concatenate([[0.0], inner[np.diff(inner, prepend=0.0) > slack], [end]])
    wanted = np.unique(wanted[wanted < end])
    wanted = wanted[np.diff(wanted, prepend=0.0) > slack]
    after = np.searchsorted(edges, wanted)
    gaps = np.minimum(edges[after] - wanted, wanted - edges[after - 1])
    return Steps(np.union1d(edges, wanted[gaps > 1e-6 * end]))


def _interpolated(steps: Steps, signals: Floats, tolerance: float) -> Schedule:
    """Choose the times t_k by pivoted QR, which gives the h_k too."""
    columns = signals.reshape(-1, signals.shape[2]).T
    if len(columns) == 1:
        return Schedule(steps.times[:1, 0], steps, signals)
    triangle, order = linalg.qr(columns, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(np.diag(triangle))
    # A few signals are each kept exactly. The many of moving data are cut to the tolerance.
    least = 0.1 * tolerance if len(columns) > tuning.FEW_SIGNALS else 1e-13
    count = int((pivots > least * pivots[0]).sum())
    if count > tuning.MOST_LOADS:
        raise RunError(
            "the data move too far for their width, or with too sharp an edge: widen or smooth "
            "them, or lower the end"
        )
    inputs = np.empty((columns.shape[1], count))
    inputs[order] = linalg.solve_triangular(triangle[:count, :count], triangle[:count]).T
    return Schedule(
        steps.times.ravel()[order[:count]], steps, inputs.reshape(len(steps), NODES, -1)
    )


class _Crossings:
    """Finds the times at which an expression jumps, kinks or turns steeply.

    They are where an abrupt operation's argument crosses one of its levels, as for the surfaces
    that a mesh is cut along (expressions/contours.py).
    """

    def __init__(self, formula: Formula, domain: Domain, epsilon: float, clock: Clock) -> None:
        self._end = clock.end
        fields = pointwise.symbols(domain.dimension + len(formula.arrays))
        self._symbols = dict(zip(formula.names, pointwise.symbols(len(formula.names)), strict=True))
        expression = formula.given(self._symbols).to_ufl(fields, epsilon, domain.length)
        tables = {self._symbols.get(name) for name in clock.tables}
        cells = np.linspace(0, len(domain.cells) - 1, tuning.TIMED_PLACES).astype(int)
        at_places = np.transpose(formula.fields_at(domain.midpoints()[cells]))
        places = [dict(zip(fields, map(Range.linear, own), strict=True)) for own in at_places]
        self._time = self._symbols.get("t")
        self._turns: list[tuple[Turn, dict[Any, Range]]] = []  # each with its place, if it has one
        for turn in turns_of(expression):
            terminals = set(traverse_unique_terminals(turn.argument))
            # A series is only ever a factor, which turns at its own rows. `_made` adds those.
            if self._time in terminals and terminals.isdisjoint(tables):
                is_uniform = terminals.isdisjoint(fields)
                self._turns += [(turn, place) for place in ([{}] if is_uniform else places)]

    def at(self, parameters: Values) -> Floats:
        """Return the times for one sample."""
        symbols = self._symbols.items()
        given = {symbol: Range.linear(parameters[n]) for n, symbol in symbols if n in parameters}
        found = [np.zeros(0)]
        for turn, place in self._turns:
            known = given | place
            whole = self._range(turn, known, np.zeros(1), self._end)
            levels = np.array(turn.levels(float(np.min(whole.low)), float(np.max(whole.high))))
            if len(levels) and whole.at_vertices is not None:  # then the argument is linear in t
                # Its values at t = 0 and at the end
                first, last = whole.at_vertices[:, 0]
                found.append(self._end * (levels - first) / (last - first))
            elif len(levels):
                found.append(self._searched(turn, known, levels))
        return np.concatenate(found)

    def _range(self, turn: Turn, known: dict[Any, Range], starts: Floats, width: float) -> Range:
        # Each interval is a simplex in one dimension, with its ends as the vertices.
        times = Range.linear(np.array([starts, starts + width]))
        return enclose(turn.argument, known | {self._time: times})

    def _searched(self, turn: Turn, known: dict[Any, Range], levels: Floats) -> Floats:
        """Narrow down the intervals in which the argument may cross a level."""
        starts = np.zeros(1)
        width = self._end
        # Only a jump or a kink must be met exactly. Other levels are mere landmarks.
        for _ in range(_ROUNDS if turn.name in SWITCHES else _ROUNDS // 2):
            width /= _PARTS
            starts = (starts[:, None] + width * np.arange(_PARTS)).ravel()
            found = self._range(turn, known, starts, width)
            below = np.searchsorted(levels, found.low)
            crosses = (below < np.searchsorted(levels, found.high, "right")) & (found.width > 0)
            starts = starts[crosses]
            if len(starts) > _MOST_CROSSINGS:
                raise RunError("the data switch too often in time: smooth them, or lower the end")
        # Intervals that touch hold the same crossing.
        is_new = np.diff(starts, prepend=-np.inf) > 1.5 * width
        return np.asarray(starts[is_new] + width / 2)
