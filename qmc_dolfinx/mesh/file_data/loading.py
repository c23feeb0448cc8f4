"""Finds a named array in a file of any kind, and returns it as a mesh of some dimension sees it."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from qmc_dolfinx.core.arrays import Floats, in_space
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.files import check_readable
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.layout import without_unit
from qmc_dolfinx.core.tables.numbers import suspect_codes
from qmc_dolfinx.core.tables.sheets import OTHER_SUFFIXES, SUFFIXES
from qmc_dolfinx.mesh.checks import check_numbers, plane_axes, plane_remark
from qmc_dolfinx.mesh.elements import Elements
from qmc_dolfinx.mesh.file_data.array import TOO_THICK, FileArray, in_plane, is_missing
from qmc_dolfinx.mesh.file_data.gis import read_esri, read_geotiff
from qmc_dolfinx.mesh.file_data.on_cells import OnCells
from qmc_dolfinx.mesh.file_data.on_raster import OnRaster
from qmc_dolfinx.mesh.file_data.point_table import PointTable
from qmc_dolfinx.mesh.file_data.scattered import Scattered
from qmc_dolfinx.mesh.raster import Raster, hidden_points
from qmc_dolfinx.mesh.readers.formats import MAX_BYTES, read_steps
from qmc_dolfinx.mesh.readers.steps import Step, latest

_WHAT = "file of data"
_TABLES = (".csv", ".tsv", ".txt", ".xyz", ".dat", ".tab", ".gslib", ".eas", ".out", *SUFFIXES)
_NOT_READ = {
    OTHER_SUFFIXES: "a spreadsheet that is not read: save it as .xlsx or CSV",
    (".shp", ".gpkg", ".geojson"): "a file of shapes: rasterise it, or export its points as CSV",
    (".nc", ".img", ".adf", ".grd"): "a raster that is not read: convert it to GeoTIFF",
    (".npy", ".npz"): "a matrix that does not say where it lies: save it as an ESRI ASCII grid",
}


def read_array(
    path: Path, name: str | None, dimension: int, keys: TableKeys | None = None
) -> FileArray:
    """Return the array from the last step that has it. Without a name, it must be the only one."""
    if path.suffix.lower() not in (".foam", ".bp"):  # a case's marker is empty, and this a folder
        check_readable(path, _WHAT, MAX_BYTES)
    head = _head_of(path)
    keys = keys or TableKeys()
    is_geotiff = head.startswith(("II*", "MM*", "II+", "MM+"))
    is_esri = re.search(r"(?im)^\W*ncols\b", head)
    is_other = is_geotiff or is_esri or re.search(r"(?im)^\s*(ZONE\b|\$Mesh|# vtk)", head)
    if path.suffix.lower() in _TABLES and not is_other:
        table = PointTable(path, keys, name, dimension)
        if (
            found := _chosen(name and without_unit(name), table.names) or _chosen(name, table.names)
        ) is None:
            raise _unknown_array(path, name, table.names)
        array = _at_points(path, found, *table.values(found), dimension)
        array.remarks.insert(0, table.remark())
        return array
    for key in keys.as_typed():
        raise InputError(f"{path} is not a table, so it takes no {key}: remove that")
    if is_geotiff:
        return _in_steps(path, [lambda: read_geotiff(path, name)], name, dimension)
    if is_esri:
        return _in_steps(path, [lambda: read_esri(path)], name, dimension)
    for suffixes, advice in _NOT_READ.items():
        if path.suffix.lower() in suffixes:
            raise InputError(f"{path} is {advice}")
    return _in_steps(path, read_steps(path, _WHAT), name, dimension)


def _head_of(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as stream:
        return stream.read(4096).replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")


def _in_steps(path: Path, steps: list[Step], name: str | None, dimension: int) -> FileArray:
    """Search the steps from the last to the first, and read no more of them than needed."""
    known: list[str] = []
    for step in reversed(steps):
        content = step()
        content.point_data = latest(content.point_data)
        names = _names_in(content)
        if (found := _chosen(name, names)) is not None:
            if isinstance(content, Raster):
                array = OnRaster(path, content, found, dimension)
                array.remarks += _undeclared_codes(path, content, found)
                return array
            return _on_elements(path, content, found, dimension)
        if isinstance(content, Elements) and (found := _chosen(name, [*content.unread_arrays])):
            raise InputError(
                f"{path}: {quoted(found)} cannot be used: {content.unread_arrays[found]}"
            )
        known += names
        if name is None and names:
            break
    raise _unknown_array(path, name, known)


def _undeclared_codes(path: Path, raster: Raster, name: str) -> Iterator[str]:
    """Warn of a code such as −999 that a raster does not declare as its no-data value."""
    values = (raster.cell_data | raster.point_data)[name].reshape(-1, 1)
    present = values[~is_missing(values), 0].astype(float)
    if (is_suspect := suspect_codes(present)).any():
        yield (
            f"Warning: {path} has the value {present[is_suspect][0]:.10g}, which looks like a code "
            "for a missing one but is taken as it stands. If it is a code, declare it as the "
            "raster's no-data value."
        )


def _names_in(content: Elements | Raster) -> list[str]:
    """Return the names of a step's arrays, without those that only keep a program's books."""
    if isinstance(content, Raster):
        names = [*content.point_data, *content.cell_data]
    else:
        names = [n for n, a in content.point_data.items() if len(a) == len(content.points)]
        names += [n for b in content.blocks if b.dimension == content.dimension for n in b.data]
    return [name for name in dict.fromkeys(names) if not name.lower().startswith(("vtk", "gmsh:"))]


def _chosen(name: str | None, known: list[str]) -> str | None:
    """Return the known name that is meant, exactly or but for letter case, or None."""
    alike = [label for label in known if name is None or label.casefold() == name.casefold()]
    return name if name in known else alike[0] if len(alike) == 1 else None


def _unknown_array(path: Path, name: str | None, known: Iterable[str]) -> InputError:
    names = list(map(quoted, dict.fromkeys(known)))
    wanted = "name one of its arrays" if name is None else f"it has no array {quoted(name)}"
    listed = f"it has {', '.join(names[:40])}" if names else "export it with data"
    return InputError(f"{path}: {wanted}; {listed}")


def _on_elements(path: Path, mesh: Elements, name: str, dimension: int) -> FileArray:
    """Return an array of a mesh: on its cells, or at points if it has no cells that fill space."""
    check_numbers(path, mesh)
    at_nodes = mesh.point_data.get(name)
    if at_nodes is not None and (is_hidden := hidden_points(mesh.point_data, len(at_nodes))).any():
        at_nodes = at_nodes.astype(float)
        at_nodes[is_hidden] = np.nan
    if mesh.dimension >= dimension:
        return OnCells(path, mesh, name, at_nodes, dimension)
    if mesh.dimension == 2:
        raise InputError(f"{path} has 2D cells, but the mesh is 3D: export the volume")
    if at_nodes is None:  # each point or piece of a borehole is a cell
        blocks = [block for block in mesh.blocks if name in block.data]
        points = np.vstack([mesh.points[block.nodes].mean(axis=1) for block in blocks])
        at_nodes = np.concatenate([block.data[name] for block in blocks])
    else:
        points = mesh.points
    values = at_nodes.reshape(len(points), -1).astype(float)
    return _at_points(path, name, points.astype(float), values, dimension)


def _at_points(path: Path, name: str, points: Floats, values: Floats, dimension: int) -> FileArray:
    """Return values at points. Those that fill a lattice become a raster, which is faster."""
    if not np.isfinite(points).all():
        raise InputError(f"{path}: a point has a missing coordinate; give it one")
    points = in_space(points)
    axes = plane_axes(points)
    remarks = []
    if dimension == 2 and not axes:
        if len(np.unique(points[:, :2], axis=0)) < len(points):
            raise InputError(f"{path} {TOO_THICK}")
        axes = [0, 1]
        remarks = [f"Warning: the mesh is 2D, so the heights of the points of {path} are ignored."]
    if dimension == 2:
        remarks += plane_remark(path, axes)
        points = points[:, axes]
        values = in_plane(values, axes)
    elif axes:
        raise InputError(f"the points of {path} lie in a plane, but the mesh is 3D: give them a z")
    lines, indices = zip(
        *(np.unique(x, return_inverse=True) for x in in_space(points).T), strict=True
    )
    counts = list(map(len, lines))
    if np.prod(counts, dtype=float) == len(points) and min(counts[:dimension]) > 1:
        numbers = np.ravel_multi_index(indices, counts, order="F")
        if len(np.unique(numbers)) == len(points):
            raster = Raster(list(lines), {name: values[np.argsort(numbers)]})
            array: FileArray = OnRaster(path, raster, name, dimension)
            array.remarks += remarks
            return array
    array = Scattered(path, name, points, values)
    array.remarks += remarks
    return array
