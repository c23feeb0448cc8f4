"""Functions of time as polynomials on steps, and the integration of a small linear system.

A function is given by its values at the Gauss points of each step, as an array (steps, NODES, …).
It may jump between steps. The system is integrated by the discontinuous Galerkin method on those
polynomials. That is of order 2 NODES − 1 at the steps' ends, and damps what a step cannot resolve.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.space.compiled.native import routine

# Eight nodes make four complex pairs of systems in a step, which fill a vector register.
# steps.c is written for this number.
NODES = 8
_SOURCE = Path(__file__).with_suffix(".c")
_POINTS = (legendre.leggauss(NODES)[0] + 1) / 2
_WEIGHTS = legendre.leggauss(NODES)[1] / 2
# From the nodal values to the coefficients of the powers of 2x − 1, and of Legendre's polynomials
TO_POWERS = np.linalg.inv(np.vander(2 * _POINTS - 1, increasing=True))
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _POINTS - 1, NODES - 1))


def basis_at(shares: ArrayLike, derivative: int = 0) -> Floats:
    """Return the nodal basis, or a derivative of it, at shares of a unit step: (shares, NODES)."""
    powers = np.polynomial.polynomial.polyder(TO_POWERS, derivative, 2) if derivative else TO_POWERS
    return np.asarray(np.vander(2 * np.asarray(shares) - 1, len(powers), increasing=True) @ powers)


_AT_START, _AT_END = basis_at([0.0, 1.0])
_IMPULSE = _AT_START / _WEIGHTS  # the polynomial that acts as Dirac's delta at a step's start
_DERIVATIVE = basis_at(_POINTS, 1) + np.outer(_IMPULSE, _AT_START)
_HALVES = basis_at(np.concatenate([_POINTS, 1 + _POINTS]) / 2).reshape(2, NODES, NODES)


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps between some rising `edges`."""

    edges: Floats

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def sizes(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> Floats:
        """The times of the nodes, (steps, NODES)."""
        return self.edges[:-1, None] + self.sizes[:, None] * _POINTS

    @cached_property
    def weights(self) -> Floats:
        """The weights (steps, NODES) that integrate a function over time."""
        return np.outer(self.sizes, _WEIGHTS)

    def locate(self, times: Floats, derivative: int = 0) -> tuple[Integers, Floats]:
        """Return each time's step, and the basis there.

        An edge belongs to the step that it ends.
        """
        steps = np.searchsorted(self.edges[1:-1], times)
        sizes = self.sizes[steps]
        basis = basis_at((times - self.edges[steps]) / sizes, derivative)
        return steps, basis / sizes[:, None] ** derivative

    def at(self, function: Floats, times: Floats) -> Floats:
        """Return a function (steps, NODES, k) at some times, (times, k)."""
        steps, basis = self.locate(times)
        return np.asarray((basis[:, None] @ function[steps])[:, 0])

    def impulse(self) -> Floats:
        """Return Dirac's delta at the first edge, as a function (steps, NODES)."""
        function = np.zeros((len(self), NODES))
        function[0] = _IMPULSE / self.sizes[0]
        return function

    def derivative(self, function: Floats) -> Floats:
        """Return the derivative, with jumps, of a function (steps, NODES, k) that starts at 0."""
        rates = _DERIVATIVE @ function
        rates[1:] -= _IMPULSE[:, None] * (_AT_END @ function[:-1])[:, None]
        return np.asarray(rates / self.sizes[:, None, None])

    def jumps(self, function: Floats) -> Floats:
        """Return the largest jump of a function (steps, NODES, k) at each inner edge."""
        return np.abs(_AT_START @ function[1:] - _AT_END @ function[:-1]).max(axis=1)

    def reversed(self) -> "Steps":
        """Return the steps for running backwards. A function is reversed by `[::-1, ::-1]`."""
        return Steps(self.edges[-1] - self.edges[::-1])

    def halved(self, is_marked: np.ndarray, function: Floats) -> tuple["Steps", Floats]:
        """Halve the marked steps. Return all steps, and a function (steps, NODES, k) on them."""
        marked = np.flatnonzero(is_marked)
        first, second = _HALVES[:, None] @ function[marked]
        finer = np.insert(function, marked + 1, second, axis=0)
        finer[marked + np.arange(len(marked))] = first
        middles = self.edges[marked] + self.sizes[marked] / 2
        return Steps(np.insert(self.edges, marked + 1, middles)), finer


def tails(function: Floats) -> Floats:
    """Return the size of a function's two highest Legendre coefficients, (steps, k).

    They bound what the polynomials miss of a smooth function.
    """
    return np.abs(_TO_LEGENDRE[-2:] @ function).sum(axis=1)


def integrate(matrix: Floats, shift: float, steps: Steps, loads: Floats) -> Floats:
    """Return the solution y of H y′ + (I − shift H) y = loads that starts from 0.

    H is the upper Hessenberg `matrix`, (m, m), and may be singular. The loads and the solution are
    functions (steps, NODES, m).
    """
    size = len(matrix)
    solution = np.empty(loads.shape)
    work = np.empty((size + 2, size, 2, NODES // 2))
    arrays = (matrix, np.array([shift]), steps.sizes, _tables(), loads)
    routine(_SOURCE)(size, len(steps), *map(np.ascontiguousarray, arrays), solution, work)
    return solution


@cache
def _tables() -> Floats:
    """Return the constants of steps.c. The derivative's eigenvectors decouple a step's nodes."""
    values, vectors = np.linalg.eig(_DERIVATIVE)
    upper = np.flatnonzero(values.imag > 0)  # the others are their conjugates
    # This is the order of the members of its struct `tables`.
    rows = np.vstack([values[upper], np.linalg.inv(vectors)[upper].T, 2 * vectors[:, upper]])
    pairs = np.stack([rows.real, rows.imag], axis=1)
    return np.concatenate([pairs.ravel(), _IMPULSE, _AT_END])
