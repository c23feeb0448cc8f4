"""Makes named groups from a file's integer arrays, from its named parts, and from other files.

A *tag* is an integer on each cell, and a *set* is one array of tags. A *label* is what users type
to select a group. A *patch* is a named surface that a file stores with nodes of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from qmc_dolfinx.core.arrays import Integers, in_space
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.checks import check_numbers, plane_axes, rounding_of
from qmc_dolfinx.mesh.domain import format_point
from qmc_dolfinx.mesh.elements import CellBlock, Elements, rows_by_tag
from qmc_dolfinx.mesh.readers.formats import read_elements


def label_tags(blocks: list[CellBlock], prefix: str) -> set[str]:
    """Make groups of the tags, labelled SET:TAG for every set and TAG for a block's main set.

    A `prefix` replaces the main set's name. Return the labels that release 0.1.0 made too, which
    alone enter the mesh's fingerprint.
    """
    earlier = {label for block in blocks for label in block.groups}
    for block in blocks:
        names = sorted(
            block.tags, key=lambda n: ("physical" not in n.lower(), "tag" not in n.lower())
        )
        for name in names:
            is_main = name == names[0]
            for tag, rows in rows_by_tag(block.tags[name]).items():
                block.groups[f"{prefix if is_main and prefix else name}:{tag}"] = rows
                if is_main:
                    block.groups[str(tag)] = rows
                    earlier |= {str(tag)} if tag >= 0 else set()
        block.tags = {prefix or names[0]: block.tags[names[0]]} if names else {}
    return earlier


def add_named_parts(mesh: Elements, files: Sequence[Path], rounding: float) -> None:
    """Add the groups of the mesh's own parts and patches, and those in files of tags."""
    for block in mesh.blocks:
        if block.name:
            block.groups.setdefault(block.name, np.arange(len(block.nodes)))
    if not (files or mesh.patches):
        return
    nodes = _Nodes(mesh, rounding)
    for name, patch in mesh.patches.items():
        for block in patch.blocks:
            block.tags = {}
        _name_whole(patch, name)
        try:
            nodes.add_groups_of(patch, f"the patch {name}")
        except InputError as error:  # a slice or a probe, which matters only if it is named
            mesh.empty_groups[name] = str(error)
    for path in files:
        nodes.add_groups_of(_read_tags(path, mesh), path)


def _read_tags(path: Path, mesh: Elements) -> Elements:
    """Read a file of tags. As a whole it is a group too, under the stem of its name."""
    other = read_elements(path, "file of tags")
    check_numbers(path, other)
    if not other.blocks and not other.point_groups:
        raise InputError(f"{path} holds no cells: store tags as integer cell data", "tags")
    for block in other.blocks:
        # OpenGeoSys numbers a boundary's cells and nodes as in the whole mesh; those are no tags.
        block.tags = {n: tags for n, tags in block.tags.items() if not n.startswith("bulk_")}
    label_tags(
        other.blocks, path.stem if len({n for b in other.blocks for n in b.tags}) == 1 else ""
    )
    if not any(path.stem in block.groups for block in (*mesh.blocks, *other.blocks)):
        _name_whole(other, path.stem)
    return other


def _name_whole(part: Elements, name: str) -> None:
    """Make all of a part's cells, or its points if it has none, one group with this name."""
    if part.dimension == 0:
        part.point_groups.setdefault(name, np.arange(len(part.points)))
    for block in part.blocks:
        if block.dimension == part.dimension > 0:
            block.groups[name] = np.arange(len(block.nodes))


class _Nodes:
    """Finds another file's nodes among those of a mesh, by their positions."""

    def __init__(self, mesh: Elements, rounding: float) -> None:
        self._mesh = mesh
        own = [block.nodes.ravel() for block in mesh.blocks if block.dimension == mesh.dimension]
        self._used: Integers = np.unique(np.concatenate(own))
        points = mesh.points[self._used]
        self._axes = plane_axes(points) if mesh.dimension == 2 else [0, 1, 2]
        self._tree = KDTree(points[:, self._axes])
        self._slack = 2 * rounding + 1e-9 * np.ptp(points)

    def add_groups_of(self, other: Elements, name: object) -> None:
        """Add another file's groups to the mesh, or refuse them if their nodes are not its own."""
        points = in_space(other.points.astype(float))[:, self._axes]
        gaps, nearest = self._tree.query(np.nan_to_num(points))
        is_matched = gaps <= self._slack + 2 * rounding_of(other.points)
        blocks = [block for block in other.blocks if block.groups]
        for block in blocks:
            if not is_matched[block.nodes].all():
                place = format_point(points[block.nodes.ravel()[gaps[block.nodes].argmax()]])
                raise InputError(
                    f"{name} has a node at {place}, where the mesh has none: "
                    "export both from the same mesh",
                    "tags",
                )
        for block in blocks:
            nodes = self._used[nearest[block.nodes]]
            self._mesh.blocks.append(replace(block, nodes=nodes, is_only_tags=True))
        for label, rows in other.point_groups.items():
            self._mesh.point_groups[label] = self._used[nearest[rows[is_matched[rows]]]]
