"""The weights γ_u = Γ_|u| Π_{j∈u} γ_j, which tell the CBC search how much each set u matters.

There are two sources. Our own are product weights, from the importance of each coordinate. The
paper's are product and order dependent (POD), and come with its error bound. Everything is held as
a logarithm, since at small ε the paper's weights overflow a double.
"""

from dataclasses import dataclass
from math import log, pi

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp, zeta

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.lattice.sizes import is_prime

# The paper's δ, by which its proven rate stays below 1.
DELTA = 0.1


@dataclass(frozen=True)
class Weights:
    """Product weights, or product and order dependent (POD) weights if `log_order` is given."""

    log_product: Floats  # log γ_j for j = 1 … s
    log_order: Floats | None = None  # log Γ_l for l = 0 … s
    smoothness: int = 1  # of the kernel: 1 for B₂, 2 for −B₄

    @property
    def dimension(self) -> int:
        return len(self.log_product)


def _log(values: ArrayLike) -> Floats:
    return np.log(np.maximum(values, 1e-300))


def product_weights(importance: Floats, smoothness: int) -> Weights:
    """Return γ_j = 2.5 (a_j / max a)² for coordinates that move the integrand by about a_j.

    The factor is tuned, and benchmarks/accuracy.py shows a change.
    """
    relative = _log(importance) - _log(importance).max()
    return Weights(log(2.5) + 2 * relative, smoothness=smoothness)


def for_jumps(weights: Weights) -> Weights:
    """Return flatter weights for an indicator, to whose slow Fourier series minor inputs matter."""
    if weights.log_order is not None:
        return weights
    return Weights((weights.log_product + log(2.5)) / 2)


def rho(lam: float) -> float:
    """ρ(λ) = 2 ζ(2λ) / (2π²)^λ.

    >>> round(1 / rho(1.0), 12)
    6.0
    """
    return float(2 * zeta(2 * lam) / (2 * pi**2) ** lam)


def summability(bounds: Floats) -> float:
    """Return the p with g_j ≈ j^(−1/p), from a regression of log g_j on log j over the tail.

    The tail is j > 50, or the last three quarters of a sequence shorter than 200.
    """
    j = np.arange(1, len(bounds) + 1)
    tail = (j > min(50, len(bounds) // 4)) & (bounds > 0)
    if tail.sum() < 2:
        return 0.0  # a finite sequence is summable to any power
    slope = np.polyfit(np.log(j[tail]), np.log(bounds[tail]), 1)[0]
    return 1.0 if slope >= -1 else float(-1 / slope)


def choose_lambda(p: float) -> float:
    """Return the paper's λ_p. The proven rate is N^(−1/(2λ))."""
    return 1 / (2 - 2 * DELTA) if p <= 2 / 3 else p / (2 - p)


def log_symmetric_sums(log_terms: Floats) -> Floats:
    """Return log e_l for l = 0 … s, the elementary symmetric polynomials of the terms."""
    sums = np.full(len(log_terms) + 1, -np.inf)
    sums[0] = 0.0
    for term in log_terms:
        sums[1:] = np.logaddexp(sums[1:], sums[:-1] + term)
    return sums


@dataclass(frozen=True)
class PaperTheory:
    """The paper's weights and error bound, for modes with bounds g_j on a domain D."""

    bounds: Floats
    epsilon: float
    diameter: float

    @property
    def p(self) -> float:
        return summability(self.bounds)

    @property
    def lam(self) -> float:
        return choose_lambda(self.p)

    def weights(self) -> Weights:
        """γ_u = (|u|! (2 C_p C_B/ε)^(|u|+1) Π g_j/√ρ)^(2/(1+λ))."""
        power = 2 / (1 + self.lam)
        return Weights(
            power * (_log(self.bounds) - log(rho(self.lam)) / 2), power * self._log_growth()
        )

    def log_error_bound(self, points: int) -> float:
        """The log of C_γ(λ)/φ(N)^(1/(2λ)), which times ‖f‖ ‖G‖ bounds the error of one shift.

        With these weights both sums in C_γ are K = Σ_u γ_u^λ ρ^|u|.
        """
        lam = self.lam
        weights = self.weights()
        sums = log_symmetric_sums(lam * weights.log_product + log(rho(lam)))
        log_k = float(logsumexp(2 * lam / (1 + lam) * self._log_growth() + sums))
        totient = points - 1 if is_prime(points) else points // 2
        return (log_k - log(totient)) / (2 * lam) + log_k / 2

    def _log_growth(self) -> Floats:
        """log(l! (2 C_p C_B/ε)^(l+1)), with C_p = diam(D)/π and C_B = 2 exp(Σ g_j)."""
        order = np.arange(len(self.bounds) + 1)
        log_factor = log(4 * self.diameter / pi) + self.bounds.sum() - log(self.epsilon)
        return gammaln(order + 1) + (order + 1) * log_factor
