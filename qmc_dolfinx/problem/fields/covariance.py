"""The Karhunen-Loève expansion of a covariance, by Nyström's method.

The kernel is replaced by its interpolant C(x, Z) C(Z, Z)⁻¹ C(Z, x') on m landmarks Z, whose
eigenproblem is m × m. Time is linear in the mesh's size, and no N × N matrix is formed.

Its random draws, constants and precision fix each sample's field, so stored results rely on them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import basix
import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.fields.condensed_rule import condensed
from qmc_dolfinx.problem.fields.correlation import Correlation
from qmc_dolfinx.problem.fields.expansion import Expansion
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace

MAX_TERMS = 1_000
_PROBES = 8  # functions that fix the basis of a multiple eigenvalue; a cube has up to six alike
_BLOCK = 512  # points at a time, whose kernel values stay in the cache
_TEST_POINTS = 512  # they show a missed share within a few hundredths of itself


@dataclass(frozen=True)
class CovarianceModes(Expansion):
    """The modes ψ_j = √(λ_j / Var y_j) e_j of the eigenpairs (λ_j, e_j) of a covariance.

    Then Σ y_j ψ_j has that covariance. Each mode is a combination of the kernels at the landmarks.
    """

    correlation: Correlation
    landmarks: Floats
    combinations: Floats  # (modes, landmarks)
    shares: Floats  # λ_j / (σ² |D|)
    scale: float  # σ² / Var y_j
    test_points: Floats  # random ones in the domain, which the expansion has not seen
    available: int

    def modes(self, lagrange: LagrangeSpace, count: int) -> Floats:
        modes = np.zeros((count, len(lagrange.nodes)))  # zero beyond the kernel's numerical rank
        combinations = self.combinations[:count]
        for block in _blocks(len(lagrange.nodes) if count else 0):
            values = self.correlation(self.landmarks, lagrange.nodes[block])
            modes[: len(combinations), block] = combinations @ values
        return modes

    def variance_captured(self, count: int) -> float:
        """Return the share of the variance in the first modes.

        The eigenvalues tell it best, unless the covariance is too short for the quadrature. Then
        the modes fit only the rule's own points, which the test points show.
        """
        missed = self._missed_at_test_points[min(count, len(self.combinations))]
        surely_missed = missed.mean() - 3 * missed.std() / np.sqrt(len(missed))
        return min(float(self.shares[:count].sum()), 1 - max(float(surely_missed), 0.0))

    def mean_square_beyond(self, count: int) -> float:
        left = 1 - self.variance_captured(count)
        return self.scale * left if left > 1e-9 else 0.0  # below that, it is rounding

    @cached_property
    def _missed_at_test_points(self) -> Floats:
        """The share of the variance that the first 0, 1, … modes lack, (modes + 1, points)."""
        values = self.combinations @ self.correlation(self.landmarks, self.test_points)
        return 1 - np.cumsum(np.pad(values**2 / self.scale, ((1, 0), (0, 0))), axis=0)


def expand_covariance(
    domain: Domain, correlation: Correlation, scale: float, terms: int
) -> CovarianceModes:
    """Return at least so many modes of the covariance `scale` · `correlation` on the domain."""
    # Four landmarks for each term make the last mode accurate. The bounds limit error and time.
    wanted = min(max(4 * terms, 800), 3000)
    points, weights = _quadrature(domain, 8 * wanted)
    source = np.random.default_rng(0)
    pool = points[source.permutation(len(points))[: 5 * wanted]]
    landmarks, factor = _pivoted_cholesky(correlation, pool, wanted)

    if correlation.is_gaussian and correlation.axes is None:
        points, weights = condensed(
            points, weights, domain.upper - domain.lower, correlation.length
        )
    waves = source.uniform(0.5, 4.0, (domain.dimension, _PROBES)) / domain.length

    def probe_functions(x: Floats) -> Floats:
        """Return smooth functions that have none of the domain's symmetries."""
        return np.exp((x - domain.lower) @ waves)

    gram, probes = _integrated(correlation, landmarks, factor, points, weights, probe_functions)
    eigenvalues, vectors = linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues[::-1], 0.0)
    vectors = vectors[:, ::-1]
    vectors = _canonical(eigenvalues, vectors, probes)
    combinations = linalg.solve_triangular(factor, vectors, lower=True, trans="T").T
    return CovarianceModes(
        correlation,
        landmarks,
        np.sqrt(scale) * combinations,
        eigenvalues / weights.sum(),
        scale,
        _random_points(domain),
        available=max(terms, len(landmarks)),
    )


