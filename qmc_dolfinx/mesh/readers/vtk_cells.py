"""Turns VTK's data sets into our arrays. No VTK filter is run, as one could crash on a bad file."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import vtk_to_numpy

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.elements import CORNERS, CellBlock, Elements, is_tags
from qmc_dolfinx.mesh.raster import DUPLICATE, HIDDEN_CELL, HIDDEN_POINT, Raster, structured_cells
from qmc_dolfinx.mesh.readers.complaints import damaged

# VTK's cell types, as numbered in vtkCellType.h. Bézier cells are left out, since their nodes do
# not lie on the cell.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 4, 21, 35, 68),
    "triangle": (5, 6, 22, 34, 69),
    "polygon": (7,),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27, 74),
    "polyhedron": (15, 16, 42),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_EMPTY = 0
_POLYHEDRON = 42
_HEXAHEDRON = 12
# Poly-vertices, poly-lines and triangle strips, in which each further node adds a cell.
_CHAINS = (2, 4, 6)
_PRISMS = (15, 16)  # on a pentagon and a hexagon
# Pixels, voxels and wedges, whose corners VTK orders otherwise than we do.
_CORNER_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
_BOOKKEEPING = ("vtkghost", "vtkoriginal", "vtkprocess")
# A ghost and its owner have the same coordinates, but for the order in which a centre is summed.
_SAME_PLACE = 1e-9


def from_data_set(path: Path, data: Any) -> Elements | Raster:
    """Return a raster for an image or a rectilinear grid, and otherwise the cells."""
    point_data = _arrays(data.GetPointData(), data.GetNumberOfPoints(), path)
    cell_data = _arrays(data.GetCellData(), data.GetNumberOfCells(), path)
    if not data.GetNumberOfPoints():
        return Elements(np.zeros((0, 3)), [])
    if data.IsA("vtkImageData") or data.IsA("vtkRectilinearGrid"):
        return replace(_raster(data), point_data=point_data, cell_data=cell_data)
    if data.IsA("vtkStructuredGrid"):
        blocks = [CellBlock(*structured_cells((np.diff(data.GetExtent())[::2] + 1).tolist()))]
    elif data.IsA("vtkPolyData"):
        blocks = list(_blocks(path, data, *_polygonal_cells(data)))
    else:
        types = np.full(data.GetNumberOfCells(), _HEXAHEDRON)
        if len(types) and data.IsA("vtkUnstructuredGrid"):
            types = vtk_to_numpy(data.GetCellTypes())
        blocks = list(_blocks(path, data, types, *_cell_array(data.GetCells())))
    for block in blocks:
        rows = slice(None) if block.order is None else block.order
        block.data = {name: values[rows] for name, values in cell_data.items()}
    return Elements(vtk_to_numpy(data.GetPoints().GetData()).copy(), blocks, point_data)


def as_elements(content: Elements | Raster) -> Elements:
    """Return the cells with their integer arrays as tags, and without those that the file hides."""
    mesh = content.as_elements() if isinstance(content, Raster) else content
    update_ghosts(mesh)
    hidden_points = mesh.point_data.get("vtkGhostType", np.zeros(0, int)).astype(int) & HIDDEN_POINT
    for block in mesh.blocks:
        ghosts = block.data.get("vtkGhostType", np.zeros(len(block.nodes)))
        is_shown = ghosts.astype(int) & HIDDEN_CELL == 0
        if hidden_points.any():
            is_shown &= ~hidden_points[block.nodes].any(axis=1)
        if not is_shown.all():
            block.nodes = block.nodes[is_shown]
            block.order = None if block.order is None else block.order[is_shown]
            block.data = {name: values[is_shown] for name, values in block.data.items()}
        block.tags = {
            name: values.ravel()
            for name, values in block.data.items()
            if is_tags(values) and not name.lower().startswith(_BOOKKEEPING)
        }
    return mesh


def update_ghosts(mesh: Elements) -> None:
    """Give each ghost cell or point its owner's values, which its writer may not have sent."""
    _from_owners(mesh.points, mesh.point_data)
    blocks = [block for block in mesh.blocks if block.dimension == mesh.dimension]
    if not any("vtkGhostType" in block.data for block in blocks):
        return
    for block in blocks:  # a piece without ghosts need not have the array
        block.data.setdefault("vtkGhostType", np.zeros(len(block.nodes), np.uint8))
    names = [name for name in blocks[0].data if all(name in block.data for block in blocks)]
    arrays = {name: np.concatenate([block.data[name] for block in blocks]) for name in names}
    centres = [mesh.points[block.nodes].mean(axis=1, dtype=float) for block in blocks]
    _from_owners(np.vstack(centres), arrays)
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for name, values in arrays.items():
        for block, own in zip(blocks, np.split(values, ends[:-1]), strict=True):
            block.data[name][...] = own  # in place, since its tags share the array


