"""Integrates one sample in time, until the numbers that are wanted of it no longer change.

There are two errors. That of the Krylov space is estimated by the change since a smaller space,
and that of the steps by the polynomials' highest coefficients. The space grows and the steps are
halved until both are within the tolerance. Neither takes another factorisation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.fem.transient import tuning
from qmc_dolfinx.fem.transient.krylov import KrylovSpace
from qmc_dolfinx.fem.transient.schedule import Schedule
from qmc_dolfinx.fem.transient.steps import Steps, tails


@dataclass(frozen=True)
class Evolution:
    """One sample's history: u(t) = coordinates(t) @ basis, under the loads' `inputs` h_k(t)."""

    steps: Steps
    basis: Floats  # (vectors, unknowns)
    coordinates: Floats  # (steps, NODES, vectors)
    inputs: Floats  # (steps, NODES, loads); the last is the impulse of the initial value

    @cached_property
    def rates(self) -> Floats:
        """The coordinates of ∂u/∂t."""
        return self.steps.derivative(self.coordinates)

    @cached_property
    def typical_size(self) -> float:
        """The root mean square of u over the domain, averaged over time."""
        sizes = np.sqrt(np.einsum("snv,snv->sn", self.coordinates, self.coordinates))
        return float((self.steps.weights * sizes).sum() / self.steps.edges[-1])


class Watch(Protocol):
    """What must be accurate in a sample."""

    def watched(self, evolution: Evolution) -> tuple[Floats, Floats, Floats]:
        """Return curves (steps, NODES, k), the same without kinks within the steps, and for each
        the size that its error is relative to.
        """

    @property
    def times(self) -> Floats:
        """The times at which all curves must be accurate."""

    @property
    def is_searched(self) -> np.ndarray:
        """Which curves are searched for a peak or an arrival, and so matter at all times, (k,)."""

    @property
    def state_times(self) -> Floats:
        """The times at which the whole of u must be accurate."""


def evolve(space: KrylovSpace, schedule: Schedule, watch: Watch, tolerance: float) -> Evolution:
    """Return the evolution within the tolerance, or raise RunError if it is far from that."""
    tolerance = max(tolerance, tuning.ROUNDING)
    steps = schedule.steps
    inputs = schedule.inputs
    solved: dict[int, _Trial] = {}

    def trial(size: int) -> _Trial:
        if size not in solved:
            with_impulse = np.dstack([inputs, steps.impulse()])
            coordinates = space.solve(size, steps, with_impulse)
            solved[size] = _Trial(
                Evolution(steps, space.basis[:size], coordinates, with_impulse), watch
            )
        return solved[size]

    # Each load starts its own chain of vectors, f, Z f, Z² f, …, and each chain needs its length.
    smaller = tuning.FIRST_VECTORS * max(min(space.width, tuning.MOST_CHAINS), 1) + space.width
    with np.errstate(all="ignore"):  # too small a space may be unstable, and then is not accepted
        while True:
            growth = max(
                tuning.GROWTH * smaller, tuning.LEAST_GROWTH * np.sqrt(space.width), space.width
            )
            space.grow(smaller + int(growth))
            current = trial(space.size)
            # A complete space holds the exact solution, so only an explosion counts as an error.
            error = current.change_from(current if space.is_complete else trial(smaller))
            if not error < np.inf and not space.is_guarded:
                space.is_guarded = True
                solved.clear()
                continue
            if not (error <= tolerance or space.is_complete) and space.size < tuning.MOST_VECTORS:
                smaller = space.size
                continue
            if not error <= tuning.WORST_ERROR:
                raise RunError(
                    "the integration in time does not converge, as its fronts are too sharp for so "
                    "long a time: lower the end, or use --stabilization supg"
                )
            is_coarse = current.coarse_steps(tolerance)
            is_last = len(steps) > min(
                tuning.MOST_STEPS, tuning.MOST_WORK / max(space.size, 1) ** 2
            )
            if is_last and current.coarse_steps(tuning.WORST_ERROR).any():
                raise RunError("u changes too often in time: smooth the data, or lower the end")
            if is_last or not is_coarse.any():
                return current.evolution
            steps, inputs = steps.halved(is_coarse, inputs)
            solved.clear()


class _Trial:
    """An evolution with the curves that are watched in it."""

    def __init__(self, evolution: Evolution, watch: Watch) -> None:
        self.evolution = evolution
        self._watch = watch
        self._curves, self._smooth_curves, scales = watch.watched(evolution)
        self._scales = scales + 1e-300

    def change_from(self, other: "_Trial") -> float:
        """Return the largest relative change in what is watched, from a smaller Krylov space."""
        watch = self._watch
        own = self.evolution
        sizes = own.typical_size, other.evolution.typical_size
        if not (np.isfinite(sizes).all() and max(sizes) <= tuning.EXPLOSION * min(sizes)):
            return np.inf
        change = (self._curves - other._curves) / self._scales
        changes = [own.steps.at(change, watch.times), change[..., watch.is_searched]]
        changes.append(np.tensordot(own.steps.weights, change, axes=2) / own.steps.edges[-1])
        if len(watch.state_times):
            states = own.steps.at(own.coordinates, watch.state_times)
            smaller = own.steps.at(other.evolution.coordinates, watch.state_times)
            states[:, : smaller.shape[1]] -= smaller
            changes.append(np.linalg.norm(states, axis=1) / (own.typical_size + 1e-300))
        return float(np.max([np.abs(each).max(initial=0.0) for each in changes]))

    def coarse_steps(self, tolerance: float) -> np.ndarray:
        """Say for each step whether its polynomials are too coarse.

        Where something is read, they must meet the tolerance. Elsewhere only the step's end
        matters, whose error is about the square of theirs, and a short step can do little harm.
        """
        watch = self._watch
        steps = self.evolution.steps
        of_curves = tails(self._smooth_curves) / self._scales
        of_state = np.linalg.norm(tails(self.evolution.coordinates), axis=1)
        of_state /= self.evolution.typical_size + 1e-300
        is_coarse = (of_curves[:, watch.is_searched] > tolerance).any(axis=1)
        read = steps.locate(watch.times)[0]
        is_coarse[read] |= (of_curves[read] > tolerance).any(axis=1)
        read = steps.locate(watch.state_times)[0]
        is_coarse[read] |= of_state[read] > tolerance
        shares = steps.sizes / steps.edges[-1]
        # The errors of many steps add up, so each may take only a hundredth of the tolerance. The
        # root of its share of the time spares the short ones, whose errors mostly decay.
        is_coarse |= of_state**2 * np.sqrt(shares) > 0.01 * tolerance
        return is_coarse & (shares > tuning.SHORTEST_STEP)
