"""The modes ψ_j of the field a = mean + Σ y_j ψ_j: their interface, and the paper's sines."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.expressions.formula import Formula

MAX_TERMS = 10_000


# From some samples' last factors to the part of the field that has no modes, (samples, places)
type Remainder = Callable[[Floats], Floats]


class Seen(NamedTuple):
    """The field without its mean, at some places."""

    modes: Floats
    remainder: Remainder | None


class Expansion(ABC):
    """Modes that are the same functions on every mesh of the domain."""

    available: int  # how many there are

    # Whether a flow sees its modes through their values at the nodes
    is_interpolated = True
    # How far a value that is kriged from measurements may be off
    kriging_error = 0.0

    @abstractmethod
    def modes(self, lagrange: LagrangeSpace, count: int) -> Floats:
        """Return the first modes at the nodes of a space, (count, nodes)."""

    def in_cells(self, lagrange: LagrangeSpace, count: int, reference: Floats) -> Floats:
        """Return the first modes at the same points of each cell, (count, points, cells)."""
        basis = lagrange.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        return np.array(
            [basis @ mode[lagrange.space.dofmap.list.T] for mode in self.modes(lagrange, count)]
        )

    def remainder_at_nodes(self, lagrange: LagrangeSpace) -> Remainder | None:
        """Return the part of the field that has no modes, if there is one."""
        return None

    def seen_in_cells(self, lagrange: LagrangeSpace, count: int, reference: Floats) -> Seen:
        """Return the field as a flow sees it at the same points of each cell."""
        return Seen(self.in_cells(lagrange, count, reference), None)

    def seen_at(self, points: Floats) -> Seen | None:
        """Return the field at some points (n, d), or None if the nodes' values are to give it."""
        return None

    def hidden_variance(self, domain: Domain) -> Floats:
        """Return for each cell the variance that is finer than the cell, and that no mode shows."""
        return np.zeros(len(domain.cells))

    def misjudging(self) -> Floats | None:
        """Return one sample's factors, (available,), or None if the field has no grid of its own.

        That sample differs from the median by about the error that the grid may make in a.
        """
        return None

    def amplitudes(self) -> dict[int, Formula]:
        """Return the factor of each mode that parameters scale, by the mode's number."""
        return {}

    def bounds(self, linear: LagrangeSpace, count: int) -> tuple[Floats, Floats]:
        """Return ‖ψ_j‖∞ and max(‖ψ_j‖∞, max_i ‖∂_i ψ_j‖∞), from the piecewise linear modes."""
        modes = self.modes(linear, count)
        dofs = linear.space.dofmap.list
        inverse = np.linalg.inv(linear.domain.edges())
        slopes = [
            np.abs(np.einsum("cij,cj->ci", inverse, mode[dofs[:, 1:]] - mode[dofs[:, :1]])).max()
            for mode in modes
        ]
        heights = np.abs(modes).max(axis=1)
        return heights, np.maximum(heights, slopes)

    def variance_captured(self, count: int) -> float | None:
        """Return the share of the field's variance in the first modes, if the total is known."""
        return None

    def mean_square_beyond(self, count: int) -> float | None:
        """Return Σ ψ_j² over the modes after the first `count`, averaged over the domain.

        It is None for a list of modes, whose later ones follow no rule.
        """
        return None


class SineModes(Expansion):
    """ψ_k = Π_i sin(k_i π x_i) / |k|^(ν+1) on the bounding box, mapped to the unit box."""

    available = MAX_TERMS

    def __init__(self, domain: Domain, nu: float) -> None:
        self._lower = domain.lower
        self._sides = domain.upper - domain.lower
        self._nu = nu

    def modes(self, lagrange: LagrangeSpace, count: int) -> Floats:
        numbers, heights = self._terms(count)
        unit = (lagrange.nodes - self._lower) / self._sides
        sines = [np.sin(np.pi * np.outer(np.arange(numbers.max(initial=0) + 1), x)) for x in unit.T]
        modes = np.empty((count, len(unit)))
        for mode, k, height in zip(modes, numbers, heights, strict=True):
            mode[:] = height * np.prod([s[i] for s, i in zip(sines, k, strict=True)], axis=0)
        return modes

    def bounds(self, linear: LagrangeSpace, count: int) -> tuple[Floats, Floats]:
        numbers, heights = self._terms(count)
        return heights, heights * np.maximum(1.0, np.pi * (numbers / self._sides).max(axis=1))

    def mean_square_beyond(self, count: int) -> float:
        heights = self._terms(self.available)[1][count:]
        return float(heights @ heights) / 2 ** len(self._sides)

    def _terms(self, count: int) -> tuple[Integers, Floats]:
        """Return the wave numbers (count, d) and the heights (count,) of the first modes."""
        numbers = wave_numbers(len(self._sides), count)
        return numbers, (numbers**2).sum(axis=1, dtype=float) ** (-(self._nu + 1) / 2)


@cache
def wave_numbers(dimension: int, count: int) -> Integers:
    """Return the first k ≥ 1, ordered by |k|² and then lexicographically.

    >>> wave_numbers(2, 4).tolist()
    [[1, 1], [1, 2], [2, 1], [2, 2]]
    """
    reach = int(2 * count ** (1 / dimension)) + 2
    numbers = np.indices([reach] * dimension).reshape(dimension, -1).T + 1
    return numbers[np.argsort((numbers**2).sum(axis=1), kind="stable")[:count]]
