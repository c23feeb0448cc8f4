"""VTK's XML and HDF files, whole or in the pieces that parallel programs write."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
from meshio._vtk_common import vtk_cells_from_data

from qmc_dolfinx.mesh.elements import Elements
from qmc_dolfinx.mesh.readers.complaints import EXPORT, companion, damaged
from qmc_dolfinx.mesh.readers.through_meshio import from_meshio, read_with_meshio
from qmc_dolfinx.support.errors import InputError


def read_vtu(path: Path) -> Elements:
    """meshio refuses the version that DOLFINx states, and of several pieces keeps the last."""
    text, mark, appended = path.read_bytes().partition(b"<AppendedData")
    text = re.sub(rb"(\w)='([^'\"]*)'", rb'\1="\2"', text)  # OpenFOAM's quotes
    if re.search(rb'Name="faceoffsets"', text):
        raise InputError(
            f"{path} has polyhedra, which are not split: write it with foamToVTK -poly-decomp, or "
            "apply ParaView's Tetrahedralize filter and save the result as .vtu"
        )
    text = re.sub(rb'(<VTKFile[^>]*\sversion=")[2-9][\d.]*', rb"\g<1>1.0", text)
    pieces = list(re.finditer(rb"<Piece\b.*?</Piece>", text, re.DOTALL))
    if not pieces or b"</VTKFile>" not in (appended or text):
        raise damaged(path, "it has no whole piece, or no end")
    found = []
    for piece in pieces:
        if not re.match(rb'[^>]*NumberOfCells="\s*0', piece[0]):
            with tempfile.NamedTemporaryFile(suffix=".vtu") as single:
                single.write(
                    text[: pieces[0].start()]
                    + piece[0]
                    + text[pieces[-1].end() :]
                    + mark
                    + appended
                )
                single.flush()
                found.append(read_with_meshio(path, "vtu", Path(single.name)))
    return _joined(found)


def read_pvtu(path: Path) -> Elements:
    pieces = ElementTree.parse(path).findall(".//Piece")
    return _joined([read_vtu(companion(path, piece.attrib["Source"])) for piece in pieces])


def read_pvd(path: Path) -> Elements:
    """The first time step's mesh, with the data of all steps that have as many nodes."""
    files = [
        companion(path, step.attrib["file"])
        for step in ElementTree.parse(path).findall(".//DataSet")
    ]
    if not files:
        raise InputError(f"{path} lists no data set: write the mesh into it")
    mesh, *later = ((read_pvtu if f.suffix == ".pvtu" else read_vtu)(f) for f in files)
    for i, step in enumerate(later, start=1):
        if np.array_equal(step.points, mesh.points):
            mesh.point_data |= {
                n + f" {i}" * (n in mesh.point_data): a for n, a in step.point_data.items()
            }
            for block, twin in zip(mesh.blocks, step.blocks, strict=False):
                block.data |= twin.data if np.array_equal(block.nodes, twin.nodes) else {}
    return mesh


def read_vtm(path: Path) -> Elements:
    """The unstructured grids of a multiblock file, as foamToVTK writes it; not its patches."""
    names = [entry.get("file", "") for entry in ElementTree.parse(path).iter("DataSet")]
    if not (grids := [companion(path, name) for name in names if name.endswith(".vtu")]):
        raise InputError(f"{path} lists no .vtu file: {EXPORT}")
    return _joined(list(map(read_vtu, grids)))


def read_vtkhdf(path: Path) -> Elements:
    with h5py.File(path) as file:
        grid = file["VTKHDF"]
        if "Types" not in grid or len(grid["NumberOfPoints"]) != 1:
            raise InputError(f"{path} is not one unstructured grid in one piece: {EXPORT}")
        points, count = grid["Points"][()], len(grid["Types"])
        cell_data = {n: a[:count] for n, a in grid.get("CellData", {}).items()}
        point_data = {n: a[: len(points)] for n, a in grid.get("PointData", {}).items()}
        arrays = grid["Connectivity"][()], grid["Offsets"][1:].astype(np.int64), grid["Types"][()]
    cells, data = vtk_cells_from_data(*arrays, cell_data)
    if sum(map(len, cells)) != count:
        raise InputError(f"{path} has cells of a type that is not read: {EXPORT}")
    return from_meshio(path, meshio.Mesh(points, cells, point_data, data))


def _joined(pieces: list[Elements]) -> Elements:
    if len(pieces) < 2:
        return pieces[0] if pieces else Elements(np.zeros((0, 3)), [])
    offsets = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [
        replace(block, nodes=block.nodes + offset)
        for piece, offset in zip(pieces, offsets, strict=False)
        for block in piece.blocks
    ]
    data = {n: np.concatenate([p.point_data[n] for p in pieces]) for n in pieces[0].point_data}
    return Elements(np.vstack([piece.points for piece in pieces]), blocks, data, has_pieces=True)
