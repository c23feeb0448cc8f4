"""Reads gmsh files: versions 2, 4.0 and 4.1, ASCII or binary, whole or partitioned.

meshio reads only some of what gmsh writes, and keeps one physical group for each entity. The order
of the numbers in each section is that of the MSH format in gmsh's manual.
"""

import codecs
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import read_text
from qmc_dolfinx.mesh.elements import CellBlock, Elements, rows_by_tag
from qmc_dolfinx.mesh.readers.complaints import damaged
from qmc_dolfinx.mesh.readers.steps import add_step

# The element types, by shape: each one's number, then its number of nodes
_TYPES = {
    "vertex": "15:1",
    "line": "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11",
    "triangle": "2:3 9:6 20:9 21:10 22:12 23:15 24:15 25:21 42:28 43:36 "
    "44:45 45:55 46:66 52:18 53:21 54:24 55:27 56:30",
    "quad": "3:4 10:9 16:8 36:16 37:25 38:36 39:12 40:16 41:20 47:49 "
    "48:64 49:81 50:100 51:121 57:24 58:28 59:32 60:36 61:40",
    "tetra": "4:4 11:10 29:20 30:35 31:56 32:22 33:28 71:84 72:120 73:165 "
    "74:220 75:286 79:34 80:40 81:46 82:52 83:58 137:16",
    "hexahedron": "5:8 12:27 17:20 92:64 93:125 94:216 95:343 96:512 97:729 98:1000 "
    "99:32 100:44 101:56 102:68 103:80 104:92 105:104",
    "wedge": "6:6 13:18 18:15 90:40 91:75 106:126 107:196 108:288 109:405 110:550 "
    "111:24 112:33 113:42 114:51 115:60 116:69 117:78",
    "pyramid": "7:5 14:14 19:13 118:30 119:55 120:91 121:140 122:204 123:285 124:385 "
    "125:21 126:29 127:37 128:45 129:53 130:61 131:69",
}
_KINDS = {
    int(number): (shape, int(size))
    for shape, text in _TYPES.items()
    for number, size in re.findall(r"(\d+):(\d+)", text)
}

# A shape, the elements' numbers, their nodes' numbers, and the rows with each physical tag
type _Run = tuple[str, Integers, Integers, dict[int, Integers]]


