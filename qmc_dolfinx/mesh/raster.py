"""A grid whose cells are boxes, as images, GeoTIFFs and rectilinear grids have it.

It is kept as three lists of grid lines, since millions of cells would not fit as a mesh.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.elements import CellBlock, Elements

# Bits of vtkGhostType: a cell or a point that belongs to another piece, a hidden point, and a cell
# that is hidden or has been refined
DUPLICATE = 1
HIDDEN_POINT = 2
HIDDEN_CELL = 32 | 8

_BOXES: dict[int, tuple[str, list[tuple[int, ...]]]] = {
    0: ("vertex", [()]),
    1: ("line", [(0,), (1,)]),
    2: ("quad", [(0, 0), (1, 0), (1, 1), (0, 1)]),
    3: ("hexahedron", [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]),
}


@dataclass
class Raster:
    """The node (i, j, k) lies at origin + axes @ (lines[0][i], lines[1][j], lines[2][k]).

    A flat raster has a single line along one axis. Arrays have a row for each node or cell, with
    i running fastest.
    """

    lines: list[Floats]
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    origin: Floats = field(default_factory=lambda: np.zeros(3))
    axes: Floats = field(default_factory=lambda: np.eye(3))

    def nodes(self) -> Floats:
        """Return the coordinates of all nodes, (nodes, 3)."""
        k, j, i = np.meshgrid(*self.lines[::-1], indexing="ij")
        return self.origin + np.column_stack([i.ravel(), j.ravel(), k.ravel()]) @ self.axes.T

    def is_hidden(self, *, at_points: bool) -> np.ndarray:
        """Say for each node, or for each cell, whether VTK's masks hide its values."""
        counts = [len(line) for line in self.lines]
        points = hidden_points(self.point_data, prod(counts))
        if at_points:
            return points
        cells = np.zeros(prod(max(count - 1, 1) for count in counts), dtype=bool)
        if "vtkGhostType" in self.cell_data:
            cells |= self.cell_data["vtkGhostType"].ravel().astype(int) & HIDDEN_CELL > 0
        return cells | points[structured_cells(counts)[1]].any(axis=1) if points.any() else cells

    def as_elements(self) -> Elements:
        shape, nodes = structured_cells([len(line) for line in self.lines])
        block = CellBlock(shape, nodes, data=dict(self.cell_data))
        return Elements(self.nodes(), [block], dict(self.point_data))


def hidden_points(point_data: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Say for each point whether VTK hides it, or has resampled it from outside its source."""
    is_hidden = np.zeros(count, dtype=bool)
    if (ghosts := point_data.get("vtkGhostType")) is not None:
        is_hidden |= ghosts.ravel().astype(int) & HIDDEN_POINT > 0
    if (mask := point_data.get("vtkValidPointMask")) is not None:
        is_hidden |= mask.ravel() == 0
    return is_hidden


def structured_cells(counts: list[int]) -> tuple[str, Integers]:
    """Return the shape and the corners of the cells of a grid with so many nodes on each axis."""
    numbers = np.arange(np.prod(counts)).reshape([count for count in counts[::-1] if count > 1])
    shape, corners = _BOXES[numbers.ndim]
    ends = (slice(None, -1), slice(1, None))
    columns = [numbers[tuple(ends[step] for step in corner[::-1])].ravel() for corner in corners]
    return shape, np.column_stack(columns)
