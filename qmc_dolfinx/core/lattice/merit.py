"""The figure of merit of a lattice with N points and the vector z, one coordinate at a time.

The squared worst-case error, averaged over shifts, is

    e² = Σ_{u≠∅} γ_u (1/N) Σ_k Π_{j∈u} ω({k z_j / N}),

where u runs over the sets of coordinates, γ_u are their weights (weights.py), and the *kernel* ω is
the Bernoulli polynomial B₂ or −B₄. Here kernels are divided by ω(0), and sums by their value at k =
0, where they are largest. Each update is then a convex combination, which cannot overflow.
"""

from math import log

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.special import expit, logsumexp

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.lattice.weights import Weights, log_symmetric_sums

_KERNEL_AT_ZERO = {1: 1 / 6, 2: 1 / 30}
_NEGLIGIBLE = 60.0  # orders below exp(-60) of the largest cannot change a double


def kernel(x: Floats, smoothness: int) -> Floats:
    """Return ω(x)/ω(0), for B₂ if the smoothness is 1 and for −B₄ if it is 2."""
    parabola = x * (1 - x)
    return 1 - 6 * parabola if smoothness == 1 else 1 - 30 * parabola**2


class ProductSums:
    """Holds Σ_u γ_u Π_{j∈u} ω_j at `count` points, over the coordinates so far, for product
    weights.
    """

    def __init__(self, weights: Weights, count: int) -> None:
        self._log_terms = iter(weights.log_product + log(_KERNEL_AT_ZERO[weights.smoothness]))
        # The empty set is kept apart: its 1 would round away the share of tiny weights.
        self._empty = 1.0
        self._others = np.zeros(count)
        self._log_scale = 0.0

    def append(self, omega: Floats) -> None:
        """Add the next coordinate, given its kernel's values at the points."""
        log_term = next(self._log_terms)
        keep = expit(-log_term)
        new = expit(log_term) * omega
        self._others = self._others * (keep + new) + self._empty * new
        self._empty *= keep
        self._log_scale += np.logaddexp(0.0, log_term)

    def next_factor(self) -> tuple[float, Floats]:
        """Return what multiplies the next coordinate's kernel, up to scale: for u = ∅, and the
        rest.
        """
        return self._empty, self._others

    def total(self) -> tuple[Floats, float]:
        """Return the sum over u ≠ ∅ at each point, and the logarithm of its scale."""
        return self._others, self._log_scale


class OrderSums:
    """The same as `ProductSums` for POD weights, with one row for each order |u|."""

    def __init__(self, weights: Weights, log_order: Floats, count: int) -> None:
        log_terms = weights.log_product + log(_KERNEL_AT_ZERO[weights.smoothness])
        shares = log_order + log_symmetric_sums(log_terms)
        highest = int(np.flatnonzero(shares > shares[1:].max() - _NEGLIGIBLE).max())
        self._log_terms = iter(log_terms)
        self._log_order = log_order
        self._rows = np.zeros((min(highest + 1, weights.dimension) + 1, count))
        self._rows[0] = 1.0
        self._log_scales = np.zeros(1)

    def append(self, omega: Floats) -> None:
        old = np.append(self._log_scales, -np.inf)[: len(self._rows)]
        added = old[:-1] + next(self._log_terms)
        for order in range(len(old) - 1, 0, -1):
            gap = added[order - 1] - old[order]
            if gap > -_NEGLIGIBLE:
                self._rows[order] *= expit(-gap)
                daxpy(omega * self._rows[order - 1], self._rows[order], a=expit(gap))
        self._log_scales = np.append(0.0, np.logaddexp(old[1:], added))

    def next_factor(self) -> tuple[float, Floats]:
        orders = len(self._log_scales)
        logs = self._log_scales + self._log_order[1 : orders + 1]
        shares = np.exp(logs - logs.max())
        return float(shares[0]), shares[1:] @ self._rows[1:orders]

    def total(self) -> tuple[Floats, float]:
        orders = len(self._log_scales)
        logs = (self._log_scales + self._log_order[:orders])[1:]
        log_scale = float(logsumexp(logs))
        return np.exp(logs - log_scale) @ self._rows[1:orders], log_scale


def start_sums(weights: Weights, count: int) -> ProductSums | OrderSums:
    if weights.log_order is None:
        return ProductSums(weights, count)
    return OrderSums(weights, weights.log_order, count)


def log_merit(vector: Integers, points: int, weights: Weights) -> float:
    """Return log e² of a generating vector, or −inf where e² is lost in rounding."""
    k = np.arange(points // 2 + 1)  # ω is symmetric, so k and N − k count alike
    multiplicity = np.where((k == 0) | (2 * k == points), 1.0, 2.0)
    sums = start_sums(weights, len(k))
    for component in vector:
        sums.append(kernel(k * int(component) % points / points, weights.smoothness))
    values, log_scale = sums.total()
    total = float(multiplicity @ values)
    if total <= 1e-15 * np.abs(values).sum():
        return -np.inf
    return log(total / points) + log_scale
