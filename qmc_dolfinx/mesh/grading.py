"""Cuts a mesh into ever thinner strips along walls, straight or curved, in 2D and 3D.

A boundary layer needs cells that are thin across it but long along it. Each edge with one end on a
wall is cut wherever its distance from the wall is a *rung* of the ladder L/2, L/4, …, for the
mesh's size L. A cell with vertices on and off the wall then falls into a stack of *slabs*.

A slab's corners are (w, o, k): on the edge from wall vertex w to other vertex o, at its lower or
its upper rung k. It is split into one simplex for each path from its first corner to its last that
advances one of the three at a time. With the vertices in sorted order, neighbours split their
common face alike. The domain and its groups keep their shapes exactly.
"""

from itertools import permutations

from mpi4py import MPI  # noqa: F401

import dolfinx.geometry
import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers, in_space, is_distinct
from qmc_dolfinx.mesh.bisection import split_edges
from qmc_dolfinx.mesh.domain import from_arrays, positions
from qmc_dolfinx.mesh.triangulation import Triangulation, edge_keys, regular_lengths

# No cut lies beyond this share of an edge's distance from the wall, which would leave a sliver.
_FARTHEST = 0.55
_RUNGS = 44  # below L/2^44 the coordinates' rounding would show
# The share of its volume that a cell must keep when cuts are merged.
_LEAST_VOLUME = 0.05


def graded(mesh: Triangulation, walls: Integers, widths: Floats) -> Triangulation:
    """Return the mesh with strips down to the given width at each wall facet.

    `walls` holds the facets' vertices, (facets, d), and `widths` is (facets,).
    """
    if not len(walls):
        return mesh
    width = np.full(len(mesh.vertices), np.inf)
    np.minimum.at(width, walls, widths[:, None])
    mesh, width = _without_chords(mesh, walls, width)
    cuts = _Cuts(mesh, walls, width)
    cells, sources = cuts.slabs(mesh.cells)
    facets, origins = cuts.slabs(mesh.facets)
    cells = cuts.merged(cells, _is_held(mesh, walls))[cells]
    kept = is_distinct(cells)
    used, cells = np.unique(cells[kept], return_inverse=True)
    cells = cells.reshape(-1, mesh.dimension + 1)
    return Triangulation(
        cuts.vertices[used],
        cells,
        mesh.cell_parents[sources[kept]],
        np.searchsorted(used, facets),
        mesh.facet_parents[origins],
        regular_lengths(cells),
    )


def _without_chords(
    mesh: Triangulation, walls: Integers, width: Floats
) -> tuple[Triangulation, Floats]:
    """Halve each edge that leaves a wall and comes back to one, so that it can be cut.

    `width` is finite at the walls' vertices, and is returned with the new vertices added.
    """
    count = len(width)
    edges = np.setdiff1d(edge_keys(mesh.cells, count), edge_keys(walls, count))
    ends = np.column_stack(np.divmod(edges, count))
    chords = ends[np.isfinite(width[ends]).all(axis=1)]
    if len(chords):
        mesh = split_edges(mesh, chords)[0]
    return mesh, np.append(width, np.full(len(chords), np.inf))


def _is_held(mesh: Triangulation, walls: Integers) -> np.ndarray:
    """Say for each vertex whether other facets or two regions meet the wall there."""
    is_held = mesh.is_between_regions()
    is_held[mesh.facets[positions(mesh.facets, walls) < 0]] = True
    is_held[walls[positions(walls, walls) != np.arange(len(walls))]] = True  # one with two sides
    return is_held


def _distances(mesh: Triangulation, walls: Integers, points: Floats) -> Floats:
    """Return the distance of each point from the nearest wall."""
    domain = from_arrays(mesh.vertices, mesh.cells)
    facets = np.unique(domain.find_facets(walls))
    dimension = mesh.dimension - 1
    geometry = dolfinx.geometry
    points = in_space(points)
    tree = geometry.bb_tree(domain.mesh, dimension, entities=facets)
    midpoints = geometry.create_midpoint_tree(domain.mesh, dimension, facets)
    nearest = geometry.compute_closest_entity(tree, midpoints, domain.mesh, points)
    return np.sqrt(geometry.squared_distance(domain.mesh, dimension, nearest, points))


def _leaving_edges(mesh: Triangulation, on_wall: np.ndarray) -> Integers:
    """Return the edges with one end on a wall, sorted, as (2, edges) with that end first."""
    count = len(on_wall)
    ends = np.column_stack(np.divmod(np.unique(edge_keys(mesh.cells, count)), count))
    ends = ends[on_wall[ends].sum(axis=1) == 1]
    ends = np.where(on_wall[ends[:, :1]], ends, ends[:, ::-1])
    return ends[np.lexsort(ends.T[::-1])].T


