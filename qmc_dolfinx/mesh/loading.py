"""Turns a file's elements into a domain.

In order, it merges the nodes of separate pieces, adds tags from other files, splits all cells into
simplices, checks them, repairs hanging nodes, and attaches the groups.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.checks import (
    check_cells,
    check_nodes,
    check_numbers,
    plane_axes,
    plane_remark,
    rounding_of,
)
from qmc_dolfinx.mesh.domain import Domain, from_arrays, rough_point
from qmc_dolfinx.mesh.elements import CORNERS, CellBlock, Elements
from qmc_dolfinx.mesh.groups import Members, add_groups
from qmc_dolfinx.mesh.readers.formats import read_elements
from qmc_dolfinx.mesh.seams import hanging_nodes, seam_facets, split_at
from qmc_dolfinx.mesh.splitting import Splitter
from qmc_dolfinx.mesh.tags import add_named_parts, label_tags

_NAMES = {
    "quad": "quadrilaterals",
    "tetra": "tetrahedra",
    "wedge": "prisms",
    "hexahedron": "hexahedra",
    "polyhedron": "polyhedra",
}


def from_file(path: Path, tags: Sequence[Path] = ()) -> Domain:
    """Return the domain of a mesh file, with the groups of any further files of `tags`."""
    mesh = read_elements(path, "mesh")
    if mesh.dimension < 2:
        raise InputError(
            f"{path} has no cells of two or three dimensions. If it holds only facets, name it "
            "under the key tags, beside the mesh's file; in gmsh, put the surface or volume in a "
            "physical group too; from Fluent, export the mesh as Nastran or Abaqus"
        )
    check_numbers(path, mesh)
    domain = from_elements(mesh, path, tags)
    if not domain.facet_groups:
        domain.hint = (
            f"{path} has no facet tags; if another file has them, name it under the key tags, as "
            'in tags = "facets.xdmf"'
        )
    return domain


def from_elements(mesh: Elements, name: object, tag_files: Sequence[Path] = ()) -> Domain:
    """Return the domain of these elements. `name` is what messages call the mesh."""
    mesh.blocks = [block for block in mesh.blocks if len(block.nodes)]
    volume = [block for block in mesh.blocks if block.dimension == mesh.dimension]
    used = np.unique(np.concatenate([block.nodes.ravel() for block in volume]))
    check_nodes(name, mesh.points[used].astype(float), mesh.dimension)
    # This goes by the points' own precision, so it comes before they are made doubles.
    rounding = rounding_of(mesh.points[used])
    mesh.points = mesh.points.astype(float)
    if mesh.has_pieces or len(used) == sum(map(_count_nodes, volume)):
        _merge(mesh, used, name)
    own_labels = label_tags(mesh.blocks, "")
    add_named_parts(mesh, tag_files, rounding)
    axes = plane_axes(mesh.points[used]) if mesh.dimension == 2 else [0, 1, 2]
    mesh.remarks += plane_remark(name, axes)

    splitter = Splitter(mesh.points[:, axes], mesh.dimension)
    cells, members = _simplices(mesh, splitter)
    check_cells(name, splitter.points, cells)
    domain = _domain_of(splitter.points, cells, rounding)
    seam = _unnamed_seam(domain, members, mesh, name)
    if len(seam) and mesh.dimension == 2 and (hanging := hanging_nodes(domain, seam)):
        cells = split_at(cells, hanging)
        for label, parts in members[2].items():
            members[2][label] = [split_at(part, hanging) for part in parts]
        mesh.remarks.append(
            f"{name} has hanging nodes, as near {rough_point(domain.midpoints(seam)[0])}, so the "
            "cells were split there and joined. If a wall is meant, tag its facets."
        )
        domain = _domain_of(splitter.points, cells, rounding)
        seam = _unnamed_seam(domain, members, mesh, name)
    if len(seam):
        raise InputError(
            f"{name} has hanging nodes, or cells that touch without sharing a face, near "
            f"{rough_point(domain.midpoints(seam)[0])}: mesh it so that the cells conform, or "
            "tag the facets there if a wall is meant"
        )

    domain.node_count = len(mesh.points)
    # `add_groups` needs this.
    domain.extended = splitter.extended
    domain.remarks = [*dict.fromkeys(mesh.remarks), *_split_remark(mesh, len(cells))]
    add_groups(domain, mesh, members, name)
    domain.later_labels = (domain.cell_groups.keys() | domain.facet_groups.keys()) - own_labels
    return domain


def _count_nodes(block: CellBlock) -> int:
    """Return the sum of the cells' numbers of nodes. A polyhedron lists some several times."""
    if not block.faces:
        return block.nodes.size
    return len(block.nodes) + int(np.count_nonzero(np.diff(np.sort(block.nodes))))


