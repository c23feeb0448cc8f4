"""Gmsh files, versions 2.2 and 4.1.

meshio reads the nodes and elements. The physical groups are read here, since meshio fails on
files in which only some entities have a group, and keeps one group for each entity.
"""

import codecs
import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from qmc_dolfinx.support.arrays import Integers
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.files import read_text

type Groups = list[dict[str, Integers]]  # for each block of cells: name or tag -> its rows


def read_gmsh(path: Path) -> tuple[meshio.Mesh, Groups]:
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", data):  # not binary
        data = read_text(path, "mesh", len(data) + 3).encode()
    sections = {name: _section(path, data, name) for name in ("MeshFormat", "Nodes", "Elements")}
    if missing := [name for name, body in sections.items() if not body]:
        raise InputError(f"{path} has no ${missing[0]}: it is truncated or not a gmsh mesh")
    version, binary, size_bytes = sections["MeshFormat"].split()[:3]
    if version not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1") or b"$PartitionedEntities" in data:
        raise InputError(f"{path}: save it unpartitioned, in gmsh format 4.1 or 2.2")
    with tempfile.NamedTemporaryFile(suffix=".msh") as core:
        for name, body in sections.items():
            core.write(b"$%b\n%b$End%b\n" % (name.encode(), body, name.encode()))
        core.flush()
        mesh = meshio.gmsh.read(core.name)

    if version == b"4.1":
        entities = _section(path, data, "Entities")
        tags_of = _entity_tags(entities, int(size_bytes) if binary == b"1" else None)
        owners = mesh.cell_data["gmsh:geometrical"]
        tagged = [
            dict.fromkeys(tags_of[block.dim, int(owner[0])], np.arange(len(block)))
            for block, owner in zip(mesh.cells, owners, strict=True)
        ]
    else:
        untagged = [np.zeros(len(block), dtype=int) for block in mesh.cells]
        tagged = [
            {int(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags) if tag}
            for tags in mesh.cell_data.get("gmsh:physical", untagged)
        ]
    listing = _section(path, data, "PhysicalNames").decode(errors="replace")
    names = {(int(d), int(t)): n for d, t, n in re.findall(r'(\d) +(\d+) +"(.*)"', listing)}
    return mesh, [
        {
            label: rows
            for tag, rows in groups.items()
            for label in (str(tag), names.get((block.dim, tag), str(tag)))
        }
        for block, groups in zip(mesh.cells, tagged, strict=True)
    ]


def _section(path: Path, data: bytes, name: str) -> bytes:
    opening = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), data)
    if opening is None:
        return b""
    end = data.find(b"$End" + name.encode(), opening.end())
    if end < 0:
        raise InputError(f"{path} is truncated inside ${name}: copy or export it again")
    return data[opening.end() : end]


def _entity_tags(body: bytes, size_bytes: int | None) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity), from ASCII or from binary."""
    tags: dict[tuple[int, int], list[int]] = defaultdict(list)
    if not body:
        return tags
    take = _number_reader(body, binary=size_bytes is not None)
    size = f"u{size_bytes or 8}"
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (entity,) = take("i4", 1)
            take("f8", 6 if dimension else 3)  # the bounding box
            tags[dimension, entity] = [abs(tag) for tag in take("i4", take(size, 1)[0])]
            if dimension:
                take("i4", take(size, 1)[0])  # the bounding entities
    return tags


def _number_reader(body: bytes, *, binary: bool) -> Callable[[str, int], list[int]]:
    stream, words = io.BytesIO(body), iter(body.split())

    def take(dtype: str, count: int) -> list[int]:
        if binary:
            return np.frombuffer(stream.read(count * int(dtype[1])), dtype, count).tolist()
        return np.array([float(next(words)) for _ in range(count)]).astype(dtype).tolist()

    return take
