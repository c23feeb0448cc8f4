"""From a file's elements to a domain: merged, split, checked, and with its groups."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from qmc_dolfinx.mesh.checks import check_cells, check_nodes, rounding_of
from qmc_dolfinx.mesh.domain import Domain, format_point, from_arrays
from qmc_dolfinx.mesh.elements import CORNERS, CellBlock, Elements, rows_by_tag
from qmc_dolfinx.mesh.groups import Members, add_groups
from qmc_dolfinx.mesh.readers.complaints import damaged
from qmc_dolfinx.mesh.readers.formats import read_elements
from qmc_dolfinx.mesh.splitting import Splitter
from qmc_dolfinx.support.arrays import Integers
from qmc_dolfinx.support.errors import InputError

_NAMES = {
    "quad": "quadrilaterals",
    "tetra": "tetrahedra",
    "wedge": "prisms",
    "hexahedron": "hexahedra",
}


def from_file(path: Path, tags: Sequence[Path] = ()) -> Domain:
    mesh = read_elements(path, "mesh")
    if mesh.dimension < 2:
        raise InputError(
            f"{path} has no cells of two or three dimensions. If it holds only facets, name it "
            "under the key tags, beside the mesh's file; in gmsh, put the surface or volume in a "
            "physical group too; from Fluent, export the mesh as Nastran or Abaqus"
        )
    _check_numbers(path, mesh)
    domain = from_elements(mesh, path, tags)
    if not domain.facet_groups:
        domain.hint = (
            f"{path} has no facet tags; if another file has them, name it under the key tags, as "
            'in tags = "facets.xdmf"'
        )
    return domain


def from_elements(mesh: Elements, name: object, tag_files: Sequence[Path] = ()) -> Domain:
    dimension, given = mesh.dimension, len(mesh.points)
    mesh.blocks = [block for block in mesh.blocks if len(block.nodes)]
    is_cell = [block.dimension == dimension for block in mesh.blocks]
    used = np.concatenate([block.nodes.ravel() for block in compress(mesh.blocks, is_cell)])
    check_nodes(name, mesh.points[used].astype(float), dimension)
    rounding, mesh.points = rounding_of(mesh.points[np.unique(used)]), mesh.points.astype(float)
    if mesh.has_pieces or len(np.unique(used)) == len(used):
        _merge(mesh, np.unique(used), name)
    own_labels = _label_tags(mesh.blocks, "")
    for path in tag_files:
        _add_tags(mesh, path, rounding)

    splitter = Splitter(mesh.points, dimension)
    cells: list[Integers] = []
    members: list[Members] = [{} for _ in range(4)]
    for block in _joined(mesh.blocks):
        if block.dimension == dimension or block.groups:
            simplices, rows = splitter.split(block)
            if block.dimension == dimension and not block.is_only_tags:
                cells.append(simplices)
            for label, chosen in block.groups.items():
                if len(chosen):
                    members[block.dimension].setdefault(label, []).append(
                        simplices[np.isin(rows, chosen)]
                    )
    all_cells = np.vstack(cells)
    # Gmsh 2.2 lists a cell once for each of its groups, and pieces repeat their neighbours' cells.
    all_cells = all_cells[np.sort(np.unique(np.sort(all_cells), axis=0, return_index=True)[1])]
    nodes = np.ascontiguousarray(splitter.points[:, :dimension])
    check_cells(name, nodes, all_cells)

    kept, numbered = np.unique(all_cells, return_inverse=True)
    domain = from_arrays(nodes[kept], numbered.reshape(all_cells.shape))
    domain.node_rows, domain.node_count = kept[domain.node_rows], given
    domain.extended, domain.remarks = (
        splitter.extended,
        mesh.remarks + _split_remark(mesh, len(all_cells)),
    )
    shortest = domain.facet_areas(domain.boundary).min() ** (1 / (dimension - 1))
    domain.rounding = min(rounding, shortest / 10)
    add_groups(domain, mesh, members, name)
    domain.later_labels = (domain.cell_groups.keys() | domain.facet_groups.keys()) - own_labels
    return domain


def _check_numbers(path: Path, mesh: Elements) -> None:
    for block in mesh.blocks:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(mesh.points):
            raise damaged(path, "cells refer to nodes that are not there")


def _merge(mesh: Elements, used: Integers, name: object) -> None:
    """Join coincident nodes. Only pieces and loose cells come here, so no slit is closed."""
    points = mesh.points[used]
    pairs = KDTree(points).query_pairs(1e-13 * np.abs(points).max(), output_type="ndarray")
    if not len(pairs):
        return
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(used), len(used)))
    places = connected_components(graph, directed=False)[1]
    targets = np.arange(len(mesh.points))
    targets[used] = used[np.unique(places, return_index=True)[1][places]]
    for block in mesh.blocks:
        block.nodes = targets[block.nodes]
    mesh.remarks.append(
        f"{name} is written in separate pieces or cells, so its coincident nodes were merged."
    )


def _label_tags(blocks: list[CellBlock], prefix: str) -> set[str]:
    """Make groups of the tags: TAG for the main set of a block, and SET:TAG for every set.

    Returns the labels that release 0.1.0 made too.
    """
    earlier = {label for block in blocks for label in block.groups}
    for block in blocks:
        names = sorted(
            block.tags, key=lambda n: ("physical" not in n.lower(), "tag" not in n.lower())
        )
        for name in names:
            for tag, rows in rows_by_tag(block.tags[name]).items():
                block.groups[f"{prefix or name}:{tag}" if name == names[0] else f"{name}:{tag}"] = (
                    rows
                )
                if name == names[0]:
                    block.groups[str(tag)] = rows
                    earlier |= {str(tag)} if tag >= 0 else set()
        block.tags = {prefix or names[0]: block.tags[names[0]]} if names else {}
    return earlier


def _add_tags(mesh: Elements, path: Path, rounding: float) -> None:
    other = read_elements(path, "file of tags")
    _check_numbers(path, other)
    _label_tags(
        other.blocks, path.stem if len({n for b in other.blocks for n in b.tags}) == 1 else ""
    )
    blocks = [block for block in other.blocks if block.groups]
    if not blocks and not other.point_groups:
        raise InputError(
            f"{path} holds no tags: store them as integer cell data, or as groups", "tags"
        )
    used = np.unique(
        np.concatenate([b.nodes.ravel() for b in mesh.blocks if b.dimension == mesh.dimension])
    )
    points = other.points.astype(float)
    if min(points.shape[1], mesh.points.shape[1]) == 2 or mesh.dimension == 2:
        points = points[:, :2]
    gaps, nearest = KDTree(mesh.points[used, : points.shape[1]]).query(np.nan_to_num(points))
    slack = 2 * (rounding + rounding_of(other.points)) + 1e-9 * np.ptp(mesh.points[used])
    for block in blocks:
        if (gaps[block.nodes] > slack).any():
            place = format_point(points[block.nodes.ravel()[gaps[block.nodes].argmax()]])
            raise InputError(
                f"{path} has a node at {place}, where the mesh has none: "
                "export both from the same mesh",
                "tags",
            )
        mesh.blocks.append(replace(block, nodes=used[nearest[block.nodes]], is_only_tags=True))
    mesh.point_groups |= {
        n: used[nearest[rows[gaps[rows] <= slack]]] for n, rows in other.point_groups.items()
    }


def _joined(blocks: list[CellBlock]) -> Iterator[CellBlock]:
    """One for each kind of cell, so that all cells bear on the order of a kind's nodes."""
    kinds = defaultdict(list)
    for block in blocks:
        kinds[block.shape, block.nodes.shape[1], block.is_only_tags].append(block)
    for (shape, _, is_only_tags), own in kinds.items():
        groups, offsets = defaultdict(list), np.cumsum([0, *(len(block.nodes) for block in own)])
        for block, offset in zip(own, offsets, strict=False):
            for label, rows in block.groups.items():
                groups[label].append(rows + offset)
        nodes = np.vstack([block.nodes for block in own])
        yield CellBlock(
            shape, nodes, {n: np.concatenate(r) for n, r in groups.items()}, {}, is_only_tags
        )


def _split_remark(mesh: Elements, cells: int) -> list[str]:
    kinds = {
        (f"{b.nodes.shape[1]}-node " if b.nodes.shape[1] > CORNERS.get(b.shape, 99) else "")
        + _NAMES.get(b.shape, f"{b.shape}s")
        for b in mesh.blocks
        if b.dimension == mesh.dimension and b.nodes.shape[1] > mesh.dimension + 1
    }
    simplices = "triangles" if mesh.dimension == 2 else "tetrahedra"
    listed = " and ".join(sorted(kinds))
    text = f"The mesh's {listed} were split through their nodes into {cells:,} {simplices}."
    return [text] if kinds else []
