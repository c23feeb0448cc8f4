"""What a functional takes from its curve: a value, the peak, its time, the integral or an arrival.

The curve is a polynomial on each step, so all of these are found exactly, and change smoothly with
the parameters. Lattice rules need that for their rate.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.polynomial import polynomial

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.transient.steps import TO_POWERS, Steps, basis_at
from qmc_dolfinx.problem.functionals import Functional

# Each step is first searched at these shares of it. A polynomial of degree 7 cannot hide a
# hump between two of them.
_SHARES = np.linspace(0, 1, 17)
AT_SHARES = basis_at(_SHARES).T
# Just after a jump in the data, the curve may miss a given value by this share of it.
_RIPPLE = 0.01


@dataclass(frozen=True)
class Curve:
    """One functional's values (steps, NODES). `noise` is the size of their error in time."""

    steps: Steps
    values: Floats
    noise: float = 0.0
    initial: float | None = None  # the exact value at t = 0, if the polynomials leave that out

    def at(self, time: float, derivative: int = 0) -> float:
        return float((self.weights_at(time, derivative) * self.values).sum())

    def weights_at(self, time: float, derivative: int = 0) -> Floats:
        """Return the weights on the values that give the curve, or a derivative, at one time."""
        weights = np.zeros(self.values.shape)
        (step,), (basis,) = self.steps.locate(np.array([time]), derivative)
        weights[step] = basis
        return weights

    def peak(self) -> tuple[float, float]:
        """Return the time and the value of the maximum.

        A curve that levels off has its maximum at the end, wherever its noise puts the highest
        value.
        """
        searched = self.values @ AT_SHARES
        found = []
        for step in np.argsort(-searched.max(axis=1))[:2]:  # it may lie just across an edge
            powers = TO_POWERS @ self.values[step]
            places = np.append(_roots(polynomial.polyder(powers)), [-1.0, 1.0])
            heights = polynomial.polyval(places, powers)
            found.append((heights.max(), self._time(step, places[heights.argmax()])))
        value, time = max(found)
        if self.initial is not None and self.initial >= value:
            return 0.0, self.initial
        is_level = searched[-1, -1] >= value - self.noise
        # Only a maximum that obeys the maximum principle has an `initial`, and it may have a
        # plateau.
        if self.initial is not None and (searched.min(axis=1) >= value - self.noise).any():
            time = self._start_of_plateau(searched, value)
        return float(self.steps.edges[-1]) if is_level else time, float(value)

    def _start_of_plateau(self, searched: Floats, value: float) -> float:
        """Return when a maximum first reaches a given value, at which it then stays for a while."""
        is_near = searched >= value - _RIPPLE * abs(value)
        step = int(is_near.any(axis=1).argmax())
        has_jumped = is_near[step].all() and (step == 0 or not is_near[step - 1, -1])
        return self._time(step, -1.0) if has_jumped else self.arrival(value - self.noise) or 0.0

    def earliest_peak_time(self) -> float:
        """Return the same time, but for a curve that levels off the first that noise allows."""
        time, value = self.peak()
        return time if time < self.steps.edges[-1] else self.arrival(value - self.noise) or 0.0

    def arrival(self, level: float) -> float | None:
        """Return the first time at which the curve is at the level or above, or None."""
        if self.initial is not None and self.initial >= level:
            return 0.0
        searched = self.values @ AT_SHARES
        # Between the searched points, a step's curve passes them by far less than its own range.
        for step in np.flatnonzero(searched.max(axis=1) + 0.1 * np.ptp(searched, axis=1) >= level):
            if searched[step, 0] >= level:
                return self._time(int(step), -1.0)
            powers = TO_POWERS @ (self.values[step] - level)
            if len(roots := _roots(powers)):
                return self._time(int(step), roots.min())
        return None

    def taken(self, functional: Functional) -> float:
        """Return what a functional takes from the whole curve. No arrival counts as the end."""
        if functional.time == "integral":
            return float((self.steps.weights * self.values).sum())
        if functional.time == "arrival":
            time = self.arrival(cast(float, functional.level))
            return float(self.steps.edges[-1]) if time is None else time
        return self.peak()[functional.time == "peak"]

    def _time(self, step: int, place: float) -> float:
        """Return the time at a place in a step, which runs from −1 to 1."""
        return float(self.steps.edges[step] + self.steps.sizes[step] * (place + 1) / 2)


def _roots(powers: Floats) -> Floats:
    """Return a polynomial's real roots in [−1, 1]."""
    roots = polynomial.polyroots(polynomial.polytrim(powers, 1e-14 * np.abs(powers).max()))
    return np.asarray(
        roots.real[(np.abs(roots.imag) < 1e-9) & (np.abs(roots.real) <= 1 + 1e-9)]
    ).clip(-1, 1)
