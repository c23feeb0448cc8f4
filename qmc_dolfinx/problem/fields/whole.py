"""The field of `terms = "all"`: a few leading modes for the lattice, and a seed for all the rest.

A lattice gains only on the inputs that matter most, so the field is split. Some weighted sums of it
are made independent and standard normal: its longest waves, and its values where it was measured.
Those are the terms, and their modes are the field's covariances with them. The *remainder* is a
whole sample from the FFT, less what its own sums explain. That is conditioning by kriging, so the
parts add up to the field's exact law. The last term is the remainder's seed, and has no mode.

Its random draws, constants and precision fix each sample's field, so stored results rely on them.
"""

from collections.abc import Callable
from functools import reduce
from math import ceil, prod

import basix
import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.fields.circulant import CirculantGrid
from qmc_dolfinx.problem.fields.correlation import Correlation
from qmc_dolfinx.problem.fields.expansion import Expansion, Remainder, Seen
from qmc_dolfinx.space.coefficients.lagrange import LagrangeSpace

# The longest waves that the lattice gets. More hardly lower the error of a rough field's mean, and
# each costs a product with the mesh's points in every sample.
WAVES = 63
_SEEDS = 2.0**40  # the remainder's seed is the last factor's size times this, rounded
# A sum of which the others leave less than this share unexplained adds no term.
_DEPENDENT = 1e-12
# A cell's average takes about so many points for each of the grid's, but no more along an axis than
# the second number.
_POINTS_OF_A_GRID_CELL = 1.5
_MOST_ALONG_AN_AXIS = 12
# A cell hides too much if the correlation falls by this much over half an edge. For an exponential
# covariance, that is an edge of 1.4 correlation lengths.
_MOSTLY_HIDDEN = 0.5

# A rough field's points are kriged from the grid's nearest ones alone. That costs about this share
# of the deviation, as tests against exact kriging show.
_SCREENING = 2e-3

type View = tuple[sparse.csr_array, sparse.csr_array]  # as `CirculantGrid.interpolation` gives it


