"""Splits cells of any shape and order into simplices that conform.

A quadrilateral face is always split by the diagonal through its lowest-numbered node, so both of
its cells, and any tag on it, agree. The triangles of all faces make a cell's *skin*. The cell is
then the *cone* over that skin: one simplex from its own lowest node to each triangle.
"""

import numpy as np
from scipy import sparse

from qmc_dolfinx.core.arrays import Floats, Integers, is_distinct
from qmc_dolfinx.mesh.elements import FACES, CellBlock
from qmc_dolfinx.mesh.subdivision import subdivided


class Splitter:
    """Splits the blocks of one mesh, and keeps its `points`.

    It adds nodes only to serendipity cells, to polyhedra, and to cells too warped for a cone.
    """

    def __init__(self, points: Floats, dimension: int) -> None:
        self.points = points
        self._dimension = dimension
        self._given = len(points)
        self._known: dict[tuple[tuple[int, float], ...], int] = {}
        self._recipes: list[sparse.csr_array] = []

    def extended(self, values: Floats) -> Floats:
        """Return values at the given nodes, followed by their interpolation at the added ones."""
        for recipe in self._recipes:
            values = np.concatenate([values, recipe @ values])
        return values

    def split(self, block: CellBlock) -> tuple[Integers, Integers]:
        """Return the simplices, and the row of the block that each comes from."""
        if block.shape == "polyhedron":
            faces = [self._face(block.nodes[:, face]) for face in block.faces]
            return _proper(_cone(np.concatenate(faces, axis=1), self._centres(block.nodes)))
        simplices = []
        rows = []
        for shape, nodes in subdivided(block, self.points, self._new_nodes):
            parts, sources = self._first_order(shape, nodes.reshape(-1, nodes.shape[2]))
            simplices.append(parts)
            rows.append(sources // nodes.shape[1])
        return np.vstack(simplices), np.concatenate(rows)

    def _first_order(self, shape: str, cells: Integers) -> tuple[Integers, Integers]:
        if shape in ("vertex", "line", "triangle", "tetra"):
            return cells, np.arange(len(cells))
        if shape in ("quad", "polygon") and self._dimension == 3:
            return _proper(self._face(cells))
        if shape in ("quad", "polygon"):
            return self._flat(cells)
        skin = np.concatenate([self._face(cells[:, face]) for face in FACES[shape]], axis=1)
        return self._cones(cells, skin, [cells.min(axis=1)])

    def _face(self, faces: Integers) -> Integers:
        """Return the triangles of faces in 3D, (faces, triangles, 3).

        A face with more than four corners is split from its centre, since some may lie in a line.
        """
        if faces.shape[1] <= 4:
            return _halves(faces) if faces.shape[1] == 4 else faces[:, None]
        return _cone(np.stack([faces, np.roll(faces, -1, axis=1)], axis=2), self._centres(faces))

    def _centres(self, cells: Integers) -> Integers:
        even = np.full(cells.shape[1], 1 / cells.shape[1])
        return self._new_nodes(cells, even, cells, even)

    def _flat(self, cells: Integers) -> tuple[Integers, Integers]:
        """Split polygons in 2D from any corner that sees all sides, as no neighbour shares a
        diagonal.
        """
        skin = np.stack([cells, np.roll(cells, -1, axis=1)], axis=2)
        return self._cones(cells, skin, list(np.sort(cells).T))

    def _cones(
        self, cells: Integers, skin: Integers, apexes: list[Integers]
    ) -> tuple[Integers, Integers]:
        """Split each cell from the first apex that turns no simplex over, or else from its
        centre.
        """
        chosen = np.full(len(cells), -1)
        for apex in apexes:
            rows = np.flatnonzero(chosen < 0)
            corners = self.points[skin[rows], : self._dimension]
            volumes = np.linalg.det(
                corners - self.points[apex[rows], None, None, : self._dimension]
            )
            total = volumes.sum(axis=1, keepdims=True)
            is_absent = ~is_distinct(_cone(skin[rows], apex[rows]))
            is_sound = (is_absent | (volumes * total > 1e-4 * total**2)).all(axis=1)
            chosen[rows[is_sound]] = apex[rows[is_sound]]
        if (left := chosen < 0).any():
            chosen[left] = self._centres(cells[left])
        return _proper(_cone(skin, chosen))

    def _new_nodes(
        self, corners: Integers, shares: Floats, nodes: Integers, weights: Floats
    ) -> Integers:
        """Return a node for each cell, at these `weights` of its `nodes`. It is added unless known.

        A node is known by its `shares` of the cell's `corners`, so that neighbours get the same
        one.
        """
        count = len(self.points)
        rounded = shares[shares > 0].round(9).tolist()
        keys = (
            tuple(sorted(zip(row, rounded, strict=True))) for row in corners[:, shares > 0].tolist()
        )
        known = self._known
        numbers = np.array([known.setdefault(key, self._given + len(known)) for key in keys])
        values, firsts = np.unique(numbers, return_index=True)
        sources = nodes[firsts[values >= count]]
        starts = np.arange(len(sources) + 1) * len(weights)
        recipe = sparse.csr_array(
            (np.tile(weights, len(sources)), sources.ravel(), starts), (len(sources), count)
        )
        self._recipes.append(recipe)
        self.points = np.vstack([self.points, recipe @ self.points])
        return numbers


def _halves(quads: Integers) -> Integers:
    """Return the two triangles of each quadrilateral, (quads, 2, 3), which turn the same way."""
    turned = np.take_along_axis(quads, (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _cone(skin: Integers, apex: Integers) -> Integers:
    return np.concatenate(
        [np.broadcast_to(apex[:, None, None], (*skin.shape[:2], 1)), skin], axis=2
    )


def _proper(simplices: Integers) -> tuple[Integers, Integers]:
    """From simplices (cells, parts, corners), return those with distinct corners, and their
    cells.
    """
    kept = is_distinct(simplices)
    return simplices[kept], np.nonzero(kept)[0]