def _from_owners(places: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
    is_ghost = arrays.get("vtkGhostType", np.zeros(0)).ravel().astype(int) & DUPLICATE > 0
    if not is_ghost.any() or is_ghost.all():
        return
    owners = np.flatnonzero(~is_ghost)
    gaps, nearest = KDTree(places[owners]).query(places[is_ghost])
    has_owner = gaps <= _SAME_PLACE * np.ptp(places, axis=0).max()
    for name, values in arrays.items():
        if not name.lower().startswith(_BOOKKEEPING) and len(values) == len(places):
            values[np.flatnonzero(is_ghost)[has_owner]] = values[owners[nearest[has_owner]]]


def _arrays(attributes: Any, count: int, path: Path) -> dict[str, np.ndarray]:
    """Return the arrays of numbers. Those of text, and those left empty, are passed over."""
    found = {}
    for i in range(attributes.GetNumberOfArrays()):
        array = attributes.GetArray(i)
        if array is None or array.IsA("vtkBitArray") or not array.GetNumberOfTuples():
            continue
        if array.GetNumberOfTuples() < count:
            raise damaged(path, f"its array {array.GetName()!r} is too short")
        found[array.GetName() or f"array{i}"] = vtk_to_numpy(array)[:count].copy()
    return found


def _raster(data: Any) -> Raster:
    if data.IsA("vtkRectilinearGrid"):
        lines = (data.GetXCoordinates(), data.GetYCoordinates(), data.GetZCoordinates())
        return Raster([vtk_to_numpy(line).astype(float) for line in lines])
    ends = np.reshape(data.GetExtent(), (3, 2))
    return Raster(
        [
            h * np.arange(first, last + 1)
            for h, (first, last) in zip(data.GetSpacing(), ends, strict=True)
        ],
        origin=np.array(data.GetOrigin()),
        axes=np.reshape(data.GetDirectionMatrix().GetData(), (3, 3)),
    )


def _cell_array(cells: Any) -> tuple[Integers, Integers]:
    """Return where each cell's nodes start, and all the nodes."""
    if cells is None or not cells.GetNumberOfCells():
        return np.zeros(1, dtype=np.int64), np.zeros(0, dtype=np.int64)
    offsets = vtk_to_numpy(cells.GetOffsetsArray()).astype(np.int64)
    return offsets, vtk_to_numpy(cells.GetConnectivityArray()).astype(np.int64)


def _polygonal_cells(data: Any) -> tuple[Integers, Integers, Integers]:
    """Return the types, offsets and nodes, as an unstructured grid would have them."""
    arrays = {2: data.GetVerts(), 4: data.GetLines(), 7: data.GetPolys(), 6: data.GetStrips()}
    offsets, nodes = zip(*map(_cell_array, arrays.values()), strict=True)
    sizes = np.concatenate([np.diff(each) for each in offsets])
    types = np.repeat(list(arrays), [len(each) - 1 for each in offsets])
    types[(types == 7) & (sizes == 3)] = 5
    types[(types == 7) & (sizes == 4)] = 9
    return types, np.cumsum([0, *sizes]), np.concatenate(nodes)


def _blocks(
    path: Path, data: Any, types: Integers, offsets: Integers, nodes: Integers
) -> Iterator[CellBlock]:
    """Yield a block for each type and size of cell, in the order in which they first appear."""
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < data.GetNumberOfPoints():
        raise damaged(path, "cells refer to nodes that are not there")
    sizes = np.where(types == _POLYHEDRON, 0, np.diff(offsets))
    kinds = sizes * 256 + types
    for first in np.sort(np.unique(kinds, return_index=True)[1]):
        kind = int(types[first])
        rows = np.flatnonzero(kinds == kinds[first])
        cells = nodes[offsets[rows, None] + np.arange(sizes[first])]
        if kind == _EMPTY:
            continue
        if kind not in _SHAPES:
            raise InputError(
                f"{path} has cells of VTK's type {kind}, which is not read: apply ParaView's "
                "Tetrahedralize filter, and save the result as .vtu"
            )
        shape = _SHAPES[kind]
        if sizes[first] < CORNERS.get(shape, 0):
            raise damaged(path, f"a {shape} has only {sizes[first]} nodes")
        if kind == _POLYHEDRON:
            yield from _polyhedra(path, data, rows)
        elif kind in _PRISMS:
            yield CellBlock(shape, cells, faces=_prism_faces(cells.shape[1] // 2), order=rows)
        elif kind in _CHAINS:
            links = np.lib.stride_tricks.sliding_window_view(cells, CORNERS[shape], axis=1)
            order = rows.repeat(links.shape[1])
            yield CellBlock(shape, links.reshape(len(order), -1), order=order)
        else:
            yield CellBlock(shape, cells[:, _CORNER_ORDERS.get(kind, slice(None))], order=rows)


def _prism_faces(sides: int) -> tuple[tuple[int, ...], ...]:
    walls = [(i, (i + 1) % sides, (i + 1) % sides + sides, i + sides) for i in range(sides)]
    return tuple(range(sides)), tuple(range(sides, 2 * sides)), *walls


def _polyhedra(path: Path, data: Any, rows: Integers) -> Iterator[CellBlock]:
    """Yield a block for each list of face sizes. A cell's nodes are those of its faces in turn."""
    face_offsets, face_nodes = _cell_array(data.GetPolyhedronFaces())
    cell_offsets, cell_faces = _cell_array(data.GetPolyhedronFaceLocations())
    if len(cell_offsets) <= rows.max() + 1 or not np.diff(cell_offsets)[rows].all():
        raise damaged(path, "a polyhedron has no faces")
    face_sizes = np.diff(face_offsets)
    listed_sizes = face_sizes[cell_faces].tolist()
    by_sizes = defaultdict(list)
    for row, start, end in zip(rows, cell_offsets[rows], cell_offsets[rows + 1], strict=True):
        by_sizes[tuple(sorted(listed_sizes[start:end]))].append(row)
    for sizes, own in by_sizes.items():
        faces = cell_faces[cell_offsets[own, None] + np.arange(len(sizes))]
        faces = np.take_along_axis(faces, face_sizes[faces].argsort(axis=1, kind="stable"), axis=1)
        columns = [
            face_nodes[face_offsets[face, None] + np.arange(size)]
            for face, size in zip(faces.T, sizes, strict=True)
        ]
        ends = np.cumsum(sizes).tolist()
        places = tuple(tuple(range(end - size, end)) for end, size in zip(ends, sizes, strict=True))
        yield CellBlock("polyhedron", np.hstack(columns), faces=places, order=np.array(own))
