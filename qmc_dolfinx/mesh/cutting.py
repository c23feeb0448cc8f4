"""Cutting a mesh along the surface on which a function is zero, in 2D and 3D.

A liner far thinner than the cells would take millions of ordinary cells. But if every edge that
crosses its two faces is split there, it gets a few flat cells of its own. A plane is met exactly,
and a curved surface by chords. The domain and its groups keep their shapes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.bisection import split_edges
from qmc_dolfinx.mesh.triangulation import Triangulation, edge_keys, regular_lengths

type LevelSet = Callable[[Floats], Floats]  # from points (..., d) to values (...)

# A vertex counts as on the surface if that is nearer than this share of the mesh's size. It is ten
# times the slack of `<=` in expressions, which would otherwise cut slivers off aligned cells.
_ON_SURFACE = 1e-9
# A vertex moves onto the surface if that is within this share of an edge, and if its cells keep
# this share of their volume. The values are not critical: they only save slivers.
_NEAR = 0.25
_LEAST_VOLUME = 0.3
# The search along an edge tries so many points, and narrows in eightfold so many times: to 1e-10.
_TRIALS = 17
_ZOOMS = 11
_HALVINGS = 52  # of an edge, down to rounding


class Cutter:
    """A mesh that is cut along one surface after another.

    `sources` gives for each cell the cell of the first mesh that it comes from. `rounding` is the
    distance by which a file may have moved a vertex. If vertices `may_move`, those inside the
    domain and near a surface move onto it.
    """

    def __init__(self, mesh: Triangulation, rounding: float, *, may_move: bool) -> None:
        self.mesh = mesh
        self.sources = np.arange(len(mesh.cells))
        self._slack = _ON_SURFACE * np.ptp(mesh.vertices, axis=0).max() + 4 * rounding
        self._is_pinned = _on_borders(mesh) | (not may_move)

    def cut(self, level_set: LevelSet, is_chosen: np.ndarray) -> np.ndarray:
        """Cut the chosen cells along the surface, and say for each new cell if it is their
        child.
        """
        # An edge through a thin strip has both ends outside, so it first gets a vertex inside.
        ends, points = self._crossed_twice(level_set, is_chosen)
        is_chosen = is_chosen[self._split(ends, points)]

        ends, points = self._crossed_once(level_set, is_chosen)
        if self._snap(ends, points):
            ends, points = self._crossed_once(level_set, is_chosen)
        first_new = len(self.mesh.vertices)
        is_chosen = is_chosen[self._split(ends, points)]
        self._is_pinned[first_new:] = True
        self._is_pinned[self._on_surface(level_set, self._edges(is_chosen))] = True
        return is_chosen

    def missed(self, level_set: LevelSet, is_chosen: np.ndarray) -> Integers:
        """Return the cells with a chosen edge that still crosses the surface twice.

        There the surface bends too much for its chords, and the cells must be smaller.
        """
        ends, _ = self._crossed_twice(level_set, is_chosen)
        count = len(self.mesh.vertices)
        is_missed = np.isin(edge_keys(self.mesh.cells, count), edge_keys(ends, count))
        return np.flatnonzero(is_missed.any(axis=1))

    def _edges(self, is_chosen: np.ndarray) -> Integers:
        """Return the ends (edges, 2) of the chosen cells' edges, the longest first."""
        count = len(self.mesh.vertices)
        keys = np.unique(edge_keys(self.mesh.cells[is_chosen], count))
        ends = np.column_stack(np.divmod(keys, count))
        lengths = np.linalg.norm(np.diff(self.mesh.vertices[ends], axis=1), axis=(1, 2))
        return ends[np.argsort(-lengths.astype(np.float32), kind="stable")]

    def _on_surface(self, level_set: LevelSet, ends: Integers) -> Integers:
        """Return the vertices among these at which the function is zero or changes sign."""
        vertices = np.unique(ends)
        dimension = self.mesh.dimension
        steps = self._slack * np.vstack([np.eye(dimension), -np.eye(dimension)])
        signs = np.sign(level_set(self.mesh.vertices[vertices, None] + steps))
        signs = np.nan_to_num(signs)  # just outside the domain it may be undefined
        own = level_set(self.mesh.vertices[vertices])
        return vertices[((signs.max(axis=1) > 0) & (signs.min(axis=1) < 0)) | (own == 0)]

    def _with_signs(self, level_set: LevelSet, is_chosen: np.ndarray) -> tuple[Integers, Floats]:
        """Return the edges' ends, and the function's sign at each, which is 0 on the surface."""
        ends = self._edges(is_chosen)
        signs = np.nan_to_num(np.sign(level_set(self.mesh.vertices[ends])))
        signs[np.isin(ends, self._on_surface(level_set, ends))] = 0.0
        return ends, signs

    def _crossed_once(self, level_set: LevelSet, is_chosen: np.ndarray) -> tuple[Integers, Floats]:
        """Return the edges with ends on opposite sides, and the points at which they cross."""
        ends, signs = self._with_signs(level_set, is_chosen)
        is_crossed = signs.prod(axis=1) < 0
        ends = ends[is_crossed]
        first_sign = signs[is_crossed, 0]
        near, far = self.mesh.vertices[ends.T]
        for _ in range(_HALVINGS if len(ends) else 0):
            middle = (near + far) / 2
            is_before = (level_set(middle) * first_sign > 0)[:, None]
            near = np.where(is_before, middle, near)
            far = np.where(is_before, far, middle)
        return ends, near

    def _crossed_twice(self, level_set: LevelSet, is_chosen: np.ndarray) -> tuple[Integers, Floats]:
        """Return the edges with both ends on one side that visit the other, and a point there."""
        ends, signs = self._with_signs(level_set, is_chosen)
        is_one_sided = signs.prod(axis=1) > 0
        ends = ends[is_one_sided]
        side = signs[is_one_sided, :1]
        start, stop = self.mesh.vertices[ends.T]
        rows = np.arange(len(ends))
        shares = np.linspace(0, 1, _TRIALS)[:, None]
        for _ in range(_ZOOMS):
            points = start[:, None] + shares * (stop - start)[:, None]
            best = np.nan_to_num(side * level_set(points), nan=np.inf).argmin(axis=1)
            start = points[rows, np.maximum(best - 1, 0)]
            stop = points[rows, np.minimum(best + 1, _TRIALS - 1)]
        farthest = points[rows, best]
        visits = side[:, 0] * level_set(farthest) < 0
        return ends[visits], farthest[visits]

    def _split(self, ends: Integers, points: Floats) -> Integers:
        """Split the edges at the points, and return the cell that each new one comes from."""
        if not len(ends):
            return np.arange(len(self.mesh.cells))
        mesh, sources, splits = split_edges(self.mesh, ends)
        mesh.vertices[-len(ends) :] = points
        # A flat cell counts as regular, so that bisection halves its thickness too.
        mesh.lengths[splits > 0] = regular_lengths(mesh.cells[splits > 0])
        self.mesh = mesh
        self.sources = self.sources[sources]
        on_border = _on_borders(mesh)[-len(ends) :]
        self._is_pinned = np.append(self._is_pinned, on_border | self._is_pinned[ends].all(axis=1))
        return sources

    def _snap(self, ends: Integers, crossings: Floats) -> bool:
        """Move vertices onto their nearest crossings, where that is safe. Say whether any moved."""
        before = self.mesh.vertices
        distances = np.linalg.norm(before[ends] - crossings[:, None], axis=2)
        is_near = distances < _NEAR * distances.sum(axis=1, keepdims=True)
        is_near &= ~self._is_pinned[ends]
        edges, sides = np.nonzero(is_near)
        order = np.argsort(distances[edges, sides], kind="stable")
        movers, nearest = np.unique(ends[edges, sides][order], return_index=True)
        after = before.copy()
        after[movers] = crossings[edges[order][nearest]]
        cells = self.mesh.cells[np.isin(self.mesh.cells, movers).any(axis=1)]
        volumes = _signed_volumes(before[cells])
        while len(spoilt := cells[_signed_volumes(after[cells]) / volumes < _LEAST_VOLUME]):
            after[spoilt] = before[spoilt]
        self.mesh = replace(self.mesh, vertices=after)
        return not np.array_equal(after, before)


def _on_borders(mesh: Triangulation) -> np.ndarray:
    """Say for each vertex whether it lies on the boundary, on a group, or between two regions."""
    is_on_border = mesh.is_between_regions()
    is_on_border[mesh.facets] = True
    return is_on_border


def _signed_volumes(corners: Floats) -> Floats:
    return np.linalg.det(corners[:, 1:] - corners[:, :1])
