"""The formats that meshio reads, with the tags and sets that each keeps in its own way."""

import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio._mesh
import numpy as np

from qmc_dolfinx.mesh.elements import CORNERS, FACES, CellBlock, Elements, is_tags, sides
from qmc_dolfinx.support.arrays import Integers
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.files import read_text

_SHAPES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra", "polygon": "polygon"}
_SHAPES |= {shape: shape for shape in CORNERS}
_BOOKKEEPING = ("vtkghost", "vtkoriginal", "vtkprocess")

# Its readers make these cells, which its mesh then refuses.
meshio._mesh.topological_dimension |= {
    "triangle7": 2,
    "quad5": 2,
    "tetra4": 3,
    "wedge15": 3,
    "pyramid13": 3,
}


def read_with_meshio(path: Path, file_format: str, mended: Path | None = None) -> Elements:
    """The file, or in its place a copy that meshio accepts."""
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(said):
        mesh = meshio._helpers.reader_map[file_format](str(mended or path))
    if skipped := re.search(r"cannot handle \(type (\d+)", " ".join(said.getvalue().split())):
        raise InputError(
            f"{path} has cells of VTK's type {skipped[1]}, which is not read: apply ParaView's "
            "Tetrahedralize filter, and save the result as .vtu"
        )
    return from_meshio(path, mesh)


def from_meshio(path: Path, mesh: meshio.Mesh) -> Elements:
    blocks = []
    for i, cells in enumerate(mesh.cells):
        block = CellBlock(shape_of(path, cells.type), np.asarray(cells.data, dtype=np.int64))
        for name, arrays in mesh.cell_data.items():
            block.data[name] = array = np.asarray(arrays[i])
            if is_tags(array) and not name.lower().startswith(_BOOKKEEPING):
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
    name = cell_type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if name not in _SHAPES:
        raise InputError(
            f"{path} has {name} cells, which are not split: apply ParaView's Tetrahedralize "
            "filter, and save the result as .vtu"
        )
    return _SHAPES[name]


def _families(tags: Integers, names: Mapping[int, list[str]]) -> dict[str, Integers]:
    """MED's groups: each family belongs to several."""
    families = defaultdict(list)
    for family, groups in names.items():
        for group in groups:
            families[group].append(family)
    return {group: np.flatnonzero(np.isin(tags, own)) for group, own in families.items()}


def read_exodus(path: Path) -> Elements:
    """With the names of the blocks and the side sets, which meshio passes over."""
    import netCDF4

    mesh = read_with_meshio(path, "exodus")
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)

        def labels(kind: str, i: int) -> set[str]:
            found = {str(file[f"{kind}_prop1"][i])} if f"{kind}_prop1" in file.variables else set()
            if f"{kind}_names" in file.variables:
                found.add(
                    file[f"{kind}_names"][i]
                    .tobytes()
                    .split(b"\0")[0]
                    .decode(errors="replace")
                    .strip()
                )
            return found - {""}

        def numbered(prefix: str) -> list[int]:
            return [
                int(n.removeprefix(prefix))
                for n in file.variables
                if re.fullmatch(rf"{prefix}\d+", n)
            ]

        blocks = list(zip(numbered("connect"), mesh.blocks, strict=True))
        mesh.point_groups = {
            label: file[f"node_ns{n}"][:] - 1
            for n in numbered("node_ns")
            for label in labels("ns", n - 1)
        }
        first = 0
        for number, block in sorted(blocks, key=lambda pair: pair[0]):
            block.groups |= dict.fromkeys(labels("eb", number - 1), np.arange(len(block.nodes)))
            for n in numbered("elem_ss") if block.shape in FACES else ():
                rows, faces = file[f"elem_ss{n}"][:] - 1 - first, file[f"side_ss{n}"][:] - 1
                if "SHELL" in file[f"connect{number}"].elem_type.upper():
                    faces -= 2  # its first two sides are its top and bottom
                is_own = (rows >= 0) & (rows < len(block.nodes)) & (faces >= 0)
                for face in np.unique(faces[is_own]):
                    members = rows[is_own & (faces == face)]
                    mesh.blocks += [
                        sides(block, members, face, label) for label in labels("ss", n - 1)
                    ]
            first += len(block.nodes)
    return mesh


def read_nastran(path: Path) -> Elements:
    """meshio needs the lines that open and close the bulk data, which meshers leave out."""
    text = read_text(path, "mesh", 2 << 30)
    with tempfile.NamedTemporaryFile("w", suffix=".bdf") as whole:
        whole.write("BEGIN BULK\n" * ("BEGIN BULK" not in text) + text + "\nENDDATA\n")
        whole.flush()
        return read_with_meshio(path, "nastran", Path(whole.name))