def _integrated(
    correlation: Correlation,
    landmarks: Floats,
    factor: Floats,
    points: Floats,
    weights: Floats,
    probe_functions: Callable[[Floats], Floats],
) -> tuple[Floats, Floats]:
    """Return ∫ g gᵀ, as its lower triangle, and ∫ g pᵀ for the probe functions p.

    Here g(x) = L⁻¹ C(Z, x), where the `factor` L is Cholesky's of C(Z, Z). The interpolated kernel
    is g(x)·g(x'), so its eigenvalues are those of the first matrix.
    """
    gram = np.zeros((len(landmarks), len(landmarks)), order="F")
    probes = np.zeros((len(landmarks), _PROBES))
    inverse = lapack.dtrtri(factor, lower=True)[0]
    for sign in (1.0, -1.0):  # a condensed rule has negative weights too
        own = sign * weights > 0
        x = points[own]
        roots = np.sqrt(sign * weights[own])[:, None]
        for block in _blocks(len(x)):
            values = correlation(x[block], landmarks)
            values *= roots[block]
            whitened = blas.dtrmm(1.0, inverse, values.T, lower=True, overwrite_b=True)
            blas.dsyrk(sign, whitened, 1.0, gram, lower=True, overwrite_c=True)
            probes += whitened @ (sign * roots[block] * probe_functions(x[block]))
    return gram, probes


def _random_points(domain: Domain) -> Floats:
    source = np.random.default_rng(1)
    cells = source.choice(len(domain.cells), _TEST_POINTS, p=domain.volumes / domain.volumes.sum())
    shares = source.dirichlet(np.ones(domain.dimension + 1), _TEST_POINTS)
    return np.einsum("nv,nvd->nd", shares, domain.vertices[domain.cells[cells]])


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))


def _quadrature(domain: Domain, least: int) -> tuple[Floats, Floats]:
    """Return a rule on the whole domain, with at least so many points however coarse the mesh."""
    per_axis = ceil((least / len(domain.cells)) ** (1 / domain.dimension))
    reference, weights = basix.make_quadrature(
        domain.mesh.basix_cell(), 2 * per_axis - 1, rule=basix.QuadratureType.gauss_jacobi
    )
    points = domain.vertices[domain.cells[:, :1]] + reference @ domain.edges()
    scaled = np.outer(domain.volumes, weights / weights.sum())
    return points.reshape(-1, domain.dimension), scaled.ravel()


def _pivoted_cholesky(correlation: Correlation, pool: Floats, most: int) -> tuple[Floats, Floats]:
    """Choose landmarks from the pool, each where the earlier ones explain the least variance.

    Return them with the Cholesky factor of their correlation matrix.
    """
    columns = np.zeros((most, len(pool)))
    unexplained = np.ones(len(pool))
    # Keeps rounding, which differs between CPUs, from choosing among symmetric points
    preference = np.linspace(1.01, 1.0, len(pool))
    pivots: list[int] = []
    while len(pivots) < most and unexplained.max() > 1e-12:
        pivot = int(np.argmax(unexplained * preference))
        done = len(pivots)
        column = correlation(pool[[pivot]], pool)[0] - columns[:done, pivot] @ columns[:done]
        columns[done] = column / np.sqrt(unexplained[pivot])
        unexplained -= columns[done] ** 2
        pivots.append(pivot)
    return pool[pivots], np.tril(columns[: len(pivots), pivots].T)


def _canonical(eigenvalues: Floats, vectors: Floats, probes: Floats) -> Floats:
    """Return the eigenvectors with their signs fixed, and the basis of each multiple eigenvalue.

    Rounding would choose both otherwise. Uniform y_j are not invariant under rotation, so that
    choice is part of the model.
    """
    gaps = np.flatnonzero(eigenvalues[1:] < eigenvalues[:-1] * (1 - 1e-5)) + 1
    rotated = []
    for cluster in np.split(vectors, gaps, axis=1):
        rotation, overlaps = linalg.qr(cluster.T @ probes)
        rotation[:, np.flatnonzero(np.diag(overlaps) < 0)] *= -1
        rotated.append(cluster @ rotation)
    return np.hstack(rotated)
