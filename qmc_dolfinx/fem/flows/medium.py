"""The medium: the velocity b and the diffusion tensor K, at the same points of some cells.

Arrays are (points, cells, samples), and an axis along which nothing varies may have length 1. So
the same code serves one sample on the whole mesh, and hundreds on the few cells that a reduced
model looks at.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import ufl

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.physics import supg
from qmc_dolfinx.physics.stages import Diffusion, Stated, quadratic_form, tensor_entries
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace
from qmc_dolfinx.space.coefficients.sampled import Sampled
from qmc_dolfinx.space.compiled.kernels import Kernel
from qmc_dolfinx.space.expressions.formula import Values

# Up to this ratio of a cell's diameter to its height, one size describes it well enough for τ. The
# excess over 8 keeps rounding from splitting cells that have exactly that ratio.
MOST_STRETCH = 8 * (1 + 1e-9)


def stretched_cells(domain: Domain, stabilization: str) -> np.ndarray:
    """Say for each cell whether it takes τ from its metric tensor, and not from its size."""
    if stabilization != "supg" or domain.is_regular:
        return np.zeros(len(domain.cells), dtype=bool)
    return domain.stretch > MOST_STRETCH


@dataclass(frozen=True)
class CellGeometry:
    """The geometry of some cells, as gradients and SUPG's τ need it."""

    inverse: Floats  # (d, d, cells): from reference gradients to physical ones
    sizes: Floats  # (cells,): each cell's size over the degree
    # None unless some cell is stretched. Then its rows are: whether each cell is; G:G; and the
    # components of the g_i = √2 k ∇λ_i, for degree k and the barycentric coordinates λ_i. The
    # metric tensor is G = Σ g_i ⊗ g_i.
    metric: Floats | None

    @classmethod
    def of(cls, lagrange: LagrangeSpace, stabilization: str, cells: Integers) -> "CellGeometry":
        domain = lagrange.domain
        metric = None
        if (is_stretched := stretched_cells(domain, stabilization)[cells]).any():
            g = np.sqrt(2) * lagrange.degree * domain.gradients(cells)
            square = ((g.mT @ g) ** 2).sum(axis=(1, 2))
            metric = np.vstack([is_stretched, square, g.reshape(len(g), -1).T])
        inverse = np.ascontiguousarray(np.linalg.inv(domain.edges(cells)).transpose(1, 2, 0))
        return cls(inverse, domain.cell_sizes[cells] / lagrange.degree, metric)

    def take(self, cells: Integers) -> "CellGeometry":
        metric = None if self.metric is None else self.metric.take(cells, axis=-1)
        return CellGeometry(self.inverse.take(cells, axis=-1), self.sizes[cells], metric)

    def gradient(self, slopes: Floats, local: Floats) -> Floats:
        """Return the gradient (d, points, cells, samples) of a function in each cell.

        `local` are its weights (n, cells, samples) on n basis functions, and `slopes` are their
        reference derivatives (d, points, n).
        """
        d = len(slopes)
        return _gradient(d)(
            *self.inverse.reshape(d * d, 1, -1, 1), *np.tensordot(slopes, local, axes=1)
        )

    def streamline(
        self, b: Sequence[Floats], stabilization: str, diffusivity: Floats, out: Floats
    ) -> None:
        """Write τ b and then τ b⊗b into `out`, (components, points, cells, samples).

        `b` may hold all components of one velocity and then all of another, which are added.
        """
        metric = () if self.metric is None else self.metric[:, None, :, None]
        kernel = _streamline(stabilization, len(self.inverse), len(b), len(metric))
        kernel(*b, *metric, self.sizes[None, :, None], diffusivity, out=out)


@dataclass(frozen=True)
class CellVelocity(ABC):
    """The map from a flow's unknowns to its own part of the velocity, at points of some cells."""

    dofs: Integers  # the indices of the unknowns that each cell needs, (..., cells)

    @abstractmethod
    def at(self, unknowns: Floats, geometry: CellGeometry) -> list[Floats]:
        """Return each component as (points, cells, samples), from unknowns (size, samples)."""


class SampledDiffusion(NamedTuple):
    """One part of K, with its components at the medium's points."""

    law: Diffusion
    components: list[Sampled]

    def at(self, parameters: Values) -> list[Floats]:
        return [component.at(parameters) for component in self.components]

    def take(self, cells: Integers) -> "SampledDiffusion":
        return SampledDiffusion(self.law, [part.take(cells) for part in self.components])


