"""Reads legacy DOLFIN's XML, with its markers inside it or in files NAME_*.xml beside it."""

import glob
import gzip
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.elements import CORNERS, CellBlock, Elements


def read_dolfin_xml(path: Path) -> Elements:
    root = _root(path)
    vertices = root.findall(".//vertices/*")
    rows = root.findall(".//cells/*")
    if not rows:
        raise InputError(
            f"{path} holds no mesh: name the file that has it, and keep this beside it"
        )
    shape = {"triangle": "triangle", "tetrahedron": "tetra", "interval": "line"}[rows[0].tag]
    points = np.zeros((len(vertices), 3))
    points[[int(v.attrib["index"]) for v in vertices]] = [
        [v.get(x, "0") for x in "xyz"] for v in vertices
    ]
    cells = np.zeros((len(rows), CORNERS[shape]), dtype=np.int64)
    cells[[int(c.attrib["index"]) for c in rows]] = [
        [c.attrib[f"v{i}"] for i in range(CORNERS[shape])] for c in rows
    ]
    mesh = Elements(points, [CellBlock(shape, cells)])
    stem = path.name.partition(".xml")[0]
    sources = {"domains": root}
    beside = sorted(path.parent.glob(f"{glob.escape(stem)}_*"))
    for other in (each for each in beside if each.name.endswith((".xml", ".xml.gz"))):
        if _belongs_to_another_mesh(other, beside):
            continue
        with suppress(ElementTree.ParseError):
            if (found := _root(other)).find("mesh") is None:
                sources[other.name.partition(".xml")[0].removeprefix(f"{stem}_")] = found
    for name, source in sources.items():
        for markers in (*source.iter("mesh_value_collection"), *source.iter("mesh_function")):
            kind = markers.get("type", "int")
            are_integers = "int" in kind or "size_t" in kind
            if are_integers and len(markers) and markers[0].tag in ("value", "entity"):
                _add_markers(mesh, name, markers)
    return mesh


def _belongs_to_another_mesh(markers: Path, beside: list[Path]) -> bool:
    """Say whether a file has another mesh's markers, as mesh_fine_facets.xml beside mesh.xml."""
    return any(
        markers.name.startswith(f"{other.name.partition('.xml')[0]}_") and _is_mesh(other)
        for other in beside
        if other.name.endswith((".xml", ".xml.gz"))
    )


def _is_mesh(path: Path) -> bool:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as stream:
        return b"<mesh " in stream.read(4096)


def _root(path: Path) -> ElementTree.Element:
    data = path.read_bytes()
    return ElementTree.fromstring(gzip.decompress(data) if path.suffix == ".gz" else data)


def _add_markers(mesh: Elements, name: str, markers: ElementTree.Element) -> None:
    """Add markers of cells or facets as a block with a set of tags of this name."""
    block = mesh.blocks[0]
    dimension = int(markers.attrib["dim"])
    is_local = markers[0].tag == "value"
    keys = ("cell_index", "local_entity", "value") if is_local else ("index", "index", "value")
    index, local, tags = (
        np.array([[m.attrib[k] for k in keys] for m in markers], dtype=np.uint64).astype(np.int64).T
    )
    if dimension == block.dimension:
        mesh.blocks.append(CellBlock(block.shape, block.nodes[index], tags={name: tags}))
    elif dimension == block.dimension - 1:
        ordered = np.sort(block.nodes)  # a cell's facet i lies opposite its i-th lowest vertex
        facets = np.stack([np.delete(ordered, i, axis=1) for i in range(dimension + 2)], axis=1)
        nodes = facets[index, local] if is_local else _numbered(facets, index, tags)
        if nodes is None:
            mesh.remarks.append(
                f"Warning: the facet markers {name!r} are passed over, since DOLFIN's numbering "
                "of the facets is not clear from them. Write them with its XDMFFile."
            )
        else:
            mesh.blocks.append(
                CellBlock(("line", "triangle")[dimension - 1], nodes, tags={name: tags})
            )


def _numbered(facets: Integers, index: Integers, tags: Integers) -> Integers | None:
    """Return the nodes of the facets with these global numbers, or None if that is ambiguous.

    DOLFIN's versions number facets in sorted order, or as they meet them. The right way is the one
    that gives every interior facet the same tag.
    """
    distinct, firsts, counts = np.unique(
        facets.reshape(-1, facets.shape[2]), axis=0, return_index=True, return_counts=True
    )
    if len(index) != len(distinct):
        return None
    orders = [order[index] for order in (np.arange(len(distinct)), np.argsort(firsts))]
    fitting = [order for order in orders if len(np.unique(tags[counts[order] > 1])) <= 1]
    return distinct[fitting[0]] if len(fitting) == 1 or len(np.unique(tags)) == 1 else None