class WholeField(Expansion):
    """The field with the covariance `variance` · `correlation` + `nugget`.

    Its values at the `measured` points, (n, d), depend on its terms alone, not on its seed. Those
    and the `asked` points have their exact covariance. `fineness` is that of the grid.
    """

    is_interpolated = False

    def __init__(
        self,
        domain: Domain,
        correlation: Correlation,
        variance: float,
        nugget: float,
        measured: Floats,
        asked: Floats,
        fineness: int = 1,
    ) -> None:
        self.grid = grid = CirculantGrid(
            domain, correlation, nugget / (variance + nugget), fineness
        )
        self.available = WAVES + len(measured) + 1
        self._correlation = correlation
        self._variance = variance
        self._deviation = float(np.sqrt(variance + nugget))
        self.kriging_error = self._deviation * max(grid.error, _SCREENING * correlation.is_rough)
        self._points = list(dict.fromkeys(map(tuple, np.vstack([measured, asked]).tolist())))
        smooth, noisy = grid.at_points(np.reshape(self._points, (-1, domain.dimension)))
        # The points' noise follows that of the grid's cells.
        self._at_points = smooth, sparse.hstack([sparse.csr_array(smooth.shape), noisy], "csr")
        self._at_measured, self._noise_at_measured = self._view_of_points(measured)
        self._cosines = [
            np.cos(np.pi * np.outer(np.arange(min(WAVES, n)), np.linspace(0, 1, n))) / np.sqrt(n)
            for n in grid.shape
        ]
        self._waves = _longest_waves(domain, correlation, self._cosines)
        self._cosines = [
            c[: k + 1] for c, k in zip(self._cosines, self._waves.max(axis=1), strict=True)
        ]
        covariances = np.empty((self._waves.shape[1] + len(measured), prod(grid.shape)))
        for i, numbers in enumerate(self._waves.T):
            factors = (cosines[k] for cosines, k in zip(self._cosines, numbers, strict=True))
            covariances[i] = grid.covariance_with(reduce(np.multiply.outer, factors))
        for i in range(len(measured)):
            covariances[i - len(measured)] = grid.covariance_with(self._at_measured[[i]].toarray())
        among_sums = np.array(list(map(self._sums, covariances)))
        own = slice(self._waves.shape[1], None)
        among_sums[own, own] += (self._noise_at_measured @ self._noise_at_measured.T).toarray()
        self._whitening = _whitening(among_sums, covariances)
        self._of_measured = self._whitening[:, own]
        self._modes = self._whitening @ covariances

    def modes(self, lagrange: LagrangeSpace, count: int) -> Floats:
        if not count:
            return np.zeros((0, len(lagrange.nodes)))
        return self.modes_by(self.view_of(lagrange.nodes), count)

    def view_of(self, places: Floats) -> View:
        """Return the view at any places, (n, d). Those in one cell of the grid share its noise."""
        smooth, noisy = self.grid.interpolation(places)
        noisy.resize(len(places), smooth.shape[1] + len(self._points))
        return smooth, noisy

    def remainder_at_nodes(self, lagrange: LagrangeSpace) -> Remainder:
        return self.remainder_by(self.view_of(lagrange.nodes))

    def seen_in_cells(self, lagrange: LagrangeSpace, count: int, reference: Floats) -> Seen:
        view = self.averaging(lagrange, reference)
        return Seen(self.modes_by(view, count), self.remainder_by(view))

    def seen_at(self, points: Floats) -> Seen:
        view = self._view_of_points(points)
        return Seen(self.modes_by(view, self.available), self.remainder_by(view))

    def misjudging(self) -> Floats | None:
        if not self.grid.misjudged:
            return None
        sums = self._sums(np.full(self.grid.shape, self._deviation * self.grid.misjudged).ravel())
        return np.pad(self._whitening @ sums, (0, self.available - len(self._whitening)))

    def averaging(self, lagrange: LagrangeSpace, reference: Floats) -> View:
        """Return the view at reference points of each cell, ordered as (points, cells).

        A cell that is larger than the grid's sees the field's projection onto polynomials of the
        degree of its flux, which is one below u's. The ground then conducts as its geometric mean,
        which in 2D is right for isotropic roughness. Single points would give it the harmonic mean,
        and the mesh error would fall far more slowly.
        """
        domain = lagrange.domain
        cells = len(domain.cells)
        along_axis = ceil(
            (_POINTS_OF_A_GRID_CELL * prod(self.grid.shape) / cells) ** (1 / domain.dimension)
        )
        points = reference
        projection = np.eye(len(reference))
        # A rough field is projected on fine cells too, so that the error falls at an even rate.
        if along_axis > max(lagrange.degree, 2) or self._correlation.is_rough:
            along_axis = max(along_axis, lagrange.degree + 1)
            cell = domain.mesh.basix_cell()
            order = 2 * min(along_axis, _MOST_ALONG_AN_AXIS) - 1
            points, weights = map(
                np.asarray, basix.make_quadrature(cell, order, basix.QuadratureType.gauss_jacobi)
            )
            wanted, seen = (
                basix.tabulate_polynomials(
                    basix.PolynomialType.legendre, cell, lagrange.degree - 1, each
                )
                for each in (reference, points)
            )
            projection = np.asarray(wanted).T @ (seen * weights)
        places = domain.points_in(points).swapaxes(0, 1).reshape(-1, domain.dimension)
        projecting = sparse.kron(projection, sparse.eye_array(cells), "csr")
        smooth, noisy = self.view_of(places)
        return projecting @ smooth, projecting @ noisy

    def hidden_variance(self, domain: Domain) -> Floats:
        """Return the variance within each cell that is longer than the correlation, and else 0.

        Two meshes that both average out thin strata would agree on a wrong flow.
        """
        edges = domain.edges().reshape(-1, domain.dimension)
        alike = self._correlation(np.zeros((1, domain.dimension)), edges / 2)
        lost = 1 - alike.reshape(len(domain.cells), -1).min(axis=1)
        return np.where(lost > _MOSTLY_HIDDEN, self._variance * lost, 0.0)

    def modes_by(self, view: View, count: int) -> Floats:
        """Return the first modes at a view's places, (count, n). Those without a sum are zero."""
        smooth, noisy = view
        modes = np.zeros((count, smooth.shape[0]))
        shared = noisy @ self._noise_at_measured.T
        for mode, on_grid, own in zip(modes, self._modes, self._of_measured, strict=False):
            mode[:] = self._deviation * (smooth @ on_grid + shared @ own)
        return modes

    def remainder_by(self, view: View) -> Callable[[Floats], Floats]:
        """Return the function from samples' last factors to their remainders, (samples, n)."""
        smooth, noisy = view

        def remainder(factor: float) -> Floats:
            """Opposite factors give opposite remainders, as they do with modes."""
            values, noise = self.grid.sample(round(abs(factor) * _SEEDS), len(self._points))
            sums = self._sums(values)
            sums[self._waves.shape[1] :] += self._noise_at_measured @ noise
            terms = self._whitening @ sums
            values -= terms @ self._modes
            noise -= (terms @ self._of_measured) @ self._noise_at_measured
            return np.asarray(np.sign(factor) * self._deviation * (smooth @ values + noisy @ noise))

        return lambda factors: np.array(list(map(remainder, factors)))

    def variance_captured(self, count: int) -> float:
        """The remainder is always included, so only the grid's own error is missing."""
        return 1 - self.grid.error

    def _view_of_points(self, points: Floats) -> View:
        """Return the view at some of the measured and the asked points."""
        rows = np.array([self._points.index(tuple(point)) for point in points.tolist()], dtype=int)
        return self._at_points[0][rows], self._at_points[1][rows]

    def _sums(self, values: Floats) -> Floats:
        """Return the weighted sums of a function on the grid: the waves', then the points'."""
        transformed = values.reshape(self.grid.shape)
        for cosines in self._cosines:
            transformed = np.tensordot(transformed, cosines, axes=(0, 1))
        return np.concatenate([transformed[tuple(self._waves)], self._at_measured @ values])


def _longest_waves(domain: Domain, correlation: Correlation, cosines: list[Floats]) -> Integers:
    """Return the numbers (d, waves) of the cosines that are longest against the correlation."""
    numbers = np.indices([len(each) for each in cosines]).reshape(len(cosines), -1)
    frequencies = numbers.T / (domain.upper - domain.lower)
    if correlation.axes is not None:
        frequencies = frequencies @ np.abs(correlation.axes)
    sizes = np.linalg.norm(frequencies * correlation.length, axis=1)
    return numbers[:, np.argsort(sizes.round(12), kind="stable")[:WAVES]]


def _whitening(among_sums: Floats, covariances: Floats) -> Floats:
    """Return the combinations of the sums that are independent, with the strongest mode first.

    Cholesky's factor is unique where eigenvectors are not, so every processor gets the same terms.
    """
    combinations = np.zeros((0, len(among_sums)))
    for unit in np.eye(len(among_sums)):
        new = unit
        for _ in range(2):
            new = new - (combinations @ among_sums @ new) @ combinations
        if (left := new @ among_sums @ new) > _DEPENDENT * among_sums.diagonal().max():
            combinations = np.vstack([combinations, new / np.sqrt(left)])
    strengths = np.einsum("ij,jk,ik->i", combinations, covariances @ covariances.T, combinations)
    return combinations[np.argsort(-np.log(np.abs(strengths) + 1e-300).round(6), kind="stable")]
