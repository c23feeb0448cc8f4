"""The flow b and the diffusion at the same reference points of some cells.

Arrays are (points, cells, samples), so the same code serves one sample on the whole mesh and
hundreds on the few cells that a reduced model looks at.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from qmc_dolfinx.expressions import pointwise
from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Values
from qmc_dolfinx.expressions.sampled import Sampled
from qmc_dolfinx.fem import forms
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Floats, Integers

MOST_STRETCH = 8 * (1 + 1e-9)  # up to which one size describes a cell


def stretched_cells(domain: Domain, stabilization: str) -> np.ndarray:
    """Which cells take τ from their metric."""
    if stabilization != "supg":
        return np.zeros(len(domain.cells), dtype=bool)
    return domain.stretch > MOST_STRETCH


@dataclass(frozen=True)
class Shapes:
    """The cells' geometry."""

    inverse: Floats  # (d, d, cells): from reference gradients to physical ones
    sizes: Floats  # h_T over the degree
    is_stretched: np.ndarray
    metric: Floats  # (d + 1, d, stretched cells): the g_i = √2 k ∇λ_i

    @classmethod
    def of(cls, target: Coefficients, stabilization: str, cells: Integers) -> "Shapes":
        domain = target.domain
        is_stretched = stretched_cells(domain, stabilization)[cells]
        return cls(
            np.ascontiguousarray(np.linalg.inv(domain.edges(cells)).transpose(1, 2, 0)),
            domain.cell_sizes[cells] / target.degree,
            is_stretched,
            np.sqrt(2) * target.degree * domain.gradients(cells[is_stretched]).transpose(1, 2, 0),
        )

    def take(self, cells: Integers) -> "Shapes":
        stretched = (np.cumsum(self.is_stretched) - 1)[cells[self.is_stretched[cells]]]
        return Shapes(
            self.inverse[..., cells],
            self.sizes[cells],
            self.is_stretched[cells],
            self.metric[..., stretched],
        )

    def gradient(self, slopes: Floats, local: Floats) -> Floats:
        """From the reference slopes (d, points, n) of n functions, and their weights."""
        return np.einsum("ijc,jpcn->ipcn", self.inverse, np.tensordot(slopes, local, axes=1))

    def tau(self, b: list[Floats], stabilization: str, diffusivity: Floats) -> Floats:
        tau = _tau(stabilization, len(b))(*b, self.sizes[:, None], diffusivity)
        if self.metric.size:
            b_there = np.array(
                [np.broadcast_to(part, tau.shape)[:, self.is_stretched] for part in b]
            )
            rates = np.einsum("ijc,jpcn->ipcn", self.metric, b_there)
            own = diffusivity[:, self.is_stretched] if diffusivity.shape[1] > 1 else diffusivity
            diffusion = 9 * own**2 * self._metric_square[:, None]
            tau[:, self.is_stretched] = _stretched_tau(len(rates))(*rates, diffusion)
        return tau

    @cached_property
    def _metric_square(self) -> Floats:
        return (np.einsum("ijc,ikc->jkc", self.metric, self.metric) ** 2).sum(axis=(0, 1))


@dataclass(frozen=True)
class Curl:
    """The flow from the nodal values of a potential."""

    dofs: Integers  # (components, basis functions, cells)
    slopes: Floats  # (d, points, basis functions − 1), on the reference cell

    def at(self, phi: Floats, shapes: Shapes) -> list[Floats]:
        # Differences, so that b is exactly zero where φ is constant
        return forms.curl([
            list(shapes.gradient(self.slopes, local[1:] - local[0]))
            for local in phi.take(self.dofs, axis=0)
        ])  # fmt: skip


@dataclass(frozen=True)
class Seepage:
    """The flow from its own values at the nodes of each cell."""

    dofs: Integers  # (d, basis functions, cells)
    basis: Floats  # (points, basis functions)

    def at(self, flow: Floats, shapes: Shapes) -> list[Floats]:
        return [np.tensordot(self.basis, local, axes=1) for local in flow.take(self.dofs, axis=0)]


@dataclass(frozen=True)
class Medium:
    shapes: Shapes
    random: Curl | Seepage | None
    porosity: Sampled | None
    background: list[Sampled]
    diffusivity: Sampled
    dispersivity: list[Sampled]

    def random_velocity(self, flow: Floats | None, parameters: Values) -> list[Floats]:
        if self.random is None or flow is None:
            return [np.zeros((1, len(self.shapes.sizes), 1))] * len(self.shapes.inverse)
        b = self.random.at(flow, self.shapes)
        return [part / self.porosity.at(parameters) for part in b] if self.porosity else b

    def velocity(self, flow: Floats | None, parameters: Values) -> list[Floats]:
        b = self.random_velocity(flow, parameters)
        if not self.background:
            return b
        return [part + given.at(parameters) for part, given in zip(b, self.background, strict=True)]

    def dispersion(self, b: list[Floats], parameters: Values) -> list[Floats]:
        """The kept entries of α_T |b| I + (α_L − α_T) b⊗b/|b|."""
        along, across = (each.at(parameters) for each in self.dispersivity)
        speed = np.sqrt(sum(part * part for part in b))
        excess, isotropic = (along - across) / np.maximum(speed, 1e-300), across * speed
        return [
            b[i] * b[j] * excess + isotropic * (i == j) for i, j in forms.tensor_entries(len(b))
        ]

    def diffusivity_along(
        self, direction: Floats | None, b: list[Floats], parameters: Values
    ) -> Floats:
        """Along unit vectors (d, cells), or else along the flow."""
        total = self.diffusivity.at(parameters)
        if not self.dispersivity:
            return total
        along, across = (each.at(parameters) for each in self.dispersivity)
        speed = np.sqrt(sum(part * part for part in b))
        if direction is None:
            return total + along * speed
        own = sum(part * n[:, None] for part, n in zip(b, direction, strict=True))
        return total + across * speed + (along - across) * own**2 / np.maximum(speed, 1e-300)

    def take(self, cells: Integers) -> "Medium":
        return Medium(
            self.shapes.take(cells),
            self.random and replace(self.random, dofs=self.random.dofs[..., cells]),
            self.porosity and self.porosity.take(cells),
            [part.take(cells) for part in self.background],
            self.diffusivity.take(cells),
            [part.take(cells) for part in self.dispersivity],
        )


@cache
def _tau(stabilization: str, dimension: int) -> Callable[..., Floats]:
    *b, h, epsilon = symbols = pointwise.symbols(dimension + 2)
    return pointwise.vectorize(forms.tau(stabilization, b, h, epsilon), symbols)


@cache
def _stretched_tau(count: int) -> Callable[..., Floats]:
    *rates, diffusion = symbols = pointwise.symbols(count + 1)
    return pointwise.vectorize(forms.stretched_tau(rates, diffusion), symbols)
