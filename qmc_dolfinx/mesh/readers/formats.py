"""Mesh files read into arrays, and checked before DOLFINx sees them."""

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from qmc_dolfinx.mesh.readers.gmsh import Groups, read_gmsh
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.files import check_readable

MAX_BYTES = 2 << 30
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_FAMILIES = {"quad": "quadrilateral", "hexahedron": "hexahedral", "wedge": "prism"}


@dataclass(frozen=True)
class MeshArrays:
    """Cells and groups name their vertices by the row in `nodes`, unused rows included."""

    nodes: Floats
    cells: Integers
    cell_groups: dict[str, Integers]
    facet_groups: dict[str, Integers]


def read_mesh(path: Path) -> MeshArrays:
    mesh, groups = read_with_meshio(path, "mesh")
    dimension = max((block.dim for block in mesh.cells), default=0)
    if dimension < 2:
        raise InputError(
            f"{path} has no triangles or tetrahedra: mesh it in 2D or 3D, and in gmsh put the "
            "surface or volume in a physical group too"
        )
    kinds = {block.type for block in mesh.cells if block.dim == dimension}
    if unsupported := sorted(kinds - {_SIMPLICES[dimension]}):
        family = _FAMILIES.get(unsupported[0], "second-order or other")
        raise InputError(
            f"{path} has {', '.join(unsupported)} cells ({family}): export first-order "
            "triangles or tetrahedra only, and raise the degree instead"
        )
    members: dict[int, dict[str, list[Integers]]] = defaultdict(lambda: defaultdict(list))
    for block, labelled in zip(mesh.cells, groups, strict=True):
        if block.type in _SIMPLICES.values():
            for label, rows in labelled.items():
                members[block.dim][label].append(block.data[rows].astype(np.int64))
    cell_groups, facet_groups = (
        {label: np.vstack(parts) for label, parts in members[d].items()}
        for d in (dimension, dimension - 1)
    )
    cells = np.vstack([b.data for b in mesh.cells if b.dim == dimension]).astype(np.int64)
    # Gmsh 2.2 lists a cell once for each of its groups.
    cells = cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]
    nodes = _checked_nodes(path, np.asarray(mesh.points, dtype=float), cells)
    _check_cells(path, nodes, cells)
    return MeshArrays(nodes, cells, cell_groups, facet_groups)


def read_with_meshio(path: Path, what: str) -> tuple[meshio.Mesh, Groups]:
    check_readable(path, what, MAX_BYTES)
    suffix = path.suffix.lower()
    if suffix not in (".msh", ".xdmf", ".xmf", ".vtu"):
        raise InputError(f"the {what} {path} must be a .msh, .xdmf or .vtu file: convert it")
    with _as_input_error(path):
        if suffix == ".msh":
            return read_gmsh(path)
        mesh = meshio.vtu.read(str(path)) if suffix == ".vtu" else _read_xdmf(path)
        return mesh, _groups_from_cell_data(mesh)


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    except InputError:
        raise
    except Exception as error:  # meshio raises whatever a damaged file leads it into
        detail = str(error)[:200] or type(error).__name__
        raise InputError(
            f"{path} is truncated, damaged or not what its suffix says ({detail}): "
            "copy or export it again"
        ) from None


def _read_xdmf(path: Path) -> meshio.Mesh:
    grids = ElementTree.parse(path).findall("Domain/Grid")
    if len(grids) == 1:
        return meshio.xdmf.read(str(path))

    # DOLFINx adds a grid for each set of tags or values, which meshio does not read.
    def array(item: ElementTree.Element | None) -> Floats:
        if item is None or item.text is None:
            raise ValueError("a grid lacks its data")
        if item.get("Format") != "HDF":
            shape = [int(size) for size in item.attrib["Dimensions"].split()]
            return np.array(item.text.split(), dtype=float).reshape(shape)
        name, _, dataset = item.text.strip().rpartition(":")
        with h5py.File(path.parent / name) as file:
            return file[dataset][()]

    names = {"polyline": "line", "tetrahedron": "tetra", "quadrilateral": "quad"}
    blocks, tags = [], []
    for grid in grids:
        if (topology := grid.find("Topology")) is not None:
            kind = topology.attrib["TopologyType"].lower()
            kind = names.get(kind, kind.replace("tetrahedron", "tetra").replace("_", ""))
            if kind != "polyvertex":
                blocks.append((kind, array(topology.find("DataItem")).astype(np.int64)))
                item = grid.find("Attribute[@Center='Cell']/DataItem")
                values = np.full(len(blocks[-1][1]), -1) if item is None else array(item)
                tags.append(values.astype(np.int64).ravel())
    return meshio.Mesh(array(grids[0].find("Geometry/DataItem")), blocks, cell_data={"tag": tags})


def _groups_from_cell_data(mesh: meshio.Mesh) -> Groups:
    """The tags are the first integer cell data, preferring "physical" or "tag" in the name."""
    names = [name for name, data in mesh.cell_data.items() if data[0].dtype.kind in "iu"]
    names.sort(key=lambda name: ("physical" not in name.lower(), "tag" not in name.lower()))
    if not names:
        return [{} for _ in mesh.cells]
    return [
        {str(tag): np.flatnonzero(tags.ravel() == tag) for tag in np.unique(tags) if tag >= 0}
        for tags in mesh.cell_data[names[0]]
    ]


def _checked_nodes(path: Path, nodes: Floats, cells: Integers) -> Floats:
    if cells.size == 0 or cells.min() < 0 or cells.max() >= len(nodes):
        raise InputError(f"{path}: cells refer to nodes that are not there; export it again")
    used, dimension = nodes[np.unique(cells)], cells.shape[1] - 1
    if not np.isfinite(used).all() or nodes.shape[1] < dimension:
        raise InputError(f"{path}: a node has a missing or non-finite coordinate; export it again")
    extent = np.ptp(used, axis=0)
    if extent[dimension:].sum() > 1e-10 * extent.max():
        raise InputError(
            f"{path}: its triangles do not lie in a plane z = constant. Rotate a 2D mesh into "
            "z = 0; for 3D, mesh the volume and put it in a physical group"
        )
    return np.ascontiguousarray(nodes[:, :dimension])


def _check_cells(path: Path, nodes: Floats, cells: Integers) -> None:
    ordered = np.sort(cells)
    edges = nodes[ordered[:, 1:]] - nodes[ordered[:, :1]]
    volumes, dimension = np.linalg.det(edges), nodes.shape[1]
    # Flat within the rounding of the coordinates: a boundary layer's cells are thin, but not so.
    axes = np.linalg.svd(edges, compute_uv=False)
    flat = axes[:, -1] <= 16 * np.spacing(np.abs(nodes[cells]).max(axis=(1, 2)))
    if flat.any():
        raise InputError(
            f"{path} is degenerate: the cell at {nodes[cells[flat.argmax()]].mean(axis=0)} has "
            "zero area or volume; remesh it"
        )
    # The cells at a facet must lie on opposite sides of it.
    sides = [
        np.column_stack([np.delete(ordered, i, axis=1), volumes * (-1) ** i > 0])
        for i in range(dimension + 1)
    ]
    distinct, counts = np.unique(np.vstack(sides), axis=0, return_counts=True)
    if counts.max() > 1:
        place = nodes[distinct[counts.argmax(), :-1]].mean(axis=0)
        raise InputError(f"{path} is degenerate: cells overlap at {place}; remesh it")