@dataclass(frozen=True)
class Medium:
    """The coefficients from which b and K follow, given the flow's unknowns and the parameters."""

    geometry: CellGeometry
    random: CellVelocity | None
    porosity: Sampled | None
    # The components of the velocity that the user gives, if any.
    background: list[Sampled]
    diffusion: list[SampledDiffusion]
    is_weighted: bool  # whether the equation is multiplied by the porosity

    def weight(self, parameters: Values) -> Floats | None:
        """Return the porosity by which the equation is multiplied, or None if it is uniform."""
        return self.porosity.at(parameters) if self.porosity and self.is_weighted else None

    def random_velocity(self, flow: Floats | None, parameters: Values) -> list[Floats]:
        """Return the components of the flow's own part of b, without the given velocity."""
        if self.random is None or flow is None:
            return [np.zeros((1, len(self.geometry.sizes), 1))] * len(self.geometry.inverse)
        b = self.random.at(flow, self.geometry)
        return [part / self.porosity.at(parameters) for part in b] if self.porosity else b

    def velocity(self, flow: Floats | None, parameters: Values) -> list[Floats]:
        """Return the components of the whole velocity b."""
        b = self.random_velocity(flow, parameters)
        if not self.background:
            return b
        return [part + given.at(parameters) for part, given in zip(b, self.background, strict=True)]

    @property
    def is_isotropic(self) -> bool:
        return all(part.law.is_isotropic for part in self.diffusion)

    def dispersion(self, b: list[Floats], parameters: Values) -> list[Floats]:
        """Return the distinct entries of the parts of K that follow the flow, if there are any."""
        parts = [part for part in self.diffusion if not isinstance(part.law, Stated)]
        return _sum_of([part.law.entries(part.at(parameters), b) for part in parts], len(b))

    def tensor(self, b: list[Floats], parameters: Values, dispersion: list[Floats]) -> list[Floats]:
        """Return the distinct entries of K given its `dispersion`, or one if K is isotropic."""
        parts = [part for part in self.diffusion if isinstance(part.law, Stated)]
        stated = [part.law.entries(part.at(parameters), b) for part in parts]
        return _sum_of([dispersion, *stated] if dispersion else stated, len(b))

    def diffusivity_along_flow(self, b: list[Floats], parameters: Values) -> Floats:
        return reduce(add, (part.law.along_flow(part.at(parameters), b) for part in self.diffusion))

    def least_diffusivity(self, b: list[Floats], parameters: Values) -> Floats:
        """Return the least n·Kn among the directions across the flow, or a bound below that."""
        return reduce(add, (part.law.least(part.at(parameters), b) for part in self.diffusion))

    def diffusivity_along(self, direction: Floats, b: list[Floats], parameters: Values) -> Floats:
        """Return n·Kn for unit vectors n, (d, cells)."""
        entries = self.tensor(b, parameters, self.dispersion(b, parameters))
        return quadratic_form(entries, list(direction[..., None]))

    def take(self, cells: Integers) -> "Medium":
        """Return the medium in some of its cells."""
        return Medium(
            self.geometry.take(cells),
            self.random and replace(self.random, dofs=self.random.dofs[..., cells]),
            self.porosity and self.porosity.take(cells),
            [part.take(cells) for part in self.background],
            [part.take(cells) for part in self.diffusion],
            self.is_weighted,
        )


def _sum_of(tensors: list[list[Floats]], dimension: int) -> list[Floats]:
    """Return the distinct entries of a sum of tensors. One entry is a multiple of the identity."""
    scalars = [entries[0] for entries in tensors if len(entries) == 1]
    full = [entries for entries in tensors if len(entries) > 1]
    if not full:
        return [reduce(add, scalars)] if scalars else []
    pairs = zip(tensor_entries(dimension), zip(*full, strict=True), strict=True)
    return [reduce(add, [*own, *scalars] if i == j else own) for (i, j), own in pairs]


@cache
def _gradient(d: int) -> Kernel:
    """Return the kernel that multiplies a reference gradient by the inverse Jacobian."""
    return Kernel(
        lambda *a: [sum(a[d * i + j] * a[d * d + j] for j in range(d)) for i in range(d)], d * d + d
    )


@cache
def _streamline(stabilization: str, d: int, components: int, of_metric: int) -> Kernel:
    """Return the kernel for τ b and τ b⊗b, with so many rows of velocity and of the metric."""

    def products(*symbols: Any) -> list[Any]:
        b = [sum(symbols[i:components:d]) for i in range(d)]
        *metric, h, epsilon = symbols[components:]
        tau = supg.tau(stabilization, b, h, epsilon)
        if metric:
            is_stretched, square, *g = metric
            rates = [sum(g[d * i + j] * b[j] for j in range(d)) for i in range(d + 1)]
            other = supg.stretched_tau(rates, 9 * epsilon * epsilon * square)
            tau = ufl.conditional(ufl.gt(is_stretched, 0), other, tau)
        return [
            *(tau * part for part in b),
            *(tau * b[i] * b[j] for i, j in tensor_entries(d)),
        ]

    return Kernel(products, components + of_metric + 2)


def centre_of(dimension: int) -> Floats:
    """Return the centre of the reference cell, as an array (1, d) of points."""
    return np.full((1, dimension), 1 / (dimension + 1))