class _Cuts:
    """The new vertices on the edges that leave the walls.

    Every old vertex has a rung of its own. On the edge from w on the wall to o off it, rung k is
    the vertex w up to k = rung[w], the vertex o from k = rung[o] on, and a new vertex in between.
    """

    def __init__(self, mesh: Triangulation, walls: Integers, width: Floats) -> None:
        self._count = len(width)
        self._on_wall = np.isfinite(width)
        self._w, self._o = w, o = _leaving_edges(mesh, self._on_wall)
        ladder = np.ptp(mesh.vertices, axis=0).max() * 2.0 ** np.arange(-_RUNGS, 1)
        distance = _distances(mesh, walls, mesh.vertices[o])
        # A wall's vertex stands two rungs below its layer's width, and below all its edges' ends.
        self._rung = rung = np.maximum(np.searchsorted(ladder, width) - 2, -1)
        rung[o] = np.searchsorted(ladder, _FARTHEST * distance)
        np.minimum.at(rung, w, rung[o] - 1)
        # New vertices are numbered edge by edge, so that on rung k of edge e is offsets[e] + k.
        counts = rung[o] - rung[w] - 1
        self._offsets = len(width) + np.cumsum(counts) - counts - rung[w] - 1
        self._edges = np.repeat(np.arange(len(w)), counts)  # the edge of each new vertex
        self._steps = len(width) + np.arange(counts.sum()) - self._offsets[self._edges]  # its rung
        along = mesh.vertices[o] - mesh.vertices[w]
        self._steepness = distance / np.linalg.norm(along, axis=1)
        shares = (ladder[self._steps] / distance[self._edges])[:, None]
        new = mesh.vertices[w[self._edges]] + shares * along[self._edges]
        self.vertices = np.vstack([mesh.vertices, new])

    def slabs(self, simplices: Integers) -> tuple[Integers, Integers]:
        """Return the simplices that these cells or facets are cut into, and the source of each."""
        size = simplices.shape[1]
        on_wall = self._on_wall[simplices].sum(axis=1)
        whole = np.flatnonzero(on_wall % size == 0)
        pieces = [simplices[whole]]
        sources = [whole]
        # Each simplex's vertices are sorted, with those on the wall first.
        ordered = np.sort(simplices + self._count * ~self._on_wall[simplices]) % self._count
        for p in range(1, size):
            rows = np.flatnonzero(on_wall == p)
            first = self._rung[ordered[rows, :p]].min(axis=1)
            counts = self._rung[ordered[rows, p:]].max(axis=1) - first
            # Each simplex has a slab for every rung k that one of its edges spans.
            k = np.arange(counts.sum()) + np.repeat(first + counts - np.cumsum(counts), counts)
            rows = np.repeat(rows, counts)
            # A step goes to the next wall vertex (0), the next other vertex (1), or up a rung (2).
            for path in sorted(set(permutations([0] * (p - 1) + [1] * (size - p - 1) + [2]))):
                stations = np.cumsum([[0, p, 0], *np.eye(3, dtype=int)[list(path)]], axis=0)
                piece = np.column_stack(
                    [self._at(ordered[rows, i], ordered[rows, j], k + up) for i, j, up in stations]
                )
                pieces.append(piece[is_distinct(piece)])
                sources.append(rows[is_distinct(piece)])
        return np.vstack(pieces), np.concatenate(sources)

    def merged(self, cells: Integers, is_held: np.ndarray) -> Integers:
        """Return for each vertex the one that takes its place.

        The edges at a wall vertex fan out into many tiny cells that resolve nothing. So their cuts
        move to the steepest of those edges, as far up as every cell keeps its orientation.
        """
        steepest = np.zeros(self._count, dtype=int)
        order = np.argsort(self._steepness.round(6), kind="stable")
        steepest[self._w[order]] = self._o[order]
        top = np.where(is_held, -1, self._rung[steepest] - 1)
        w = self._w[self._edges]
        own = np.arange(len(self.vertices))
        targets = self._at(w, steepest[w], self._steps)
        volumes = self._signed_volumes(cells)
        while True:
            places = own.copy()
            places[self._count :] = np.where(self._steps <= top[w], targets, own[self._count :])
            kept = is_distinct(places[cells])
            shares = self._signed_volumes(places[cells[kept]]) / volumes[kept]
            spoilt = np.unique(cells[kept][shares < _LEAST_VOLUME])
            moved = spoilt[places[spoilt] != spoilt] - self._count
            if not len(moved):
                return places
            top[w[moved]] -= 1

    def _signed_volumes(self, cells: Integers) -> Floats:
        return np.linalg.det(self.vertices[cells[:, 1:]] - self.vertices[cells[:, :1]])

    def _at(self, w: Integers, o: Integers, k: Integers) -> Integers:
        """Return the vertex at rung k of the edge from w to o."""
        edges = np.searchsorted(self._w * self._count + self._o, w * self._count + o)
        return np.select([k <= self._rung[w], k >= self._rung[o]], [w, o], self._offsets[edges] + k)
