"""How much of a coefficient of the medium the cells of a mesh do not see.

The forms take such a coefficient at quadrature points, so a liner between them is lost to every
degree alike. Here its true values, from subdivided cells or from a file's own cells, are compared
with those seen. With r their relative difference, a cell's misfit is |mean r| + mean r². For a
conductivity, this is about how far its arithmetic and harmonic means lie from what the cell uses,
and the true effective value lies between those two.
"""

from enum import Enum

import basix
import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import Domain, simplex_type
from qmc_dolfinx.space.coefficients.datum import ROUGH, Datum, inside
from qmc_dolfinx.space.coefficients.subcells import quadrature, subdivided
from qmc_dolfinx.space.expressions.file_data import FromFiles

_LARGEST_LOG = 40.0  # of a contrast; a larger one means "not resolved" just as well
_LEAST_SCALE = 1e-3  # of a signed coefficient's largest size, for where it is locally zero


class Scale(Enum):
    """How two values of a coefficient are compared."""

    POSITIVE = "by their ratio"
    LOGARITHM = "by the ratio of their exponentials"
    SIGNED = "by their difference, over the largest size nearby"


def misfit(data: Datum | FromFiles, domain: Domain, degree: int, scale: Scale) -> Floats:
    """Return the misfit of each cell, (cells,), for elements of this degree."""
    corners = domain.vertices[domain.cells]
    total = np.zeros(len(corners))
    if isinstance(data, FromFiles):
        seen = _Seen(data, domain, degree, scale)
        for (cells, reference, shares, _), values in data.probes(domain):
            first, second = seen.differences(cells, reference, values)
            total += np.abs(np.bincount(cells, shares * first, len(total)))
            total += np.bincount(cells, shares * second, len(total))
        return total

    rough = np.flatnonzero(data.examine(inside(corners))[1] > ROUGH)
    if not len(rough):
        return total
    seen = _Seen(data, domain, degree, scale)
    smooth, unresolved = subdivided(data, corners, rough, degree)
    shares, weights = quadrature(domain.dimension, 2 * degree)
    cells = smooth.owners.repeat(len(weights))
    reference = (shares @ smooth.shares).reshape(len(cells), -1)[:, 1:]
    values = data.at(shares @ smooth.corners(corners)).ravel()
    first, second = seen.differences(cells, reference, values)
    volumes = np.outer(smooth.volumes, weights).ravel()
    total += np.abs(np.bincount(cells, volumes * first, len(total)))
    total += np.bincount(cells, volumes * second, len(total))

    # Where even the pieces are too coarse, the coefficient may take either of its bounds.
    centres = unresolved.shares.mean(axis=1)[:, 1:]
    for bound in data.bounds(unresolved.corners(corners))[:2]:
        first, second = seen.differences(unresolved.owners, centres, bound)
        total += np.bincount(
            unresolved.owners, unresolved.volumes * (abs(first) + second), len(total)
        )
    return total


class _Seen:
    """The coefficient as the forms see it: in each cell, the fit to its quadrature points."""

    def __init__(self, data: Datum | FromFiles, domain: Domain, degree: int, scale: Scale) -> None:
        self._scale = scale
        self._degree = degree
        self._cell = simplex_type(domain.dimension)
        corners = domain.vertices[domain.cells]
        shares, weights = quadrature(domain.dimension, 2 * degree + 2)
        points = shares @ corners
        values = data.at(points) if isinstance(data, FromFiles) else data.in_cells(corners, points)
        values = self._comparable(values)
        basis = self._basis(shares[:, 1:])
        self._fit = values @ np.linalg.solve(basis.T * weights @ basis, basis.T * weights).T
        self._low = values.min(axis=1)
        self._high = values.max(axis=1)
        self._low_nearby = -domain.largest_nearby(-self._low)
        self._high_nearby = domain.largest_nearby(self._high)
        if isinstance(data, Datum):  # a cell that a jump runs through has no sliver
            is_split = ~data.is_fitted(corners)
            self._low_nearby[is_split] = self._high_nearby[is_split] = np.nan
        sizes = np.maximum(np.abs(domain.largest_nearby(np.abs(values).max(axis=1))), 1e-100)
        self._sizes = np.maximum(sizes, _LEAST_SCALE * sizes.max())

    def differences(
        self, cells: Integers, reference: Floats, true: Floats
    ) -> tuple[Floats, Floats]:
        """Return r and r² for the `true` values at reference points of some cells."""
        true = self._comparable(true)
        seen = (self._basis(reference) * self._fit[cells]).sum(axis=1)
        seen = np.clip(seen, self._low[cells], self._high[cells])
        # A sliver of the neighbour's material only shifts the interface, whatever the contrast.
        is_nearby = (self._low_nearby[cells] <= true) & (true <= self._high_nearby[cells])
        if self._scale is Scale.SIGNED:
            relative = np.clip((true - seen) / self._sizes[cells], -1e9, 1e9)
        else:  # (k − k_h)/√(k k_h)
            relative = 2 * np.sinh(np.clip(true - seen, -_LARGEST_LOG, _LARGEST_LOG) / 2)
        relative = np.where(is_nearby, np.clip(relative, -1, 1), relative)
        return relative, relative**2

    def _comparable(self, values: Floats) -> Floats:
        if self._scale is Scale.POSITIVE:
            values = np.log(np.maximum(values, 1e-300))
        return np.nan_to_num(values, posinf=1e100, neginf=-1e100)

    def _basis(self, reference: Floats) -> Floats:
        kind = basix.PolynomialType.legendre
        points = np.ascontiguousarray(reference)
        if not len(points):
            return np.zeros((0, self._fit.shape[1]))
        return np.asarray(basix.tabulate_polynomials(kind, self._cell, self._degree, points)).T
