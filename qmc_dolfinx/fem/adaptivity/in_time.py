"""The mesh error of a transient sample, and where it arises.

It is the formula of residual.py, integrated over time against an adjoint that runs backwards from
the functional's time. That adjoint is Σ_b η_b(t) z_b in a Krylov space of its own, from the same
factors. Weighing the history with each η_b gives one steady problem (history.py), so the error is a
short sum of steady residuals, each weighed with its z_b.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.adaptivity.history import History
from qmc_dolfinx.fem.adaptivity.of_curve import sensitivity_in_time
from qmc_dolfinx.fem.adaptivity.of_flow import flow_errors
from qmc_dolfinx.fem.adaptivity.residual import (
    DOWNSTREAM,
    LEFT_IN_HIGHER,
    Comparison,
    LocalErrors,
    Residuals,
)
from qmc_dolfinx.fem.adaptivity.solutions import Solution, Transfers
from qmc_dolfinx.fem.adaptivity.unresolved import SHARPENING, SMEARED, Adjoint, UnresolvedError
from qmc_dolfinx.fem.discretisation.discretisation import Discretisation
from qmc_dolfinx.fem.discretisation.sample import Extent
from qmc_dolfinx.fem.functionals.extremes import Extreme
from qmc_dolfinx.fem.transient import tuning as time_tuning
from qmc_dolfinx.fem.transient.discretisation import TransientDiscretisation
from qmc_dolfinx.fem.transient.krylov import KrylovSpace
from qmc_dolfinx.fem.transient.sample import Weighed
from qmc_dolfinx.problem.random_inputs import Draw

# The adjoint only says where the error arises, so its Krylov space stops at this relative change.
_ADJOINT_TOLERANCE = 3e-3
# A pair of a weighed history and its adjoint is left out below this share of the largest.
_NEGLIGIBLE = 1e-6
# The bounds on unresolved data are not linear, and are taken on averages over so many windows.
_WINDOWS = 6


class TransientComparison(Comparison):
    """A `Comparison` of transient discretisations, which are integrated to the `extent`."""

    def __init__(
        self,
        low: Discretisation,
        high: Discretisation,
        terms: int,
        narrowest: float,
        extent: Extent,
    ) -> None:
        super().__init__(low, high, terms, narrowest)
        self._extent = replace(extent, with_field=False)

    def at(self, y: Floats) -> LocalErrors:
        draw = self._low.on_mesh.inputs.draw(y[None])
        low, high = (
            History.of(cast(TransientDiscretisation, each), draw, self._extent)
            for each in (self._low, self._high)
        )
        pair = _Pair(low, high, self._transfers, self._extent.time_tolerance)
        # Rough boundary data are looked at when the load is largest.
        loads = [high.discrete.system.split(each)[1] for each in high.systems.steady]
        largest = np.abs(loads).sum(axis=1).argmax()
        time = high.systems.schedule.times[[largest]]
        timed = Draw(draw.values | high.discrete.clock.at(time), draw.factors)
        whole = pair.solutions(low.evolution.steps.weights)
        bounds = UnresolvedError(self._unresolved, *whole, self._transfers, timed)
        sizes, unresolved = flow_errors(low, high, self._transfers, draw, bounds.flow_misfit)
        downstream = np.zeros(sizes.shape)
        for i in high.discrete.time_readout.of_u:
            sizes[i], unresolved[i], downstream[i] = self._errors_of(i, pair, bounds, timed)
        effects = np.abs(self._high.readout.chain(high.values, high.systems.parameters))
        return LocalErrors(
            low.values, high.values, effects @ sizes, effects @ unresolved, effects @ downstream
        )

    def _errors_of(
        self, index: int, pair: "_Pair", bounds: UnresolvedError, draw: Draw
    ) -> tuple[Floats, Floats, Floats]:
        """Return the three arrays of `LocalErrors` for one functional of u."""
        reading = pair.linearised(index)
        adjoint = pair.adjoint(reading)
        parts = pair.localised(reading, adjoint)
        residuals = Residuals(*pair.solutions(reading.weights), self._transfers)
        near = residuals.near(np.abs(reading.row) + np.abs(reading.on_residual))
        too_coarse = np.zeros(len(parts))
        unresolved = np.zeros(len(parts))
        for low, high, own in pair.windows(reading, adjoint):
            unresolved += bounds.at_other_times(low, high).of(index, own, reading.low_row, 0.0)
            too_coarse += Residuals(low, high, self._transfers).too_coarse(own) * np.abs(
                own.z * high.u
            ).dot(pair.high.discrete.node_weights)
        too_coarse /= too_coarse.sum() + 1e-300
        blame = parts / (parts.sum() + 1e-300) + too_coarse + near
        blame /= blame.sum()
        difference = abs(pair.high.values[index] - pair.low.values[index])
        sizes = reading.factor * parts
        sizes += max(difference - sizes.sum(), 0.0) * blame
        unresolved = reading.factor * unresolved + reading.hidden * blame
        if reading.is_smeared:
            unresolved += SHARPENING * sizes.sum() * blame
        if followed := pair.high.discrete.time_readout.extremes.get(index):
            extreme = followed.searched(pair.high.systems)[0]
            unresolved += reading.factor * self._hidden_in_space(
                extreme, residuals, pair, reading, draw, blame
            )
        return sizes, unresolved, DOWNSTREAM * sizes.sum() * too_coarse

    def _hidden_in_space(
        self,
        extreme: Extreme,
        residuals: Residuals,
        pair: "_Pair",
        reading: "_Linearised",
        draw: Draw,
        blame: Floats,
    ) -> Floats:
        """Return by vertex how far a puff that the cells smear could pass the present extreme."""
        high = pair.solutions(reading.weights)[1]
        # A puff is smeared along all axes, and not only across the flow as a plume is.
        smearing = self._coarseness(high, draw) ** self._high.domain.dimension
        difference = np.abs(high.u - residuals.lifted)[high.dofs].max(axis=1)
        reach = high.largest_at_nodes(difference * (LEFT_IN_HIGHER + smearing - 1))
        reach[self._high.conditions.is_fixed] = 0.0  # the data themselves give u there
        excess = extreme.excess(high.u, reach)
        if not excess.any():
            return np.zeros(len(blame))
        rivals = excess @ extreme.rows.on_u
        upstream = pair.localised(
            reading := reading._replace(row=rivals, low_row=rivals @ self._transfers.inclusion),
            pair.adjoint(reading),
        )
        blame = upstream / (upstream.sum() + 1e-300) + residuals.near(rivals)
        return np.asarray(excess.max() * blame / blame.sum())


class _Linearised(NamedTuple):
    """A functional as `factor` · Σ weights(t) (row · u(t) + on_residual · residual(t))."""

    weights: Floats  # (steps, NODES), on the lower degree's steps
    factor: float
    row: Floats
    on_residual: Floats
    low_row: Floats
    low_on_residual: Floats
    hidden: float  # what the curve's error at other times could do to it
    is_smeared: bool  # whether the two degrees' curves differ too much for either to be trusted


class _AdjointInTime(NamedTuple):
    """The adjoint Σ_b functions[..., b] vectors[b], without the part on the Dirichlet nodes."""

    functions: Floats  # (steps, NODES, b)
    vectors: Floats  # (b, nodes)


class _Pair:
    """One sample's histories with both degrees. Functions of time are on the lower one's steps."""

    def __init__(self, low: History, high: History, transfers: Transfers, tolerance: float) -> None:
        self.low = low
        self.high = high
        self._transfers = transfers
        self._tolerance = tolerance
        self._steps = low.evolution.steps
        self._high_coordinates = self._on_own_steps(high.evolution.coordinates)

    def solutions(self, weights: Floats) -> tuple[Solution, Solution]:
        """Return both degrees' steady equations for these weights in time.

        The higher one has the lower one's storage term, since it is to give that one's residual.
        """
        low = self.low.sample.weighed(weights)
        coordinates = np.tensordot(weights, self._high_coordinates, axes=2)
        u = self.high.sample.lifted(coordinates @ self.high.evolution.basis)
        # Both degrees have the same schedule, and so the same inputs.
        high = Weighed(u, self._transfers.inclusion @ low.rate, low.inputs)
        return self.low.as_solution(low), self.high.as_solution(high)

    def linearised(self, index: int) -> _Linearised:
        """Return a functional's derivative by u, at the higher degree's history."""
        low, high = (
            each.discrete.time_readout.curve(index, each.systems, each.evolution, self._tolerance)
            for each in (self.low, self.high)
        )
        readout = self.high.discrete.time_readout
        weights, factor, time, hidden = sensitivity_in_time(
            readout.functionals[index], readout.time_of(index), low, high
        )
        times = readout.layout.times[1:]
        low_values, values = (
            c.steps.at(c.values[..., None], np.append(times, time or times[0])) for c in (low, high)
        )
        is_smeared = bool(
            np.abs(values - low_values).max() > SMEARED * np.ptp(np.append(values, 0.0))
        )
        row, on_residual = self._rows(self.high, index, time)
        if self.high.discrete.readout.is_linear[index]:
            low_rows = self._rows(self.low, index, time)
        else:
            low_rows = row @ self._transfers.inclusion, self._transfers.interpolation @ on_residual
        return _Linearised(weights, factor, row, on_residual, *low_rows, hidden, is_smeared)

    def adjoint(self, reading: _Linearised) -> _AdjointInTime:
        """Integrate the adjoint equation backwards, with the higher degree's factors."""
        high = self.high
        discrete = high.discrete
        nodes = discrete.lagrange.space.dofmap.list.ravel()
        steps = self._steps.reversed()
        density = (reading.weights / self._steps.weights)[::-1, ::-1, None]
        # They drive the two `loads`. The second is a flux's term −M u′, in reversed time.
        inputs = np.dstack([density, -steps.derivative(density)])
        on_residual = reading.on_residual[nodes]
        loads = reading.row - on_residual @ high.cells.matrix, on_residual @ high.cells.mass
        solve = partial(discrete.solve_again, transposed=True)
        space = KrylovSpace(
            lambda z: solve(z[nodes] @ high.cells.mass),
            list(map(solve, loads)),
            discrete.node_weights,
            discrete.shift,
        )
        if not space.width:  # the functional looks only where u has a given value
            return _AdjointInTime(inputs[..., :0], space.basis)
        space.is_guarded = True
        # What counts is the adjoint's correlation with u, which converges before the adjoint does.
        weighted = (self._steps.weights[..., None] * self.low.evolution.coordinates)[::-1, ::-1]
        last = np.zeros((0, weighted.shape[2]))
        size = time_tuning.FIRST_VECTORS
        while True:
            space.grow(size)
            with np.errstate(all="ignore"):
                functions = space.solve(space.size, steps, inputs)
                correlation = np.tensordot(functions, weighted, axes=((0, 1), (0, 1)))
                change = np.linalg.norm(
                    correlation - np.pad(last, ((0, space.size - len(last)), (0, 0)))
                )
                is_done = change <= _ADJOINT_TOLERANCE * np.linalg.norm(correlation) < np.inf
            # It need not resolve more than the sample itself does.
            if is_done or space.is_complete or size > len(high.evolution.basis) * space.width:
                break
            last = correlation
            size += size // 3
        if not correlation.size or not np.isfinite(correlation).all():
            return _AdjointInTime(functions[..., :0], space.basis[:0])
        rotation, strengths, _ = np.linalg.svd(correlation, full_matrices=False)
        rotation = rotation[:, strengths > _NEGLIGIBLE * strengths[0]]
        return _AdjointInTime(functions[::-1, ::-1] @ rotation, rotation.T @ space.basis)

    def localised(self, reading: _Linearised, adjoint: _AdjointInTime) -> Floats:
        """Return the size of the error's part at each vertex, after summing it over time."""
        residuals = Residuals(*self.solutions(reading.weights), self._transfers)
        own = self._steady(reading.row, reading.on_residual, reading.on_residual)
        parts = residuals.signed_parts(own, reading.low_row, reading.low_on_residual)
        nothing = np.zeros(len(reading.row))
        low_nothing = np.zeros(len(reading.low_row))
        for b, z in enumerate(adjoint.vectors):
            weighed = self.solutions(self._steps.weights * adjoint.functions[..., b])
            own = self._steady(nothing, nothing, z)
            parts += Residuals(*weighed, self._transfers).signed_parts(
                own, low_nothing, low_nothing
            )
        return residuals.sizes_of(parts)

    def windows(
        self, reading: _Linearised, adjoint: _AdjointInTime
    ) -> Iterator[tuple[Solution, Solution, Adjoint]]:
        """Yield for some windows of time the two mean solutions, and the adjoint's integral."""
        times = self._steps.times
        last = times[reading.weights != 0].max(initial=times[0, 0])
        window_of = np.ceil(_WINDOWS * times / last)
        for window in range(1, _WINDOWS + 1):
            weights = self._steps.weights * (window_of == window)
            if not weights.any():
                continue
            share = reading.weights[window_of == window].sum()
            z = np.tensordot(weights, adjoint.functions, axes=2) @ adjoint.vectors
            on_residual = share * reading.on_residual
            own = self._steady(share * reading.row, on_residual, z + on_residual)
            yield *self.solutions(weights / weights.sum()), own

    def _steady(self, row: Floats, on_residual: Floats, z: Floats) -> Adjoint:
        nodes = self.high.discrete.lagrange.space.dofmap.list.ravel()
        return Adjoint(row, on_residual, z, row - z[nodes] @ self.high.cells.matrix)

    def _rows(self, history: History, index: int, time: float) -> tuple[Floats, Floats]:
        """Return a functional's weights on u and on the residual at one instant, each (nodes,)."""
        discrete = history.discrete
        functional = discrete.readout.part(index)[0]
        outputs = None
        if followed := discrete.time_readout.extremes.get(index):
            # The time is 0 if the initial value gives the extreme, which may then lie anywhere.
            functional, rows = followed.searched(history.systems) if time else followed.whole
            outputs = history.systems.outputs(rows, history.evolution, np.array([time]))[0]
        parameters = {**history.systems.parameters, **discrete.clock.at(np.array([time]))}
        slope = functional.slope(outputs, parameters)
        return slope @ functional.rows.on_u, slope @ functional.rows.on_residual

    def _on_own_steps(self, of_high: Floats) -> Floats:
        times = self._steps.times
        return self.high.evolution.steps.at(of_high, times.ravel()).reshape(*times.shape, -1)
