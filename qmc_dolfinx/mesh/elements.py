"""A mesh as a file has it: cells of any shape and order, with their tags and data.

Every reader returns `Elements`, and loading.py turns those into a domain of simplices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers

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
# The order of the faces is that of Exodus, and the Abaqus reader relies on it too.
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
    """Cells of one shape and order, with `nodes` of the shape (cells, nodes of a cell).

    A cell's corners come first. Its other nodes follow in any order that the whole block shares.
    """

    shape: str
    nodes: Integers
    groups: dict[str, Integers] = field(default_factory=dict)  # the rows in each
    tags: dict[str, Integers] = field(default_factory=dict)  # by the name of their set
    is_only_tags: bool = False  # whether it just marks cells that other blocks have
    data: dict[str, np.ndarray] = field(default_factory=dict)
    faces: tuple[tuple[int, ...], ...] = ()  # of a "polyhedron", as columns of `nodes`
    order: Integers | None = None  # each cell's place in the file, if blocks are interleaved there
    name: str = ""  # of the part of the file that the cells make up

    @property
    def dimension(self) -> int:
        return DIMENSIONS.get(self.shape, 3)


@dataclass
class Elements:
    """The nodes, cells, groups and arrays of one time step of a file."""

    points: Floats
    blocks: list[CellBlock]
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    point_groups: dict[str, Integers] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    # Groups and arrays that the file names but that cannot be used, each with the reason
    empty_groups: dict[str, str] = field(default_factory=dict)
    unread_arrays: dict[str, str] = field(default_factory=dict)
    has_pieces: bool = False  # whose shared nodes are listed more than once
    patches: dict[str, "Elements"] = field(default_factory=dict)  # with nodes of their own

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)


def rows_by_tag(tags: Integers) -> dict[int, Integers]:
    """Return the rows that have each tag, or nothing if there are too many values to be tags."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    if len(values) > _MOST_TAGS:
        return {}
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))


def sides(block: CellBlock, rows: Integers, face: int, label: str) -> CellBlock:
    """Return one face of some cells as a new block, whose one group has the label."""
    corners = FACES[block.shape][face]
    shape = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
    return CellBlock(shape, block.nodes[rows][:, corners], {label: np.arange(len(rows))})


def is_tags(array: np.ndarray) -> bool:
    return array.dtype.kind in "iu" and array.size == len(array)


def joined(pieces: Sequence[Elements]) -> Elements:
    """Return the pieces as one mesh, in which their shared nodes are still apart.

    Point data are NaN on a piece that lacks them.
    """
    if len(pieces) < 2:
        return pieces[0] if pieces else Elements(np.zeros((0, 3)), [])
    whole = Elements(np.vstack([piece.points for piece in pieces]), [], has_pieces=True)
    first_node = 0
    first_cell = 0
    for piece in pieces:
        for block in piece.blocks:
            order = None if block.order is None else block.order + first_cell
            whole.blocks.append(replace(block, nodes=block.nodes + first_node, order=order))
        first_node += len(piece.points)
        first_cell += sum(len(block.nodes) for block in piece.blocks)
    shapes = {name: a.shape[1:] for piece in pieces for name, a in piece.point_data.items()}
    for name, shape in shapes.items():
        parts = [p.point_data.get(name, np.full((len(p.points), *shape), np.nan)) for p in pieces]
        whole.point_data[name] = np.concatenate(parts)
    return whole
