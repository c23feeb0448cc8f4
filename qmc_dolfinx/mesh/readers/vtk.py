"""The VTK family, read by VTK's own readers: legacy, XML and VTKHDF files of any data set.

Files that only list other files (.pvd, .vtm, .pvtu, .series) are followed here, so that their
steps, parts and names are kept apart and a missing file is named.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from vtkmodules import vtkIOXML
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.elements import Elements, joined
from qmc_dolfinx.mesh.raster import Raster
from qmc_dolfinx.mesh.readers.complaints import companion, damaged
from qmc_dolfinx.mesh.readers.steps import Step, add_step
from qmc_dolfinx.mesh.readers.vtk_cells import as_elements, from_data_set, update_ghosts

_DATA_SETS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_LISTS_OF_PARTS = (
    "PUnstructuredGrid",
    "PPolyData",
    "vtkMultiBlockDataSet",
    "vtkPartitionedDataSet",
    "vtkPartitionedDataSetCollection",
)
_DEEPEST = 10  # of files that list files; deeper ones list themselves


class _Part(NamedTuple):
    """One data set of a file, with the name of the block that holds it."""

    name: str
    content: Elements | Raster | str  # text says why a patch could not be read
    is_surface: bool = False  # polygonal data, as OpenFOAM's patches are


def read_vtk(path: Path) -> list[Step]:
    """Return the time steps of any file of the family."""
    kind = _kind_of(path)
    if kind in ("Collection", "series"):
        return [partial(_read_step, path, files) for files in _files_by_time(path, kind)]
    if kind in _LISTS_OF_PARTS:
        return [lambda: _assembled(list(_parts_in(path, "", 0)))]
    reader = _reader(path, kind)
    return [partial(_read_time, path, reader, time) for time in _times(path, reader)]


def _kind_of(path: Path) -> str:
    """Return the type that an XML file states, or else "legacy", "hdf" or "series"."""
    with path.open("rb") as stream:
        head = stream.read(4096).decode("ascii", errors="ignore")
    if found := re.search(r"<VTKFile[^>]*?\stype\s*=\s*['\"](\w+)", head):
        return found[1]
    signs = {"# vtk DataFile": "legacy", "HDF\r\n": "hdf", "{": "series"}
    for sign, kind in signs.items():
        if head.lstrip().startswith(sign):
            return kind
    raise damaged(path, "it does not start as a VTK file does")


def _files_by_time(path: Path, kind: str) -> list[list[str]]:
    """Return for each time, in order, the names of the files that make up that step."""
    if kind == "series":
        entries = [(e["time"], e["name"]) for e in json.loads(path.read_bytes())["files"]]
    else:
        listed = ElementTree.parse(path).findall(".//DataSet")
        entries = [(entry.get("timestep") or 0, entry.attrib["file"]) for entry in listed]
    if not entries:
        raise InputError(f"{path} lists no data set: write the mesh into it")
    by_time = defaultdict(list)
    for time, name in entries:
        by_time[float(time)].append(name)
    return [by_time[time] for time in sorted(by_time)]


def _read_step(path: Path, names: list[str]) -> Elements | Raster:
    parts = [part for name in names for part in _parts_in(companion(path, name), "", 1)]
    return _assembled(parts)


def _read_time(path: Path, reader: Any, time: float | None) -> Elements | Raster:
    content = _assembled(_parts_at(path, reader, time, ""))
    # Release 0.2.0 read the grids of old legacy files as cells, and its stored work relies on that.
    is_old = reader.IsA("vtkDataReader") and reader.GetFileMajorVersion() < 5
    return as_elements(content) if is_old else content


def _parts_in(path: Path, name: str, depth: int) -> Iterator[_Part]:
    """Yield the data sets in a file and in those that it lists."""
    if depth > _DEEPEST:
        raise damaged(path, "it lists itself")
    kind = _kind_of(path)
    if kind not in _LISTS_OF_PARTS:
        reader = _reader(path, kind)
        yield from _parts_at(path, reader, _times(path, reader)[-1], name)
        return
    for own_name, file in _listed(ElementTree.parse(path).getroot(), name):
        try:
            other = companion(path, file)
        except InputError as error:
            # Users often copy a case without its patches, and need them only if they name one.
            if not (file.endswith(".vtp") and own_name != name):
                raise
            yield _Part(own_name, str(error), is_surface=True)
        else:
            yield from _parts_in(other, own_name, depth + 1)


def _listed(element: ElementTree.Element, name: str) -> Iterator[tuple[str, str]]:
    """Yield the files below an element, each after the name of its nearest named block."""
    name = element.get("name") or name
    if file := element.get("file") or element.get("Source"):
        yield name, file
    for child in element:
        yield from _listed(child, name)


def _reader(path: Path, kind: str) -> Any:
    if kind == "hdf":
        from vtkmodules.vtkIOHDF import vtkHDFReader

        reader: Any = vtkHDFReader()
    elif kind == "legacy":
        from vtkmodules.vtkIOLegacy import vtkGenericDataObjectReader

        reader = vtkGenericDataObjectReader()
        # By default it keeps only the first array of each kind.
        for arrays in ("Scalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{arrays}On")()
    elif kind in _DATA_SETS or kind.removeprefix("P") in _DATA_SETS:
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
        with path.open("rb") as stream:
            stream.seek(max(path.stat().st_size - 4096, 0))
            if b"</VTKFile>" not in stream.read():
                raise damaged(path, "it has no end")
    else:
        raise _not_a_grid(path, kind)
    reader.SetFileName(str(path))
    return reader


def _not_a_grid(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} holds VTK's {kind}, which is not read: apply ParaView's Resample To Image "
        "filter, and save the result as .vti"
    )


def _times(path: Path, reader: Any) -> list[float | None]:
    with _errors_raised(path):
        reader.UpdateInformation()
    key = vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    return list(reader.GetOutputInformation(0).Get(key) or [None])


def _parts_at(path: Path, reader: Any, time: float | None, name: str) -> list[_Part]:
    with _errors_raised(path):
        if time is None:
            reader.Update()
        else:
            reader.UpdateTimeStep(time)
    parts = list(_leaves(path, reader.GetOutputDataObject(0), name))
    if reader.IsA("vtkXMLUnstructuredDataReader") and reader.GetNumberOfPieces() > 1:
        for part in parts:
            if isinstance(part.content, Elements):
                part.content.has_pieces = True
    return parts


def _leaves(path: Path, data: Any, name: str) -> Iterator[_Part]:
    """Yield the data sets within one of VTK's objects, which may be a tree of them."""
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        yield _Part(name, from_data_set(path, data), bool(data.IsA("vtkPolyData")))
        return
    if data.IsA("vtkPartitionedDataSet"):
        children = map(data.GetPartitionAsDataObject, range(data.GetNumberOfPartitions()))
    elif data.IsA("vtkPartitionedDataSetCollection"):
        children = map(data.GetPartitionedDataSet, range(data.GetNumberOfPartitionedDataSets()))
    elif data.IsA("vtkMultiBlockDataSet"):
        children = map(data.GetBlock, range(data.GetNumberOfBlocks()))
    else:
        raise _not_a_grid(path, data.GetClassName())
    for i, child in enumerate(children):
        own_name = data.GetMetaData(i).Get(data.NAME()) if data.HasMetaData(i) else None
        yield from _leaves(path, child, own_name or name)


