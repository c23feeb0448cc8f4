"""Abaqus and CalculiX input files.

meshio lacks the elements for heat transfer and plane strain, and gives a set to the wrong block
when an earlier one has none.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qmc_dolfinx.mesh.elements import CellBlock, Elements, sides
from qmc_dolfinx.mesh.readers.complaints import EXPORT, companion
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.files import read_text

_FAMILIES = {
    r"[TB][23]|R[A2]|DC1D": {2: "line", 3: "line"},
    r"D?C(C?3D)|[AF]C3D": {
        4: "tetra",
        5: "pyramid",
        6: "wedge",
        8: "hexahedron",
        10: "tetra",
        15: "wedge",
        20: "hexahedron",
    },
    r"CP|D?CAX|[DAF]CC?2D|D?S|[MR]3D": {
        3: "triangle",
        4: "quad",
        6: "triangle",
        8: "quad",
        9: "quad",
    },
}
# The sides S1, S2, … of solids, as places in FACES
_SIDES = {
    "tetra": (3, 0, 1, 2),
    "pyramid": (4, 0, 1, 2, 3),
    "wedge": (3, 4, 0, 1, 2),
    "hexahedron": (4, 5, 0, 1, 2, 3),
}

type _Card = tuple[str, dict[str, str], list[list[str]]]  # a keyword, its options, its lines


def read_abaqus(path: Path) -> Elements:
    cards = _cards(path, 0)
    if (
        sum(word == "PART" for word, _, _ in cards) > 1
        or sum(1 + len(rows) for word, _, rows in cards if word == "INSTANCE") > 1
    ):
        raise InputError(
            f'{path} is an assembly of several or of moved parts: in Abaqus/CAE, tick "Do not '
            "use parts and assemblies in input files\" in the model's attributes"
        )
    nodes = {int(row[0]): row[1:4] for word, _, rows in cards if word == "NODE" for row in rows}
    points = np.array(
        [[x or "0" for x in [*row, "", ""][:3]] for row in nodes.values()], dtype=float
    )
    row_of = {number: row for row, number in enumerate(nodes)}
    sets: dict[str, dict[str, list[int]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    blocks, surfaces = [], []
    for word, options, rows in cards:
        numbers: list[int] = []
        if (
            word == "ELEMENT"
            and rows
            and (shape := _shape(path, options["TYPE"], len(rows[0]) - 1))
        ):
            table = np.array(rows, dtype=np.int64)
            if shape == "line":
                table = table[:, [0, 1, -1, *range(2, table.shape[1] - 1)]]  # the middle node last
            blocks.append(
                (table[:, 0], CellBlock(shape, np.vectorize(row_of.__getitem__)(table[:, 1:])))
            )
            numbers = table[:, 0].tolist()
        elif word == "NODE":
            numbers = [int(row[0]) for row in rows]
        elif word in sets and "GENERATE" in options:
            numbers = [
                n
                for a, b, *step in rows
                for n in range(int(a), int(b) + 1, int(step[0]) if step else 1)
            ]
        elif word in sets:
            numbers = [n for row in rows for item in row for n in _members(item, sets[word])]
        elif word == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            surfaces += [
                (options["NAME"], *row) for row in rows if re.fullmatch(r"[Ss]\d", row[-1])
            ]
        for kind in sets.keys() & options.keys() if numbers else ():
            sets[kind][options[kind]] += numbers
    mesh = Elements(points, [block for _, block in blocks])
    for own, block in blocks:
        block.groups = {
            name: np.flatnonzero(np.isin(own, each)) for name, each in sets["ELSET"].items()
        }
        for name, cells, side in surfaces:
            if len(members := np.flatnonzero(np.isin(own, _members(cells, sets["ELSET"])))):
                face = _SIDES.get(block.shape, range(4))[int(side[1]) - 1]
                mesh.blocks.append(sides(block, members, face, name))
    for name, members_ in sets["NSET"].items():
        mesh.point_groups[name] = np.array([row_of[n] for n in members_ if n in row_of], dtype=int)
    return mesh


def _members(item: str, sets: Mapping[str, list[int]]) -> list[int]:
    item = item.rpartition(".")[2].strip('"')  # without the instance
    if item.isdigit():
        return [int(item)]
    return [n for name, members in sets.items() if name.lower() == item.lower() for n in members]


def _shape(path: Path, kind: str, size: int) -> str | None:
    """None for springs, masses and other elements of one or two nodes."""
    if re.match("SPRING|DASHPOT", kind.upper()):
        return None
    for pattern, shapes in _FAMILIES.items():
        if re.match(pattern, kind.upper()) and size in shapes and not kind.upper().startswith("SC"):
            return shapes[size]
    if size > 2:
        raise InputError(f"{path} has elements of type {kind}, which is not read: {EXPORT}")
    return None


def _cards(path: Path, depth: int) -> list[_Card]:
    cards: list[_Card] = [("", {}, [])]
    goes_on = False
    for line in map(str.strip, read_text(path, "mesh", 2 << 30).split("\n")):
        fields = [field.strip() for field in line.rstrip(",").split(",")]
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            rows = cards[-1][2]
            if goes_on:
                rows[-1] += fields
            else:
                rows.append(fields)
            # A full line of an element is continued on the next.
            goes_on = (
                cards[-1][0] == "ELEMENT"
                and line.endswith(",")
                and len(rows[-1]) <= _size(cards[-1][1])
            )
            continue
        pairs = (field.partition("=") for field in fields[1:])
        word, options = (
            fields[0][1:].upper(),
            {k.strip().upper(): v.strip(' "') for k, _, v in pairs},
        )
        goes_on = False
        if word != "INCLUDE":
            cards.append((word, options, []))
        if "INPUT" in options and word in ("INCLUDE", "NODE", "ELEMENT") and depth < 20:
            (_, _, rows), *more = _cards(companion(path, options["INPUT"]), depth + 1)
            cards[-1][2].extend(rows)
            cards += more
    return cards


def _size(options: Mapping[str, str]) -> int:
    """The nodes of an element, where its type ends in their number."""
    found = re.search(r"D(\d+)", options.get("TYPE", "").upper().partition("3")[2])
    return int(found[1]) if found else 0
