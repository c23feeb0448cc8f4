"""A stationary Gaussian field with all of its variance, on a grid that covers the domain.

The grid is part of a larger periodic one, whose covariance matrix is circulant. So one FFT of
independent noise gives a sample (Dietrich and Newsam, 1997). The grid does not depend on the mesh
that a sample is solved on, so all levels of a multilevel run see the same field.

Its random draws, constants and precision fix each sample's field, so stored results rely on them.
"""

from functools import reduce
from itertools import product
from math import prod

import numpy as np
from scipy import fft, sparse
from scipy.sparse import csgraph

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.fields.correlation import Correlation

# The grid has at least so many cells to a correlation length, by dimension, and is at least as fine
# as the user's mesh. It has fewer if the periodic grid would pass _USUAL_POINTS, whose FFT takes as
# long as a modest solve. Beyond _MOST_POINTS, one sample's arrays would take gigabytes.
_CELLS_IN_A_LENGTH = {2: 16, 3: 4}
_USUAL_POINTS = 1 << 21
_MOST_POINTS = 1 << 25
# The periodic grid is padded until the covariance is right to this share of the variance. If it
# grows too large first, the run reports the `error` that is left.
_ACCURACY = 2e-3
# A point is kriged from so many of the grid's points along each axis, which screen off the others.
_KRIGED_FROM = 4
# It is added to variances, since points along a stratum are all but equal.
_JITTER = 1e-10


class CirculantGrid:
    """The grid, with `shape` points from the domain's lower corner to its upper one.

    `nugget` is the share of the variance that is independent from cell to cell. The field has the
    variance 1, and `error` bounds how far its covariance is from the one asked for. A `fineness`
    above 1 asks for so many times more cells in a correlation length.
    """

    def __init__(
        self, domain: Domain, correlation: Correlation, nugget: float, fineness: int = 1
    ) -> None:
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
        counts = _cells_along_axes(domain, fineness * sides / shortest, prod(1 + padding))
        # The share of roughness that lies across each direction, which decides how it conducts
        self._steepness = (axes / lengths) @ axes.T / (1 / lengths).sum()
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

    @property
    def misjudged(self) -> float:
        """How far the noise in the cells may misjudge the logarithm of the ground's conductivity.

        Roughness of the variance v lowers that by v times its steepness along the flow, to second
        order. The noise has the right variance, but the steepness of the cells' own shape.
        """
        if not self._correlation.is_rough:
            return 0.0
        # The variance that interpolation loses is about its mean at these shares of a cell.
        shares = np.array(list(product((0.21, 0.79), repeat=len(self.shape))))
        noisy = self.interpolation(self._lower + shares * self._spacing)[1]
        lost = max(float(np.mean(noisy.data**2)) - self._nugget, 0.0)
        of_cells = np.diag(1 / self._spacing) / (1 / self._spacing).sum()
        return lost * float(np.linalg.norm(self._steepness - of_cells, 2))

    def sample(self, seed: int, points: int = 0) -> tuple[Floats, Floats]:
        """Return a flat sample at the grid's points, and noise for its cells and more `points`."""
        source = np.random.default_rng(seed)
        noise = source.standard_normal((*self._amplitudes.shape, 2), np.float32)  # half the time
        modes = noise.view(np.complex64)[..., 0] * self._amplitudes
        values = self._own(fft.irfftn(modes, self._periods, norm="ortho")).astype(float)
        return values, source.standard_normal(len(values) + points, np.float32).astype(float)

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

    def at_points(self, points: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the same matrices for a few distinct points, each with a noise of its own.

        So the points have their true covariance however close they lie. A rough field is kriged
        from the nearest of the grid's points, and what that leaves is drawn with its covariance.
        """
        count = len(points)
        if not (count and self._correlation.is_rough):
            own_noise = np.sqrt(self._nugget) * sparse.eye_array(count, format="csr")
            return self.interpolation(points)[0], own_noise
        position = (points - self._lower) / self._spacing
        weights = sparse.lil_array((count, prod(self.shape)))
        for row, point in enumerate(points):
            first = position[row].astype(int) - _KRIGED_FROM // 2 + 1
            ranges = [
                range(max(start, 0), min(start + _KRIGED_FROM, size))
                for start, size in zip(first, self.shape, strict=True)
            ]
            columns = np.ravel_multi_index(np.transpose(list(product(*ranges))), self.shape)
            nodes = self._places(columns)
            among = self._correlation(nodes, nodes) + _JITTER * np.eye(len(nodes))
            weights[row, columns] = np.linalg.solve(among, self._correlation(nodes, point[None])).T
        smooth = sparse.csr_array(weights)
        # What kriging leaves at points whose neighbourhoods do not meet is nearly independent.
        groups = csgraph.connected_components(abs(smooth) @ abs(smooth).T)[1]
        factors = np.zeros((count, count))
        for rows in (np.flatnonzero(groups == group) for group in np.unique(groups)):
            columns = np.unique(smooth[rows].indices)
            places = np.vstack([points[rows], self._places(columns)])
            to_errors = np.hstack([np.eye(len(rows)), -smooth[rows][:, columns].toarray()])
            left = (1 - self._nugget) * to_errors @ self._correlation(places, places) @ to_errors.T
            left += (self._nugget + _JITTER) * np.eye(len(rows))
            factors[np.ix_(rows, rows)] = np.linalg.cholesky(left)
        return smooth, sparse.csr_array(factors)

    def _places(self, numbers: Integers) -> Floats:
        """Return the coordinates of some of the grid's points."""
        return self._lower + np.transpose(np.unravel_index(numbers, self.shape)) * self._spacing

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