@contextmanager
def _errors_raised(path: Path) -> Iterator[None]:
    """Raise what VTK would only print, before it went on with whatever it had read."""
    window = vtkStringOutputWindow()
    earlier_window = vtkOutputWindow.GetInstance()
    earlier_verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(earlier_window)
        vtkLogger.SetStderrVerbosity(earlier_verbosity)
    for message in filter(str.strip, window.GetOutput().split("\n\n")):
        # A newer version of the format than the reader knows gets a warning, and is read.
        if not re.search(r"(?i)version", message) or message.lstrip().startswith("ERROR"):
            detail = re.sub(r"(?s)^.*?line \d+\n(\w+ \(\w+\): )?", "", message)
            raise damaged(path, " ".join(detail.split()))


def _assembled(parts: list[_Part]) -> Elements | Raster:
    """Join the parts of a step into one mesh.

    Surfaces beside cells of more dimensions are patches.
    """
    if len(parts) == 1 and isinstance(parts[0].content, Raster):
        return parts[0].content
    unread = {part.name: part.content for part in parts if isinstance(part.content, str)}
    read = [(p, as_elements(p.content)) for p in parts if not isinstance(p.content, str)]
    dimension = max((mesh.dimension for _, mesh in read), default=0)
    if unread and all(part.is_surface for part, _ in read):
        raise InputError(next(iter(unread.values())))
    pieces: list[Elements] = []
    patches = defaultdict(list)
    for part, mesh in read:
        if part.is_surface and mesh.dimension < dimension:
            patches[part.name].append(mesh)
        elif len(mesh.points) and (mesh.blocks or not dimension):  # cells, or a cloud of points
            for block in mesh.blocks:
                block.name = part.name
            _add_piece(pieces, mesh)
    whole = joined(pieces)
    update_ghosts(whole)
    whole.patches = {name: joined(own) for name, own in patches.items() if name}
    whole.empty_groups |= unread  # a missing patch is an error only if the user names it
    return whole


def _add_piece(pieces: list[Elements], mesh: Elements) -> None:
    """Append a piece, or only take its arrays if it repeats the cells of an earlier one.

    DOLFINx writes such pieces for several functions at one time.
    """
    for piece in pieces:
        pairs = list(zip(piece.blocks, mesh.blocks, strict=False))
        if np.array_equal(piece.points, mesh.points) and (
            len(piece.blocks) == len(mesh.blocks)
            and all(np.array_equal(own.nodes, other.nodes) for own, other in pairs)
        ):
            for name, values in mesh.point_data.items():
                add_step(piece.point_data, name, values)
            for own, other in pairs:
                own.data |= other.data
            return
    pieces.append(mesh)
