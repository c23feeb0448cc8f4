"""Reads XDMF files. DOLFINx adds a grid for each set of tags and each function, which meshio
refuses.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.elements import CORNERS, CellBlock, Elements, is_tags, joined
from qmc_dolfinx.mesh.readers.complaints import EXPORT, companion
from qmc_dolfinx.mesh.readers.steps import Step, add_step

_SHAPES = {
    "polyv": "vertex", "polyl": "line", "edge": "line", "tri": "triangle", "quad": "quad",
    "polyg": "polygon", "tet": "tetra", "pyr": "pyramid", "wedge": "wedge", "hex": "hexahedron",
}  # fmt: skip
# The shape and the nodes of each type in a mixed topology. With 0, the number follows in the data.
_MIXED = {
    1: ("vertex", 0),
    2: ("line", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


type _Grids = list[ElementTree.Element]


def read_xdmf(path: Path) -> list[Step]:
    """Return a step for each mesh in the file. The grids of a spatial collection are its parts."""
    root = ElementTree.parse(path).getroot()
    if root.find(".//Grid/Geometry") is None or root.find(".//Grid/Topology") is None:
        raise InputError(
            f"{path} holds no mesh: write the mesh into it too, or name the file that has it"
        )
    parents = {child: parent for parent in root.iter() for child in parent}
    steps: list[list[_Grids]] = []  # for each step and each of its parts, the grids on its nodes
    points = None
    is_series = True
    for grid in root.iterfind(".//Grid"):
        geometry = grid.find("Geometry")
        own = points if geometry is None else _points(path, geometry)
        if own is None:
            continue
        if points is not None and np.array_equal(own, points):
            steps[-1][-1].append(grid)
            continue
        points = own
        if steps and _is_spatial(parents[grid]) and parents[steps[-1][-1][0]] is parents[grid]:
            steps[-1].append([grid])
        else:
            is_series &= not steps or parents[grid].tag == "Grid"
            steps.append([[grid]])
    remarks = [f"Warning: {path} holds several meshes, and only the first is read."]
    return [partial(_read_step, path, parts, [] if is_series else remarks) for parts in steps]


def _is_spatial(element: ElementTree.Element) -> bool:
    return element.tag == "Grid" and element.get("CollectionType", "").lower() != "temporal"


def _read_step(path: Path, parts: list[_Grids], remarks: list[str]) -> Elements:
    mesh = joined([_read_part(path, grids) for grids in parts])
    mesh.remarks += remarks
    return mesh


def _read_part(path: Path, grids: _Grids) -> Elements:
    """Return the cells and arrays of grids that all share the first one's nodes."""
    mesh = Elements(_points(path, grids[0].findall("Geometry")[0]), [])
    first = blocks = list[tuple[CellBlock, Any]]()
    for grid in grids:
        for array in grid.findall("Attribute"):
            if array.get("ItemType") or array.get("Center", "Node") not in ("Node", "Cell"):
                mesh.unread_arrays[array.get("Name", "")] = (
                    "it is neither at the nodes nor in the cells; write it as such, and not as a "
                    "checkpoint"
                )
        arrays = [a for a in grid.findall("Attribute") if a.get("ItemType") is None]
        for array in (a for a in arrays if a.get("Center", "Node") == "Node"):
            add_step(mesh.point_data, array.get("Name", ""), _array(path, array.find("DataItem")))
        in_cells = {
            a.get("Name", ""): _array(path, a.find("DataItem"))
            for a in arrays
            if a.get("Center") == "Cell"
        }
        if (topology := grid.find("Topology")) is not None:
            for block, rows in (blocks := list(_blocks(path, topology))):
                block.tags = {n: t.ravel()[rows] for n, t in in_cells.items() if is_tags(t)}
                block.data = {n: values[rows] for n, values in in_cells.items()}
                mesh.blocks.append(block)
            first = first or blocks
        # A function's grid refers to the first one's cells, or a time step's repeats them.
        count = sum(len(block.nodes) for block, _ in first)
        for block, rows in first if topology is None or _are_same(first, blocks) else ():
            block.data |= {
                n: values[rows] for n, values in in_cells.items() if len(values) == count
            }
    return mesh


def _are_same(first: list[tuple[CellBlock, Any]], other: list[tuple[CellBlock, Any]]) -> bool:
    pairs = zip(first, other, strict=False)
    return all(np.array_equal(a.nodes, b.nodes) for (a, _), (b, _) in pairs)


def _points(path: Path, geometry: ElementTree.Element) -> Floats:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(
            f"{path} has a structured grid ({kind}): {EXPORT}, as an unstructured grid"
        )
    parts = [_array(path, item).ravel() for item in geometry.findall("DataItem")]
    return np.column_stack(parts) if "_" in kind else parts[0].reshape(-1, len(kind))


def _array(path: Path, item: ElementTree.Element | None) -> np.ndarray:
    """Return a DataItem's numbers, from HDF5, a binary file or its own text."""
    if item is None or not (item.text or "").strip():
        raise InputError(f"{path} computes or omits some of its data, which is not read: {EXPORT}")
    text = str(item.text).strip()
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    if item.get("Format") == "HDF":
        name, _, dataset = text.rpartition(":")
        with h5py.File(companion(path, name)) as file:
            return np.asarray(file[dataset][()])
    kind = item.get("NumberType", item.get("DataType", "Float"))
    dtype = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[kind]
    if item.get("Format") == "Binary":
        order = ">" if item.get("Endian") == "Big" else "<"
        size = item.get("Precision", "1" if "Char" in kind else "4")
        offset = int(item.get("Seek", "0"))
        return np.fromfile(
            companion(path, text), order + dtype + size, np.prod(shape), offset=offset
        ).reshape(shape)
    values = np.array(text.split(), dtype=float).reshape(shape)
    # DOLFINx gives no type for its tags, but always a precision for real numbers.
    is_whole = dtype != "f" or not {"NumberType", "DataType", "Precision"} & item.attrib.keys()
    return values.astype(np.int64) if is_whole and (values % 1 == 0).all() else values


def _blocks(path: Path, topology: ElementTree.Element) -> Iterator[tuple[CellBlock, Any]]:
    """Yield each block of a topology, with the places of its cells among all of them."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    if shape is None and kind != "mixed":
        raise InputError(f"{path} has a topology of type {kind}, which is not read: {EXPORT}")
    first_number = int(topology.get("BaseOffset", "0"))
    nodes = _array(path, topology.find("DataItem")).astype(np.int64)
    if shape:
        if nodes.ndim == 1:
            size = topology.get("NodesPerElement", kind.partition("_")[2]) or CORNERS[shape]
            nodes = nodes.reshape(-1, int(size))
        if order := topology.get("Order"):
            nodes = nodes[:, list(map(int, order.split()))]
        yield CellBlock(shape, nodes - first_number), slice(None)
        return
    words = nodes.ravel().tolist()
    found = defaultdict(list)
    place = 0
    row = 0
    while place < len(words):
        if words[place] not in _MIXED:
            raise InputError(
                f"{path} has cells of XDMF's type {words[place]}, which is not read: {EXPORT}"
            )
        shape, size = _MIXED[words[place]]
        if not size:
            size = words[place + 1]
            place += 1
        found[shape, size].append((place + 1, row))
        place += 1 + size
        row += 1
    for (shape, size), cells in found.items():
        starts, rows = np.array(cells).T
        yield (
            CellBlock(shape, nodes.ravel()[starts[:, None] + np.arange(size)] - first_number),
            rows,
        )
