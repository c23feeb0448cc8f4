"""A mesh as a file has it: cells of any shape and order, with their tags and the nodes' data."""

from dataclasses import dataclass, field

import numpy as np

from qmc_dolfinx.support.arrays import Floats, Integers

CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}
DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}  # the others have 3
# By corners, which are numbered as in VTK and gmsh; the faces stand in Exodus's order of sides.
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)],
    "wedge": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "hexahedron": [
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (0, 4, 7, 3),
        (0, 3, 2, 1),
        (4, 5, 6, 7),
    ],
}
_MOST_TAGS = 10_000  # of an array; one with more numbers the cells


@dataclass
class CellBlock:
    """Cells of one shape and order. A cell's corners come first, and its other nodes in any
    order that the whole block shares.
    """

    shape: str
    nodes: Integers
    groups: dict[str, Integers] = field(default_factory=dict)  # the rows in each
    tags: dict[str, Integers] = field(default_factory=dict)  # by the name of their set
    is_only_tags: bool = False  # whether it just marks cells that other blocks have
    data: dict[str, np.ndarray] = field(default_factory=dict)  # of the last time step

    @property
    def dimension(self) -> int:
        return DIMENSIONS.get(self.shape, 3)


@dataclass
class Elements:
    points: Floats
    blocks: list[CellBlock]
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    point_groups: dict[str, Integers] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    empty_groups: dict[str, str] = field(
        default_factory=dict
    )  # named in the file, and why unusable
    has_pieces: bool = False  # whose shared nodes are listed more than once

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)


def rows_by_tag(tags: Integers) -> dict[int, Integers]:
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    if len(values) > _MOST_TAGS:
        return {}
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))


def sides(block: CellBlock, rows: Integers, face: int, label: str) -> CellBlock:
    """One face of some cells, by its corners, as a group."""
    corners = FACES[block.shape][face]
    shape = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
    return CellBlock(shape, block.nodes[rows][:, corners], {label: np.arange(len(rows))})


def is_tags(array: np.ndarray) -> bool:
    return array.dtype.kind in "iu" and array.size == len(array)
