"""Writes the files that go beside a result or a report: maps for ParaView, and the adapted mesh."""

import tempfile
from itertools import count
from pathlib import Path
from xml.etree import ElementTree

from qmc_dolfinx.core.arrays import Floats, Integers, in_space
from qmc_dolfinx.core.files import write_atomically
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.results.estimates import Fields
from qmc_dolfinx.results.result import Result


def write_companions(result: Result, beside: Path) -> list[Path]:
    """Write those that the result has the data for, and return their paths."""
    files = {}
    if result.fields:
        files["fields.vtu"] = _fields_as_vtu(result.fields)
    if result.field_series:
        collection = ElementTree.Element("VTKFile", type="Collection")
        listing = ElementTree.SubElement(collection, "Collection")
        for i, fields in enumerate(result.field_series, 1):
            files[f"fields-{i}.vtu"] = _fields_as_vtu(fields)
            name = f"{beside.stem}-fields-{i}.vtu"
            ElementTree.SubElement(listing, "DataSet", timestep=repr(fields.time), file=name)
        files["fields.pvd"] = ElementTree.tostring(collection)
    if mesh := result.mesh:
        files |= {"mesh.vtu": _as_vtu(mesh.vertices, mesh.cells, {}), "mesh.msh": _as_gmsh(mesh)}
    paths = [beside.with_name(f"{beside.stem}-{ending}") for ending in files]
    for path, content in zip(paths, files.values(), strict=True):
        write_atomically(path, content)
    return paths


def _fields_as_vtu(fields: Fields) -> bytes:
    data = {"mean": fields.mean, "standard_deviation": fields.standard_deviation}
    pairs = zip(fields.levels, fields.exceedance, strict=True)
    data |= {f"probability_above_{level:.12g}": values for level, values in pairs}
    return _as_vtu(fields.vertices, fields.cells, data)


def _as_vtu(vertices: Floats, cells: Integers, data: dict[str, Floats]) -> bytes:
    import meshio  # slow to load, and most runs have no need of it

    blocks = [("triangle" if vertices.shape[1] == 2 else "tetra", cells)]
    with tempfile.NamedTemporaryFile(suffix=".vtu") as draft:
        meshio.vtu.write(draft.name, meshio.Mesh(in_space(vertices), blocks, point_data=data))
        return draft.read()


def _as_gmsh(mesh: Mesh) -> bytes:
    """Return the mesh in gmsh's format 2.2. meshio could not put a cell into several groups."""
    dimension = mesh.vertices.shape[1]
    groups = [(dimension, label, mesh.cells[rows]) for label, rows in mesh.cell_groups.items()]
    groups += [(dimension - 1, label, facets) for label, facets in mesh.facet_groups.items()]
    # No tag may be mistaken for a label that is a number.
    taken = {label for _, label, _ in groups}
    tags = (tag for tag in count(1) if str(tag) not in taken)
    names = []
    elements = []
    for (d, label, members), tag in zip(groups, tags, strict=False):
        names.append(f'{d} {tag} "{label}"')
        head = f"{(1, 2, 4)[d - 1]} 2 {tag} {tag} "
        elements += [head + " ".join(map(str, row)) for row in (members + 1).tolist()]
    nodes = [" ".join(map(repr, row)) for row in in_space(mesh.vertices).tolist()]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    lines += ["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames"]
    for name, rows in (("Nodes", nodes), ("Elements", elements)):
        numbered = (f"{i} {row}" for i, row in enumerate(rows, start=1))
        lines += [f"${name}", str(len(rows)), *numbered, f"$End{name}"]
    return "\n".join([*lines, ""]).encode()
