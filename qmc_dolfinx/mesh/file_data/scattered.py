"""An array at scattered points, such as boreholes, joined by their Delaunay triangulation."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.domain import Domain, barycentric, measures, rough_point
from qmc_dolfinx.mesh.file_data.array import FileArray, Probes, is_missing

# How far a mesh may reach beyond the points, in mean spacings. Evenly random points leave a corner
# of their area emptier than this in about one case in ten thousand.
_REACH = 3.0
_CANDIDATES = 32  # facets of the hull among which the nearest to a point is sought
_MOST_STEPS = 1000  # of a walk, which takes a few unless rounding sends it in a circle


class Scattered(FileArray):
    """Values that are linear between the points.

    Beyond the points' convex hull it takes the value at the nearest place on the hull. So it is
    continuous, and stays within the range of the data.
    """

    is_at_points = True

    def __init__(self, path: Path, name: str, points: Floats, values: Floats) -> None:
        super().__init__()
        self.name = name
        self.fingerprint = fingerprint(points, values)
        self.components = values.shape[1]
        is_lacking = is_missing(values)
        self._lacking = points[is_lacking]
        points, self._values = _distinct(path, points[~is_lacking], values[~is_lacking])
        if len(points) <= points.shape[1]:
            raise _too_few(path, name)
        self.lower = points.min(axis=0)
        self.upper = points.max(axis=0)
        # Map coordinates are large, and the triangulation squares them.
        self._points = points - self.lower
        order = KDTree(self._points, balanced_tree=False).indices  # neighbours first, for speed
        self._points = self._points[order]
        self._values = self._values[order]
        try:
            # SciPy's options, and Q5 to skip a last pass that takes a quarter of the time
            triangulation = Delaunay(self._points, qhull_options="Qbb Qc Qz Q12 Q5")
        except QhullError:
            raise _too_few(path, name) from None
        self._simplices = triangulation.simplices
        self._neighbours = triangulation.neighbors
        self._volumes = measures(self._points[self._simplices])
        self._tree = KDTree(self._points, balanced_tree=False)
        self._starts = np.zeros(len(points), dtype=int)
        self._starts[self._simplices] = np.arange(len(self._simplices))[:, None]

    def _at(self, points: Floats) -> Floats:
        return self._interpolated(points.reshape(-1, points.shape[2]))[0]

    def gaps(self, points: Floats) -> tuple[Floats, Floats]:
        spacing = (self._volumes.sum() / len(self._points)) ** (1 / points.shape[1])
        return self._interpolated(points)[1], np.full(len(points), _REACH * spacing)

    def holes(self) -> Floats:
        return self._lacking[:, None]

    def probes(self, domain: Domain) -> Iterator[Probes]:
        corners = self._simplices.shape[1]
        volumes = np.bincount(self._simplices.ravel(), self._volumes.repeat(corners) / corners)
        points = self._points[: len(volumes)] + self.lower
        cells, reference = domain.locate(points)
        inside = np.flatnonzero(cells >= 0)
        shares = np.minimum(volumes[inside] / domain.volumes[cells[inside]], 1.0)
        yield Probes(cells[inside], reference[inside], shares, points[inside])

    def _interpolated(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values (n, components), and each point's distance from the hull."""
        points = points - self.lower
        simplices, shares = self._walk(points)
        values = np.einsum("nv,nvc->nc", shares, self._values[self._simplices[simplices]])
        gaps = np.zeros(len(points))
        outside = np.flatnonzero(simplices < 0)
        for part in np.array_split(outside, len(outside) // 10_000 + 1) if len(outside) else ():
            values[part], gaps[part] = self._on_hull(points[part])
        return values, gaps

    def _walk(self, points: Floats) -> tuple[Integers, Floats]:
        """Return each point's simplex, or −1, and its barycentric coordinates there.

        From the nearest datum, each step crosses the facet that the point lies farthest beyond.
        SciPy's own search would first invert every simplex.
        """
        simplices = self._starts[self._tree.query(points)[1]]
        shares = np.zeros((len(points), points.shape[1] + 1))
        walking = np.arange(len(points))
        random = np.random.default_rng(0)
        for _ in range(_MOST_STEPS):
            corners = self._points[self._simplices[simplices[walking]]]
            edges = corners[:, 1:] - corners[:, :1]
            # Points on one sphere, as on a lattice, give flat simplices, which are passed through.
            of_cube = np.abs(edges).max(axis=2).prod(axis=1)
            is_flat = self._volumes[simplices[walking]] < 1e-13 * of_cube
            edges[is_flat] = np.eye(points.shape[1])
            offsets = (points[walking] - corners[:, 0])[..., None]
            own = barycentric(np.linalg.solve(edges.mT, offsets)[..., 0])
            own[is_flat] = -1 - random.random((is_flat.sum(), own.shape[1]))
            shares[walking] = own
            goes_on = own.min(axis=1) < -1e-9
            walking = walking[goes_on]
            ahead = self._neighbours[simplices[walking], own[goes_on].argmin(axis=1)]
            simplices[walking] = np.where(is_flat[goes_on] & (ahead < 0), simplices[walking], ahead)
            walking = walking[simplices[walking] >= 0]
            if not len(walking):
                break
        simplices[walking] = -1
        return simplices, shares

    @cached_property
    def _hull(self) -> tuple[Integers, KDTree]:
        simplices, opposite = np.nonzero(self._neighbours < 0)
        is_on_facet = np.arange(self._simplices.shape[1]) != opposite[:, None]
        facets = self._simplices[simplices][is_on_facet].reshape(len(simplices), -1)
        return facets, KDTree(self._points[facets].mean(axis=1))

    def _on_hull(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values at the nearest places of the hull, and the distances to them."""
        hull, tree = self._hull
        ranks = list(range(1, min(_CANDIDATES, len(hull)) + 1))
        facets = hull[tree.query(points, ranks)[1]]
        repeated = points.repeat(len(ranks), axis=0)
        shares, gaps = _nearest_in(self._points[facets.reshape(len(repeated), -1)], repeated)
        best = np.arange(len(points)), gaps.reshape(facets.shape[:2]).argmin(axis=1)
        values = np.einsum(
            "nv,nvc->nc", shares.reshape(facets.shape)[best], self._values[facets[best]]
        )
        return values, gaps.reshape(facets.shape[:2])[best]


def _nearest_in(corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return the nearest place in each segment or triangle, as shares, and the distance to it."""
    edges = corners[:, 1:] - corners[:, :1]
    gram = edges @ edges.mT
    gram += 1e-14 * gram * np.eye(edges.shape[1])  # a flat triangle is then solved all the same
    shares = barycentric(np.linalg.solve(gram, edges @ (points - corners[:, 0])[..., None])[..., 0])
    if corners.shape[1] == 2:
        shares = shares.clip(0, 1)
    gaps = np.linalg.norm(np.einsum("nv,nvd->nd", shares, corners) - points, axis=1)
    beyond = np.flatnonzero(shares.min(axis=1) < 0)
    gaps[beyond] = np.inf
    for ends in ([0, 1], [1, 2], [2, 0]) if len(beyond) else ():
        on_edge, own_gaps = _nearest_in(corners[beyond][:, ends], points[beyond])
        is_nearer = own_gaps < gaps[beyond]
        gaps[beyond[is_nearer]] = own_gaps[is_nearer]
        shares[beyond[is_nearer]] = on_edge[is_nearer] @ np.eye(3)[ends]
    return shares, gaps


def _distinct(path: Path, points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return each point once, in an order that does not depend on the file's."""
    order = np.lexsort(points.T)
    points = points[order]
    values = values[order]
    is_repeat = np.zeros(len(points), dtype=bool)
    is_repeat[1:] = (points[1:] == points[:-1]).all(axis=1)
    repeats = np.flatnonzero(is_repeat)
    differs = ~np.isclose(values[repeats], values[repeats - 1], rtol=1e-6, atol=0).all(axis=1)
    if differs.any():
        raise InputError(
            f"{path} has different values at the one point "
            f"{rough_point(points[repeats[differs.argmax()]])}: keep one, or their mean"
        )
    return points[~is_repeat], values[~is_repeat]


def _too_few(path: Path, name: str) -> InputError:
    return InputError(
        f"the points of {path} that have a value of {name!r} are too few, or in one line or plane: "
        "give points that spread over the mesh"
    )
