"""A stationary Gaussian field with all of its variance, on a grid that covers the domain.

The grid is part of a larger periodic one, whose covariance matrix is circulant. So one FFT of
independent noise gives a sample (Dietrich and Newsam, 1997). The grid does not depend on the mesh
that a sample is solved on, so all levels of a multilevel run see the same field.
"""

from functools import reduce
from itertools import product
from math import prod

import numpy as np
from scipy import fft, sparse

from qmc_dolfinx.fields.correlation import Correlation
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError

# The grid has at least so many cells to a correlation length, by dimension, and is at least as fine
# as the user's mesh. It has fewer if the periodic grid would pass _USUAL_POINTS, whose FFT takes as
# long as a modest solve. Beyond _MOST_POINTS, one sample's arrays would take gigabytes.
_CELLS_IN_A_LENGTH = {2: 16, 3: 4}
_USUAL_POINTS = 1 << 21
_MOST_POINTS = 1 << 25
# The periodic grid is padded until the covariance is right to this share of the variance. If it
# grows too large first, the run reports the `error` that is left.
_ACCURACY = 2e-3


class CirculantGrid:
    """The grid, with `shape` points from the domain's lower corner to its upper one.

    `nugget` is the share of the variance that is independent from cell to cell. The field has the
    variance 1, and `error` bounds how far its covariance is from the one asked for.
    """

    def __init__(self, domain: Domain, correlation: Correlation, nugget: float) -> None:
        self._lower = domain.lower
        self._correlation = correlation
        self._nugget = nugget
        sides = domain.upper - domain.lower
        lengths = np.zeros(domain.dimension) + correlation.length
        axes = np.eye(domain.dimension) if correlation.axes is None else correlation.axes
        # Along each of the grid's axes: how soon the field changes, and how far it is correlated
        shortest = 1 / np.linalg.norm(axes / lengths, axis=1)
        reach = _reach_of(correlation) * np.linalg.norm(axes * lengths, axis=1)
        padding = np.minimum(reach / sides, 1.0)
        counts = _cells_along_axes(domain, sides / shortest, prod(1 + padding))
        self.shape = tuple((counts + 1).tolist())
        self._spacing = sides / counts
        periods = np.ceil(counts * (1 + padding)).astype(int)
        if prod(periods.tolist()) > _MOST_POINTS:
            raise InputError(
                'this mesh is too fine for the grid of terms = "all": give a number of terms',
                "terms",
            )
        while True:
            self._periods = tuple(fft.next_fast_len(int(n), real=True) for n in periods + 1)
            spectrum = self._spectrum()
            self.error = 2 * float(np.maximum(-spectrum, 0).sum() / np.abs(spectrum).sum())
            periods = np.where(periods * self._spacing < 2 * reach, 3 * periods // 2, periods)
            has_grown = (periods >= self._periods).any()
            is_last = prod(periods.tolist()) > 4 * _USUAL_POINTS or not has_grown
            if self.error <= _ACCURACY or is_last:
                break
        self._eigenvalues = np.maximum(spectrum, 0.0)
        self._eigenvalues /= fft.irfftn(self._eigenvalues, self._periods).flat[0]
        self._eigenvalues *= 1 - nugget
        self._covariances = fft.irfftn(self._eigenvalues, self._periods)
        # A real FFT holds each mode but those of the last axis's first and last plane only once.
        halves = np.full(spectrum.shape[-1], 0.5)
        halves[[0, -1] if self._periods[-1] % 2 == 0 else [0]] = 1.0
        self._amplitudes = np.sqrt(self._eigenvalues * halves).astype(np.float32)

    @property
    def points(self) -> int:
        """The size of the periodic grid, which decides a sample's cost."""
        return prod(self._periods)

    def sample(self, seed: int) -> tuple[Floats, Floats]:
        """Return a sample at the grid's points, and independent noise for its cells, both flat."""
        source = np.random.default_rng(seed)
        noise = source.standard_normal((*self._amplitudes.shape, 2), np.float32)  # half the time
        modes = noise.view(np.complex64)[..., 0] * self._amplitudes
        values = self._own(fft.irfftn(modes, self._periods, norm="ortho")).astype(float)
        return values, source.standard_normal(len(values), np.float32).astype(float)

    def covariance_with(self, weights: Floats) -> Floats:
        """Return the covariance of the field at each point with a weighted sum of its points."""
        modes = fft.rfftn(weights.reshape(self.shape), self._periods)
        return self._own(fft.irfftn(modes * self._eigenvalues, self._periods))

    def interpolation(self, places: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the matrices from the two parts of a sample to the field at some places, (n, d).

        The first is multilinear, which loses some variance between the points. A rough field gets
        that back from the cells' noise, as it does its nugget. A smooth one is just scaled up.
        """
        position = (places - self._lower) / self._spacing
        first = np.clip((position + 1e-9).astype(int), 0, np.array(self.shape) - 2)
        shares = np.clip(position - first, 0.0, 1.0)
        corners = np.array(list(product((0, 1), repeat=len(self.shape))))
        sides = [np.column_stack([1 - share, share]) for share in shares.T]
        weights = reduce(np.multiply, (s[:, own] for s, own in zip(sides, corners.T, strict=True)))
        between = self._covariances[tuple(np.moveaxis(corners[:, None] - corners, -1, 0))]
        variances = ((weights @ between) * weights).sum(axis=1)
        if not self._correlation.is_rough:
            weights *= np.sqrt((1 - self._nugget) / variances)[:, None]
            variances[:] = 1 - self._nugget
        missing = np.sqrt(np.where(variances < 1 - 1e-9, 1 - variances, 0.0))
        offsets = np.ravel_multi_index(corners.T, self.shape)
        columns = np.ravel_multi_index(first.T, self.shape)[:, None] + offsets
        starts = np.arange(len(places) + 1) * len(corners)
        shape = len(places), prod(self.shape)
        matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)
        matrix.eliminate_zeros()
        nearest = np.ravel_multi_index((first + (shares > 1 - 1e-9)).T, self.shape)
        return matrix, sparse.csr_array((missing, nearest, np.arange(len(places) + 1)), shape)

    def _own(self, periodic: Floats) -> Floats:
        return periodic[tuple(map(slice, self.shape))].ravel()

    def _spectrum(self) -> Floats:
        """Return the eigenvalues of the periodic grid's covariance matrix."""
        lags = [
            fft.fftfreq(n, 1 / (n * h)) for n, h in zip(self._periods, self._spacing, strict=True)
        ]
        offsets = np.stack(np.meshgrid(*lags, indexing="ij"), axis=-1).reshape(-1, len(lags))
        row = self._correlation(np.zeros((1, len(lags))), offsets)[0]
        return np.asarray(fft.rfftn(row.reshape(self._periods)).real)


def _reach_of(correlation: Correlation) -> float:
    """Return after how many correlation lengths the correlation is below the accuracy."""
    distances = np.geomspace(0.5, 1e3, 200)
    plain = Correlation(np.array(1.0), correlation.nu, None, correlation.is_spherical)
    return float(
        distances[(plain(np.zeros((1, 1)), distances[:, None])[0] < _ACCURACY / 2).argmax()]
    )


def _cells_along_axes(domain: Domain, lengths_in_side: Floats, padding: float) -> np.ndarray:
    """Return the grid's cells along each axis: a whole multiple of the mesh's, to align them."""
    sides = domain.upper - domain.lower
    some = domain.vertices[domain.cells[:: 1 + len(domain.cells) // 10_000]]
    own = np.maximum(np.rint(sides / np.median(np.ptp(some, axis=1), axis=0)), 1)
    # A graded mesh's typical cell may be tiny, but the grid is even.
    own = np.ceil(own / max(prod(own) / (2 * len(domain.cells)), 1) ** (1 / len(own)))
    wanted = _CELLS_IN_A_LENGTH[len(own)] * np.maximum(lengths_in_side, 1)
    wanted /= max(prod(np.maximum(wanted, own)) * padding / _USUAL_POINTS, 1) ** (1 / len(own))
    return np.asarray(own * np.maximum(np.rint(wanted / own), 1), dtype=int)