def _simplices(mesh: Elements, splitter: Splitter) -> tuple[Integers, list[Members]]:
    """Return the mesh's simplices, and for each dimension the simplices of each group."""
    cells: list[Integers] = []
    members: list[Members] = [{} for _ in range(4)]
    for block in _by_kind(mesh.blocks):
        if block.dimension != mesh.dimension and not block.groups:
            continue
        simplices, rows = splitter.split(block)
        if block.dimension == mesh.dimension and not block.is_only_tags:
            cells.append(simplices)
        for label, chosen in block.groups.items():
            if len(chosen):
                own = simplices[np.isin(rows, chosen)]
                members[block.dimension].setdefault(label, []).append(own)
    every = np.vstack(cells)
    # Gmsh 2.2 lists a cell once for each of its groups, and pieces repeat their neighbours' cells.
    return every[np.sort(np.unique(np.sort(every), axis=0, return_index=True)[1])], members


def _domain_of(nodes: Floats, cells: Integers, rounding: float) -> Domain:
    """Return the domain of these simplices, without the nodes that none of them uses."""
    kept, numbered = np.unique(cells, return_inverse=True)
    domain = from_arrays(nodes[kept], numbered.reshape(cells.shape))
    domain.node_rows = kept[domain.node_rows]
    shortest = domain.facet_areas(domain.boundary).min() ** (1 / (domain.dimension - 1))
    domain.rounding = min(rounding, shortest / 10)
    return domain


def _unnamed_seam(domain: Domain, members: list[Members], mesh: Elements, name: object) -> Integers:
    """Return the facets of seams that are in no group. The others stay walls, with a warning."""
    seam = seam_facets(domain)
    tagged = [part for parts in members[domain.dimension - 1].values() for part in parts]
    if not len(seam) or not tagged:
        return seam
    is_tagged = np.isin(seam, domain.find_facets(np.vstack(tagged)))
    if is_tagged.any():
        mesh.remarks.append(
            f"Warning: in {name}, cells touch without sharing a facet near "
            f"{rough_point(domain.midpoints(seam[is_tagged])[0])}. The facets there are tagged, so "
            "they are taken for boundaries."
        )
    return seam[~is_tagged]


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
    mesh.point_groups = {label: targets[nodes] for label, nodes in mesh.point_groups.items()}
    mesh.remarks.append(
        f"{name} is written in separate pieces or cells, so its coincident nodes were merged."
    )


def _by_kind(blocks: list[CellBlock]) -> Iterator[CellBlock]:
    """Yield one block for each kind of cell, so that all its cells show the order of its nodes."""
    kinds = defaultdict(list)
    for block in blocks:
        kinds[block.shape, block.nodes.shape[1], block.is_only_tags, block.faces].append(block)
    for (shape, _, is_only_tags, faces), own in kinds.items():
        parts = defaultdict(list)
        offsets = np.cumsum([0, *(len(block.nodes) for block in own)])
        for block, offset in zip(own, offsets, strict=False):
            for label, rows in block.groups.items():
                parts[label].append(rows + offset)
        groups = {label: np.concatenate(rows) for label, rows in parts.items()}
        nodes = np.vstack([block.nodes for block in own])
        yield CellBlock(shape, nodes, groups, is_only_tags=is_only_tags, faces=faces)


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
