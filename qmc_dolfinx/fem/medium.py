"""The flow b and the diffusion at the same reference points of some cells.

Arrays are (points, cells, samples), so the same code serves one sample on the whole mesh and
hundreds on the few cells that a reduced model looks at.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import ufl

from qmc_dolfinx.expressions.coefficients import Coefficients
from qmc_dolfinx.expressions.formula import Values
from qmc_dolfinx.expressions.kernels import Kernel
from qmc_dolfinx.expressions.sampled import Sampled
from qmc_dolfinx.fem import forms
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Floats, Integers

MOST_STRETCH = 8 * (1 + 1e-9)  # up to which one size describes a cell


def stretched_cells(domain: Domain, stabilization: str) -> np.ndarray:
    """Which cells take τ from their metric."""
    if stabilization != "supg" or domain.is_regular:
        return np.zeros(len(domain.cells), dtype=bool)
    return domain.stretch > MOST_STRETCH


@dataclass(frozen=True)
class Shapes:
    """The cells' geometry."""

    inverse: Floats  # (d, d, cells): from reference gradients to physical ones
    sizes: Floats  # h_T over the degree
    # If any cell is stretched: whether each is, G:G, and the components of the g_i = √2 k ∇λ_i
    metric: Floats | None

    @classmethod
    def of(cls, target: Coefficients, stabilization: str, cells: Integers) -> "Shapes":
        domain, metric = target.domain, None
        if (is_stretched := stretched_cells(domain, stabilization)[cells]).any():
            g = np.sqrt(2) * target.degree * domain.gradients(cells)
            square = ((g.mT @ g) ** 2).sum(axis=(1, 2))
            metric = np.vstack([is_stretched, square, g.reshape(len(g), -1).T])
        inverse = np.ascontiguousarray(np.linalg.inv(domain.edges(cells)).transpose(1, 2, 0))
        return cls(inverse, domain.cell_sizes[cells] / target.degree, metric)

    def take(self, cells: Integers) -> "Shapes":
        metric = None if self.metric is None else self.metric.take(cells, axis=-1)
        return Shapes(self.inverse.take(cells, axis=-1), self.sizes[cells], metric)

    def gradient(self, slopes: Floats, local: Floats) -> Floats:
        """From the reference slopes (d, points, n) of n functions, and their weights."""
        d = len(slopes)
        return _gradient(d)(
            *self.inverse.reshape(d * d, 1, -1, 1), *np.tensordot(slopes, local, axes=1)
        )

    def streamline(
        self, b: Sequence[Floats], stabilization: str, diffusivity: Floats, out: Floats
    ) -> None:
        """τ b and τ b⊗b. The components of b may come as two sets, which are added."""
        metric = () if self.metric is None else self.metric[:, None, :, None]
        kernel = _streamline(stabilization, len(self.inverse), len(b), len(metric))
        kernel(*b, *metric, self.sizes[None, :, None], diffusivity, out=out)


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
    is_weighted: bool  # whether the equation is weighted by the porosity

    def weight(self, parameters: Values) -> Floats | None:
        return self.porosity.at(parameters) if self.porosity and self.is_weighted else None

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
            self.is_weighted,
        )


@cache
def _gradient(d: int) -> Kernel:
    return Kernel(
        lambda *a: [sum(a[d * i + j] * a[d * d + j] for j in range(d)) for i in range(d)], d * d + d
    )


@cache
def _streamline(stabilization: str, d: int, components: int, of_metric: int) -> Kernel:
    def products(*symbols: forms.Expr) -> list[forms.Expr]:
        b, (*metric, h, epsilon) = (
            [sum(symbols[i:components:d]) for i in range(d)],
            symbols[components:],
        )
        tau = forms.tau(stabilization, b, h, epsilon)
        if metric:
            is_stretched, square, *g = metric
            rates = [sum(g[d * i + j] * b[j] for j in range(d)) for i in range(d + 1)]
            other = forms.stretched_tau(rates, 9 * epsilon * epsilon * square)
            tau = ufl.conditional(ufl.gt(is_stretched, 0), other, tau)
        return [
            *(tau * part for part in b),
            *(tau * b[i] * b[j] for i, j in forms.tensor_entries(d)),
        ]

    return Kernel(products, components + of_metric + 2)