def read_gmsh(path: Path) -> Elements:
    file = _File(path)
    numbers, points = file.nodes()
    order = np.argsort(numbers)
    listing = file.section("PhysicalNames").decode(errors="replace")
    names = {(int(d), int(t)): n for d, t, n in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', listing)}
    blocks = []
    in_cells = list(file.views("ElementData"))
    runs = file.runs_of_version_2() if file.version < 4 else file.runs()
    for shape, elements, nodes, tagged in runs:
        rows = order[np.searchsorted(numbers, nodes, sorter=order).clip(max=len(order) - 1)]
        if (numbers[rows] != nodes).any():
            raise damaged(path, "an element has a node that is not listed")
        blocks.append(block := CellBlock(shape, rows))
        for name, steps in _by_name(in_cells).items():
            block.data[name] = _values_at(elements, steps[max(steps)])
        for tag, members in tagged.items():
            for label in {str(tag), names.get((block.dimension, tag), str(tag))}:
                block.groups[label] = np.union1d(block.groups.get(label, members), members)
    mesh = Elements(points, blocks)
    for name, steps in _by_name(list(file.views("NodeData"))).items():
        for step in sorted(steps):
            add_step(mesh.point_data, name, _values_at(numbers, steps[step]))
    for name in re.findall(rb'\$ElementNodeData\s+\d+\s+"(.*)"', file.data):
        mesh.unread_arrays[name.decode(errors="replace")] = (
            "it is $ElementNodeData, which is not read; save the view as $NodeData or $ElementData"
        )
    if file.section("Periodic").split()[:1] not in ([], [b"0"]):
        mesh.remarks.append(
            f"Warning: {path} pairs some boundaries as periodic, but they are ordinary ones here."
        )
    labels = {label for block in blocks for label in block.groups}
    why = "none of its elements is in that group: put some in it, and save the mesh again"
    if not labels:
        why = (
            "no element has a physical tag, as after SaveAll in format 2.2: save it in format "
            "4.1, or without SaveAll"
        )
    for (_, tag), name in names.items():
        for label in {name, str(tag)} - labels:
            mesh.empty_groups[label] = f'{path} names "{name}", but {why}'
    return mesh


class _View(NamedTuple):
    """One time step of an array, on some nodes or elements. Partitions each have their own."""

    name: str
    step: int
    numbers: Integers
    values: Floats


def _by_name(views: list[_View]) -> dict[str, dict[int, list[_View]]]:
    """Return the views of each name, by their time step."""
    found: dict[str, dict[int, list[_View]]] = defaultdict(lambda: defaultdict(list))
    for view in views:
        found[view.name][view.step].append(view)
    return found


def _values_at(numbers: Integers, views: list[_View]) -> Floats:
    """Return the values at the nodes or elements with these numbers, or NaN where there is none."""
    values = np.full((len(numbers), views[0].values.shape[1]), np.nan)
    for view in views:
        _, own, given = np.intersect1d(numbers, view.numbers, return_indices=True)
        values[own] = view.values[given]
    return values


class _Numbers:
    """Reads the numbers of one section in turn. `byte_order` is None for text."""

    def __init__(self, body: bytes, byte_order: str | None) -> None:
        self._body = body
        self._byte_order = byte_order
        self._place = 0
        self._text = np.zeros(0) if byte_order else np.array(body.split(), dtype=float)

    def table(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read so many rows. Each column is a NumPy type and a width, and gives one array."""
        if self._byte_order:
            row = np.dtype(
                [(f"f{i}", self._byte_order + t, (n,)) for i, (t, n) in enumerate(columns)]
            )
            rows = np.frombuffer(self._body, row, count, self._place)
            self._place += rows.nbytes
            parts = [rows[f"f{i}"] for i in range(len(columns))]
        else:
            ends = np.cumsum([n for _, n in columns])
            start = self._place
            self._place += count * int(ends[-1])
            parts = np.split(self._text[start : self._place].reshape(count, ends[-1]), ends[:-1], 1)
        return [
            p.astype(float if t == "f8" else np.int64)
            for p, (t, _) in zip(parts, columns, strict=True)
        ]

    def take(self, kind: str, count: int = 1) -> list[Any]:
        return list(self.table(count, (kind, 1))[0].ravel().tolist())


class _File:
    """The sections of one file, from $Name to $EndName."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
        self._byte_order = None
        if binary := re.search(rb"\$MeshFormat\s+\S+\s+1\s+\d+\s*?\n(....)", self.data, re.DOTALL):
            self._byte_order = "<" if binary[1] == b"\1\0\0\0" else ">"
        else:
            self.data = read_text(path, "mesh", len(self.data) + 3).encode()
        version, _, size = self.section("MeshFormat", needed=True).split()[:3]
        self.version = float(b".".join(version.split(b".")[:2]))
        if not (2 <= self.version < 3 or self.version in (4, 4.1)):
            raise InputError(f"{path} has gmsh's format {self.version:g}: save it in 4.1 or 2.2")
        self._size = f"u{int(size)}"

    def section(self, name: str, *, needed: bool = False) -> bytes:
        found = self._sections(name)
        if needed and not found:
            raise damaged(self._path, f"it has no ${name}")
        return found[0] if found else b""

    def nodes(self) -> tuple[Integers, Floats]:
        """Return the nodes' numbers and their coordinates."""
        if self.version < 4:
            return self._nodes_of_version_2()
        source = _Numbers(self.section("Nodes", needed=True), self._byte_order)
        parts = []
        for _ in range(source.take(self._size, 2 if self.version == 4 else 4)[0]):
            dimension, _, parametric, count = self._head(source)
            place = ("f8", 3 + parametric * dimension)
            if self.version == 4:
                parts.append(source.table(count, ("i4", 1), place))
            else:
                parts.append(source.table(count, (self._size, 1)) + source.table(count, place))
        return np.vstack([n for n, _ in parts]).ravel(), np.vstack([x[:, :3] for _, x in parts])

    def runs(self) -> Iterator[_Run]:
        """Yield each block of elements of version 4, where entities carry the physical tags."""
        tags = self._entities()
        source = _Numbers(self.section("Elements", needed=True), self._byte_order)
        for _ in range(source.take(self._size, 2 if self.version == 4 else 4)[0]):
            dimension, entity, kind, count = self._head(source)
            shape, size = self._kind(kind)
            (rows,) = source.table(count, ("i4" if self.version == 4 else self._size, 1 + size))
            tagged: dict[int, Integers] = dict.fromkeys(tags[dimension, entity], np.arange(count))
            yield shape, rows[:, 0], rows[:, 1:], tagged

    def runs_of_version_2(self) -> Iterator[_Run]:
        """Yield the elements of each type in version 2, where each element lists its own tags."""
        count, body = self.section("Elements", needed=True).lstrip().split(b"\n", 1)
        if self._byte_order:
            words = np.frombuffer(body, self._byte_order + "i4", len(body) // 4).astype(np.int64)
        else:
            words = np.array(body.split(), dtype=np.int64)
        # For each type, where each element's nodes start and how many tags stand before them
        found = defaultdict(list)
        place = 0
        left = int(count)
        listed = words.tolist()
        while left > 0:
            a, b, tags = listed[place : place + 3]
            kind, repeats, place = (a, b, place + 3) if self._byte_order else (b, 1, place + 2)
            size = self._kind(kind)[1]
            for _ in range(repeats):
                found[kind].append((place + 1 + tags, tags))
                place += 1 + tags + size
            left -= max(repeats, 1)
        for kind, rows in found.items():
            shape, size = _KINDS[kind]
            starts, counts = np.array(rows).T
            physical = rows_by_tag(np.where(counts > 0, np.abs(words[starts - counts]), 0))
            physical.pop(0, None)
            elements = words[starts - counts - (1 if self._byte_order else 3)]
            yield shape, elements, words[starts[:, None] + np.arange(size)], physical

    def views(self, section: str) -> Iterator[_View]:
        for body in self._sections(section):
            lines = io.BytesIO(body)
            texts, _, (step, width, count, *_) = (
                [lines.readline().strip() for _ in range(int(lines.readline()))] for _ in range(3)
            )
            source = _Numbers(lines.read(), self._byte_order)
            numbers, values = source.table(int(count), ("i4", 1), ("f8", int(width)))
            name = b"".join(texts[:1]).strip(b'"').decode(errors="replace")
            yield _View(name, int(step), numbers.ravel(), values)

    def _sections(self, name: str) -> list[bytes]:
        found = []
        for opening in re.finditer(rb"\$%b[ \t\r]*\n" % name.encode(), self.data):
            if (end := self.data.find(b"$End" + name.encode(), opening.end())) < 0:
                raise damaged(self._path, f"it ends inside ${name}")
            found.append(self.data[opening.end() : end])
        return found

    def _kind(self, number: int) -> tuple[str, int]:
        if number not in _KINDS:
            raise InputError(
                f"{self._path} has gmsh's element type {number}, which is not a Lagrange cell: "
                "mesh it with triangles, quadrangles, tetrahedra, hexahedra, prisms or pyramids"
            )
        return _KINDS[number]

    def _head(self, source: _Numbers) -> tuple[int, int, int, int]:
        """Read a block's head: its entity's dimension and tag, a third number, and its length.

        The third is the element type, or for nodes whether they have parametric coordinates.
        """
        a, b, third = source.take("i4", 3)
        dimension, entity = (b, a) if self.version == 4 else (a, b)
        return dimension, entity, third, source.take(self._size)[0]

    def _nodes_of_version_2(self) -> tuple[Integers, Floats]:
        parametric = self.section("ParametricNodes")
        count, body = (parametric or self.section("Nodes", needed=True)).lstrip().split(b"\n", 1)
        source = _Numbers(body, self._byte_order)
        if not parametric:
            numbers, points = source.table(int(count), ("i4", 1), ("f8", 3))
            return numbers.ravel(), points
        rows = []
        for _ in range(int(count)):
            rows.append(source.take("i4") + source.take("f8", 3))
            source.take("f8", source.take("i4", 2)[0] % 3)  # on a curve or a surface
        return np.array(rows)[:, 0].astype(np.int64), np.array(rows)[:, 1:]

    def _entities(self) -> dict[tuple[int, int], list[int]]:
        """Return the physical tags of each (dimension, entity)."""
        tags: dict[tuple[int, int], list[int]] = defaultdict(list)
        for name in ("Entities", "PartitionedEntities"):
            if not (body := self.section(name)):
                continue
            take = _Numbers(body, self._byte_order).take
            size = self._size
            if is_partitioned := name != "Entities":
                take("i4", 2 * take(size, 2)[1])  # the ghosts
            for dimension, count in enumerate(take(size, 4)):
                for _ in range(count):
                    entity = take("i4")[0]
                    parent = dimension
                    if is_partitioned:
                        parent = take("i4", 2)[0]
                        take("i4", take(size)[0])
                    take("f8", 6 if dimension or self.version == 4 else 3)  # the bounding box
                    own = [abs(tag) for tag in take("i4", take(size)[0])]
                    # The seam between two partitions carries the tags of what it runs through.
                    tags[dimension, entity] = own if parent == dimension else []
                    if dimension:
                        take("i4", take(size)[0])  # the bounding entities
        return tags
