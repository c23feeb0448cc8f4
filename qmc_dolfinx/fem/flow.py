"""From parameters y to the features that the forms are linear in: φ, τ b and τ b⊗b.

Arrays hold one sample in each column, so the same code serves one sample on the whole mesh and
hundreds on the few cells that a reduced model looks at.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement, pairwise

import numpy as np
import ufl

from qmc_dolfinx.expressions import pointwise
from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.inputs import Coefficient
from qmc_dolfinx.fem import forms
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Floats, Integers

MOST_STRETCH = 8 * (1 + 1e-9)  # up to which one size describes a cell


def stretched_cells(domain: Domain, stabilization: str) -> np.ndarray:
    """Which cells take τ from their metric."""
    if stabilization != "supg":
        return np.zeros(len(domain.cells), dtype=bool)
    return domain.stretch > MOST_STRETCH


def tensor_entries(dimension: int) -> list[tuple[int, int]]:
    """The entries of τ b⊗b that are kept; they follow the components of τ b."""
    return list(combinations_with_replacement(range(dimension), 2))


@dataclass(frozen=True)
class Velocity:
    """b = curl φ_h + b₀ at the same reference points of some cells."""

    dofs: Integers  # (basis functions, cells)
    slopes: Floats  # (d, points, basis functions − 1), on the reference cell
    inverse: Floats  # (d, d, cells): from reference gradients to physical ones
    background: Floats | None  # (d, points, cells)
    sizes: Floats  # h_T over the degree
    is_stretched: np.ndarray
    metric: Floats  # (d + 1, d, stretched cells): the g_i = √2 k ∇λ_i

    @classmethod
    def on(
        cls,
        target: Coefficients,
        velocity: Sequence[Coefficient] | None,
        stabilization: str,
        points: Floats,
    ) -> "Velocity":
        background = None
        if velocity is not None:
            vector = ufl.as_vector([target.to_ufl(part) for part in velocity])
            background = np.ascontiguousarray(target.in_cells(vector, points).T)
        is_stretched = stretched_cells(target.domain, stabilization)
        gradients = target.domain.gradients(np.flatnonzero(is_stretched))
        return cls(
            np.ascontiguousarray(target.space.dofmap.list.T, dtype=np.intp),
            target.space.element.basix_element.tabulate(1, points)[1:, :, 1:, 0],
            np.ascontiguousarray(np.linalg.inv(target.domain.edges()).transpose(1, 2, 0)),
            background,
            target.domain.cell_sizes / target.degree,
            is_stretched,
            np.sqrt(2) * target.degree * gradients.transpose(1, 2, 0),
        )

    def at(self, phi: Floats) -> list[Floats]:
        """The components, each (points, cells, samples), from φ (nodes, samples)."""
        local = phi.take(self.dofs, axis=0)
        # Differences, so that b is exactly zero where φ is constant
        reference = np.tensordot(self.slopes, local[1:] - local[0], axes=1)
        b = forms.curl(list(np.einsum("ijc,jpcn->ipcn", self.inverse, reference)))
        if self.background is not None:
            b = [part + fixed[..., None] for part, fixed in zip(b, self.background, strict=True)]
        return b

    def in_cells(self, cells: Integers) -> "Velocity":
        background = None if self.background is None else self.background[..., cells]
        return Velocity(
            self.dofs[:, cells],
            self.slopes,
            self.inverse[..., cells],
            background,
            self.sizes[cells],
            self.is_stretched[cells],
            self.metric[..., (np.cumsum(self.is_stretched) - 1)[cells[self.is_stretched[cells]]]],
        )

    def tau(self, b: list[Floats], stabilization: str, epsilon: float) -> Floats:
        tau = _tau(stabilization, len(b))(*b, self.sizes[:, None], epsilon)
        if self.metric.size:
            rates = np.einsum("ijc,jpcn->ipcn", self.metric, np.array(b)[:, :, self.is_stretched])
            diffusion = 9 * epsilon**2 * self._metric_square[:, None]
            tau[:, self.is_stretched] = _stretched_tau(len(rates))(*rates, diffusion)
        return tau

    @cached_property
    def _metric_square(self) -> Floats:
        return (np.einsum("ijc,ikc->jkc", self.metric, self.metric) ** 2).sum(axis=(0, 1))


@dataclass(frozen=True)
class Flow:
    """Features are φ at the nodes, then with SUPG an array (components, points, cells)."""

    modes: Floats  # (terms, nodes)
    mean: Floats
    velocity: Velocity | None  # only SUPG needs it
    stabilization: str
    epsilon: float

    def stream_function(self, y: Floats) -> Floats:
        """φ, (samples, nodes)."""
        exponent = y @ self.modes
        exponent += self.mean
        with np.errstate(over="ignore"):  # the solver names the sample
            return np.exp(exponent, out=exponent)

    def features(self, phi: Floats) -> Floats:
        """(features, samples), from φ (nodes, samples)."""
        if self.velocity is None:
            return phi
        b = self.velocity.at(phi)
        tau = self.velocity.tau(b, self.stabilization, self.epsilon)
        tau_b = [tau * component for component in b]
        parts = [phi, *tau_b, *(tau_b[i] * b[j] for i, j in tensor_entries(len(b)))]
        return np.concatenate([part.reshape(-1, phi.shape[1]) for part in parts])

    def groups(self) -> list[slice]:
        """Where φ, τ b and τ b⊗b stand among the features."""
        ends = [0, len(self.mean)]
        if self.velocity is not None:
            dimension, points, _ = self.velocity.slopes.shape
            places = points * len(self.velocity.sizes)
            ends += [ends[1] + places * n for n in (dimension, dimension * (dimension + 3) // 2)]
        return [slice(*pair) for pair in pairwise(ends)]

    def restricted(self, wanted: Integers) -> tuple["Flow", Integers]:
        """A flow on just the nodes and cells of some features, and where they stand in it."""
        nodal = wanted < len(self.mean)
        nodes, positions, velocity = np.unique(wanted[nodal]), np.empty_like(wanted), None
        if self.velocity is not None and not nodal.all():
            layer, cell = np.divmod(wanted[~nodal] - len(self.mean), len(self.velocity.sizes))
            cells, local_cell = np.unique(cell, return_inverse=True)
            velocity = self.velocity.in_cells(cells)
            nodes = np.union1d(nodes, velocity.dofs)
            velocity = replace(velocity, dofs=np.searchsorted(nodes, velocity.dofs))
            positions[~nodal] = len(nodes) + layer * len(cells) + local_cell
        positions[nodal] = np.searchsorted(nodes, wanted[nodal])
        modes = np.ascontiguousarray(self.modes[:, nodes])
        return replace(self, modes=modes, mean=self.mean[nodes], velocity=velocity), positions


@cache
def _tau(stabilization: str, dimension: int) -> Callable[..., Floats]:
    *b, h, epsilon = symbols = pointwise.symbols(dimension + 2)
    return pointwise.vectorize(forms.tau(stabilization, b, h, epsilon), symbols)


@cache
def _stretched_tau(count: int) -> Callable[..., Floats]:
    *rates, diffusion = symbols = pointwise.symbols(count + 1)
    return pointwise.vectorize(forms.stretched_tau(rates, diffusion), symbols)
