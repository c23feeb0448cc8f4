"""Reduces M u′ + A u = Σ_k f_k h_k(t) to a small system, by shift-and-invert Arnoldi.

With S = A + σ M for a shift σ, and Z = S⁻¹ M, the equation is

    Z u′ + (I − σ Z) u = Σ_k S⁻¹ f_k h_k(t).

So u lies near the Krylov space of Z on the vectors S⁻¹ f_k, and a few dozen back-substitutions with
the factors of S span it, however fine the mesh (van den Eshof and Hochbruck, 2006). In an
orthonormal basis of that space, Z becomes a small matrix H. M may be singular, as it is in the rows
of Dirichlet values.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.transient import steps as in_time
from qmc_dolfinx.fem.transient.steps import Steps

# A new vector of which less than this share is left is rounding, and adds nothing to the space.
_DEPENDENT = 1e-11
# If a pass of Gram and Schmidt leaves less than this share, cancellation has spoilt it, and it is
# repeated (Daniel, Gragg, Kaufman and Stewart, 1976).
_CANCELLED = 0.6
# Most of a new vector lies along so many of the latest. Removing those first spares the repeat.
_LATEST = 4


class KrylovSpace:
    """A growing basis, which is orthonormal with the `weights` of the unknowns.

    `advance` applies Z to a vector, and `starts` are the S⁻¹ f_k. Each new vector is Z applied to
    the oldest one that has not been advanced yet, which is Ruhe's form of the block method.
    """

    def __init__(
        self,
        advance: Callable[[Floats], Floats],
        starts: Sequence[Floats],
        weights: Floats,
        shift: float,
    ) -> None:
        self._advance = advance
        self._weights = weights
        self._shift = shift
        self._vectors = np.empty((len(starts) + 48, len(weights)))
        self._count = 0
        self._starts = [self._added(start) for start in starts]
        self._columns: list[Floats] = []  # of H
        self.width = self._count  # the independent loads
        # H may have an eigenvalue just left of 0, which Z has not, and which explodes in a short
        # step. A guarded space mirrors such eigenvalues. That is dear, so it waits for an
        # explosion.
        self.is_guarded = False

    @property
    def size(self) -> int:
        """The number of vectors that have been advanced, which the small system may use."""
        return len(self._columns)

    @property
    def is_complete(self) -> bool:
        """Whether Z maps the space into itself, so that the small system is exact."""
        return self.size == self._count

    @property
    def basis(self) -> Floats:
        """The vectors of the small system, (size, unknowns)."""
        return self._vectors[: self.size]

    def grow(self, size: int) -> None:
        while self.size < min(size, self._count):
            self._columns.append(self._added(self._advance(self._vectors[self.size])))

    def solve(self, size: int, steps: Steps, inputs: Floats) -> Floats:
        """Return u's coordinates (steps, NODES, size) in the first vectors, for the inputs h_k."""
        matrix = _as_matrix(self._columns[:size], size)
        loads = _as_matrix(self._starts, size).T
        if self.is_guarded:
            matrix, rotation = linalg.schur(matrix, check_finite=False)
            np.fill_diagonal(matrix, np.abs(np.diag(matrix)))
        elif (
            self.width > 1
        ):  # `integrate` needs a Hessenberg matrix, which one load gives by itself
            matrix, rotation = linalg.hessenberg(matrix, calc_q=True, check_finite=False)
        else:
            return in_time.integrate(matrix, self._shift, steps, _times(inputs, loads))
        rotated = in_time.integrate(matrix, self._shift, steps, _times(inputs, loads @ rotation))
        return _times(rotated, rotation.T)

    def _added(self, vector: Floats) -> Floats:
        """Add what is new in a vector to the basis, and return the vector's coordinates."""
        basis = self._vectors[: self._count]
        weighted = self._weights * vector
        length = left = np.sqrt(weighted @ vector)
        coordinates = np.zeros(self._count + 1)
        # One pass is over the latest vectors, and then up to two are over all.
        for first in (max(self._count - _LATEST, 0), 0, 0):
            before = left
            overlaps = basis[first:] @ weighted
            vector = vector - overlaps @ basis[first:]
            coordinates[first:-1] += overlaps
            weighted = self._weights * vector
            left = np.sqrt(weighted @ vector)
            if first == 0 and left > _CANCELLED * before:
                break
        if not left > _DEPENDENT * length:
            return coordinates[:-1]
        if self._count == len(self._vectors):
            self._vectors = np.concatenate([self._vectors, np.empty_like(self._vectors)])
        np.divide(vector, left, out=self._vectors[self._count])
        self._count += 1
        coordinates[-1] = left
        return coordinates


def _as_matrix(columns: Sequence[Floats], rows: int) -> Floats:
    """Return columns of different lengths as a matrix, cut or padded to so many rows."""
    matrix = np.zeros((rows, len(columns)))
    for j, column in enumerate(columns):
        matrix[: len(column), j] = column[:rows]
    return matrix


def _times(function: Floats, matrix: Floats) -> Floats:
    """Return a function of time times a matrix, as one large product."""
    flat = function.reshape(-1, function.shape[2]) @ matrix
    return flat.reshape(*function.shape[:2], matrix.shape[1])
