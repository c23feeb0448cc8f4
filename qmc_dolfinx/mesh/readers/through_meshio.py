"""The formats that meshio reads, with the tags and sets that each keeps in its own way."""

import io
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import h5py
import meshio._mesh
import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.elements import CORNERS, CellBlock, Elements, is_tags
from qmc_dolfinx.mesh.readers.complaints import EXPORT

# Its readers make these cells, which its mesh then refuses.
meshio._mesh.topological_dimension |= {
    "triangle7": 2,
    "quad5": 2,
    "tetra4": 3,
    "wedge15": 3,
    "pyramid13": 3,
}


def read_with_meshio(path: Path, file_format: str, mended: Path | None = None) -> Elements:
    """Read the file, or in its place a `mended` copy that meshio accepts."""
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(said):
        mesh = meshio._helpers.reader_map[file_format](str(mended or path))
    return from_meshio(path, mesh)


def from_meshio(path: Path, mesh: meshio.Mesh) -> Elements:
    """Return meshio's mesh as elements, with its integer arrays as tags and its sets as groups."""
    blocks = []
    for i, cells in enumerate(mesh.cells):
        block = CellBlock(shape_of(path, cells.type), np.asarray(cells.data, dtype=np.int64))
        for name, arrays in mesh.cell_data.items():
            block.data[name] = array = np.asarray(arrays[i])
            if is_tags(array):
                block.tags[name] = array.ravel()
        for name, members in mesh.cell_sets.items():
            if i < len(members) and members[i] is not None and not name.startswith("gmsh:"):
                block.groups[name] = np.asarray(members[i], dtype=np.int64)
        if "cell_tags" in block.tags:
            block.groups |= _families(block.tags["cell_tags"], getattr(mesh, "cell_tags", {}))
        blocks.append(block)
    nodes = {name: np.asarray(rows, dtype=np.int64) for name, rows in mesh.point_sets.items()}
    if "point_tags" in mesh.point_data:
        nodes |= _families(mesh.point_data["point_tags"], getattr(mesh, "point_tags", {}))
    return Elements(np.asarray(mesh.points), blocks, dict(mesh.point_data), nodes)


def shape_of(path: Path, cell_type: str) -> str:
    name = cell_type.lower().rstrip("0123456789")
    if name not in (*CORNERS, "polygon"):
        raise InputError(f"{path} has {name} cells, which are not read: {EXPORT}")
    return name


def _families(tags: Integers, names: Mapping[int, list[str]]) -> dict[str, Integers]:
    """Return the members of MED's groups. Each tag is a family, which may be in several groups."""
    families = defaultdict(list)
    for family, groups in names.items():
        for group in groups:
            families[group].append(family)
    return {group: np.flatnonzero(np.isin(tags, own)) for group, own in families.items()}


def read_one_zone(path: Path, file_format: str) -> Elements:
    """Read a Tecplot or SU2 file. Several zones are refused, since meshio would keep only one."""
    text = path.read_bytes()
    if len(re.findall(rb"(?im)^\s*(?:ZONE\b|NELEM\s*=)", text)) > 1:
        raise InputError(
            f"{path} has several zones, which are not read: save one zone alone, or {EXPORT}"
        )
    return read_with_meshio(path, file_format)


def read_med(path: Path) -> Elements:
    """Read Salome's format, unless its coordinates are cylindrical or spherical."""
    with h5py.File(path) as file:
        if any(mesh.attrs.get("REP", 0) in (1, 2) for mesh in file.get("ENS_MAA", {}).values()):
            raise InputError(f"{path} has cylindrical or spherical coordinates: {EXPORT}")
    return read_with_meshio(path, "med")
