"""Reads Abaqus and CalculiX input files.

meshio lacks the elements for heat transfer and plane strain, and gives a set to the wrong block
when an earlier one has none. A file is a list of *cards*: a line *KEYWORD, OPTION=VALUE, and then
rows of data. One part is read, and an assembly of several is refused.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import read_text
from qmc_dolfinx.mesh.elements import CellBlock, Elements, sides
from qmc_dolfinx.mesh.readers.complaints import AXISYMMETRIC, EXPORT, companion

# The shape of an element, by the start of its type's name and then by its number of nodes.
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
    r"CP|[DAF]CC?2D|D?S|[MR]3D": {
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

_AXISYMMETRIC = r"D?C?C?G?AX|D?SAX|ACAX|MG?AX|RAX"
_MAKE_OR_MOVE_CELLS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


class _Card(NamedTuple):
    word: str
    options: dict[str, str]
    rows: list[list[str]]


class _Sets:
    """The sets of nodes or of elements, whose names may be in any letter case.

    The part and the assembly each have their own names, but both hold the part's numbers.
    """

    def __init__(self) -> None:
        self._members: dict[tuple[bool, str], list[int]] = defaultdict(list)
        self._spellings: dict[tuple[bool, str], str] = {}

    def add(self, name: str, numbers: Iterable[int], in_assembly: bool) -> None:
        self._spellings[in_assembly, name] = name.casefold()
        self._members[in_assembly, name.casefold()] += numbers

    def members(self, item: str, in_assembly: bool) -> list[int]:
        """Return the numbers that an item means: a number or a set's name, perhaps after
        INSTANCE.
        """
        instance, _, name = item.rpartition(".")
        name = name.strip('"').casefold()
        if name.isdigit():
            return [int(name)]
        scope = in_assembly and not instance and (True, name) in self._members
        return list(self._members.get((scope, name), []))

    def by_label(self, instance: str) -> dict[str, list[int]]:
        """Return each set by its label.

        That is INSTANCE.NAME if the assembly has taken its name.
        """
        found = {}
        for (in_assembly, name), key in self._spellings.items():
            is_hidden = not in_assembly and (True, key) in self._members
            found[f"{instance}.{name}" if is_hidden else name] = self._members[in_assembly, key]
        return found


def read_abaqus(path: Path) -> Elements:
    cards = _cards(path, 0)
    _check_keywords(path, cards)
    reader = _Reader(path)
    for card, in_assembly in _scoped(cards):
        reader.take(card, in_assembly)
    instance = next((c.options.get("NAME", "") for c in cards if c.word == "INSTANCE"), "")
    return reader.mesh(instance)


def _check_keywords(path: Path, cards: list[_Card]) -> None:
    """Refuse assemblies, and the keywords that would make or move cells which we do not read."""
    if (
        sum(word == "PART" for word, _, _ in cards) > 1
        or sum(1 + len(rows) for word, _, rows in cards if word == "INSTANCE") > 1
    ):
        raise InputError(
            f'{path} is an assembly of several or of moved parts: in Abaqus/CAE, tick "Do not '
            "use parts and assemblies in input files\" in the model's attributes"
        )
    for word, _, rows in cards:
        if word in _MAKE_OR_MOVE_CELLS and (rows or word.endswith("COPY")):
            raise InputError(
                f"{path} uses *{word}, which is not read: list every node in the global system "
                f"under *NODE, and every element under *ELEMENT, or {EXPORT}"
            )


def _scoped(cards: list[_Card]) -> Iterator[tuple[_Card, bool]]:
    """Yield the cards on the part's mesh, each with whether it stands in the assembly.

    The assembly's own nodes and elements, such as reference points, repeat the part's numbers.
    """
    in_assembly = False
    has_part = any(card.word == "INSTANCE" for card in cards)
    for card in cards:
        if card.word in ("ASSEMBLY", "END INSTANCE", "INSTANCE"):
            in_assembly = has_part and card.word != "INSTANCE"
        if in_assembly and card.word in ("NSET", "ELSET") and "INSTANCE" not in card.options:
            named = [[item for item in row if not item.isdigit()] for row in card.rows]
            card = card._replace(rows=[row for row in named if row])
        if not (in_assembly and card.word in ("NODE", "ELEMENT")):
            yield card, in_assembly


class _Reader:
    """Gathers the mesh, one card after another."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._nodes: dict[int, Floats] = {}
        self._tables: list[tuple[str, Integers]] = []  # rows of an element's number and nodes
        self._sets = {"NSET": _Sets(), "ELSET": _Sets()}
        # A surface's name, whether the assembly has it, some of its elements, and their side
        self._sides: list[tuple[str, bool, list[int], int]] = []
        self._unread: dict[str, str] = {}

    def take(self, card: _Card, in_assembly: bool) -> None:
        word, options, rows = card
        if word == "SURFACE":
            self._take_surface(card, in_assembly)
            return
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(word, word)
        if word == "NODE":
            numbers = self._take_nodes(card)
        elif word == "ELEMENT":
            numbers = self._take_elements(card)
        elif word == "NSET" and "ELSET" in options:
            elements = self._sets["ELSET"].members(options["ELSET"], in_assembly)
            own = [table[np.isin(table[:, 0], elements), 1:] for _, table in self._tables]
            numbers = [number for nodes in own for number in nodes.ravel().tolist()]
        elif word in self._sets and "GENERATE" in options:
            ranges = [
                range(int(a), int(b) + 1, int(step[0]) if step else 1) for a, b, *step in rows
            ]
            numbers = list(chain(*ranges))
        elif word in self._sets:
            scope = in_assembly and "INSTANCE" not in options
            numbers = [n for item in chain(*rows) for n in self._sets[word].members(item, scope)]
        else:
            return
        if numbers and kind in options:
            self._sets[kind].add(options[kind], numbers, in_assembly)

    def mesh(self, instance: str) -> Elements:
        row_of = {number: row for row, number in enumerate(self._nodes)}
        mesh = Elements(np.array(list(self._nodes.values())), [], empty_groups=self._unread)
        element_sets = self._sets["ELSET"].by_label(instance)
        surfaces = []
        of_assembly = {name.casefold() for name, in_assembly, *_ in self._sides if in_assembly}
        for shape, table in self._tables:
            block = CellBlock(shape, np.vectorize(row_of.__getitem__)(table[:, 1:]))
            for name, numbers in element_sets.items():
                block.groups[name] = np.flatnonzero(np.isin(table[:, 0], numbers))
            for name, in_assembly, numbers, side in self._sides:
                # As for sets, the assembly's name hides the part's.
                if not in_assembly and name.casefold() in of_assembly:
                    name = f"{instance}.{name}"
                if len(members := np.flatnonzero(np.isin(table[:, 0], numbers))):
                    surfaces.append(sides(block, members, _SIDES.get(shape, range(4))[side], name))
            mesh.blocks.append(block)
        mesh.blocks += surfaces
        for name, numbers in self._sets["NSET"].by_label(instance).items():
            mesh.point_groups[name] = np.array([row_of[n] for n in numbers if n in row_of], int)
        return mesh

    def _take_nodes(self, card: _Card) -> list[int]:
        given = [[x or "0" for x in [*row[1:4], "", "", ""][:3]] for row in card.rows]
        points = np.array(given, dtype=float).reshape(-1, 3)
        system = card.options.get("SYSTEM", "R").upper()
        if system in ("C", "S"):  # (r, θ, z) or (R, θ, φ), in degrees and with φ from the plane
            radius = points[:, 0]
            height = points[:, 2]
            if system == "S":
                radius, height = radius * cosdg(height), radius * sindg(height)
            angle = points[:, 1]
            points = np.column_stack([radius * cosdg(angle), radius * sindg(angle), height])
        numbers = [int(row[0]) for row in card.rows]
        self._nodes.update(zip(numbers, points, strict=True))
        return numbers

    def _take_elements(self, card: _Card) -> list[int]:
        shape = card.rows and _shape(self._path, card.options["TYPE"], len(card.rows[0]) - 1)
        if not shape:
            return []
        table = np.array(card.rows, dtype=np.int64)
        if shape == "line":
            table = table[:, [0, 1, -1, *range(2, table.shape[1] - 1)]]  # the middle node last
        self._tables.append((shape, table))
        return list(table[:, 0].tolist())

    def _take_surface(self, card: _Card, in_assembly: bool) -> None:
        name = card.options["NAME"]
        for row in card.rows if card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT" else ():
            if re.fullmatch(r"[SsEe]\d", row[-1]):
                elements = self._sets["ELSET"].members(row[0], in_assembly)
                self._sides.append((name, in_assembly, elements, int(row[-1][1]) - 1))
            else:
                self._unread[name] = (
                    f"in {self._path} some of its elements have no side: give each one, as S1"
                )


def _shape(path: Path, kind: str, size: int) -> str | None:
    """Return an element type's shape, or None for springs, masses and other small elements."""
    if re.match("SPRING|DASHPOT", kind.upper()):
        return None
    if re.match(_AXISYMMETRIC, kind.upper()):
        raise InputError(f"{path} has elements of type {kind}, which {AXISYMMETRIC}")
    for pattern, shapes in _FAMILIES.items():
        if re.match(pattern, kind.upper()) and size in shapes and not kind.upper().startswith("SC"):
            return shapes[size]
    if size > 2:
        raise InputError(f"{path} has elements of type {kind}, which is not read: {EXPORT}")
    return None


def _cards(path: Path, depth: int) -> list[_Card]:
    """Return the file's cards, with those of the files that it includes."""
    cards = [_Card("", {}, [])]
    goes_on = False
    # A keyword's line that ends in a comma goes on with more options.
    text = re.sub(r"(?m)^(\*\w.*,)\s*\n(?=.*=)(?!\*)", r"\1", read_text(path, "mesh", 2 << 30))
    for line in map(str.strip, text.split("\n")):
        fields = [field.strip() for field in line.rstrip(",").split(",")]
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            rows = cards[-1].rows
            if goes_on:
                rows[-1] += fields
            else:
                rows.append(fields)
            # A full line of an element is continued on the next.
            goes_on = (
                cards[-1].word == "ELEMENT"
                and line.endswith(",")
                and len(rows[-1]) <= _size(cards[-1].options)
            )
            continue
        pairs = (field.partition("=") for field in fields[1:])
        word = fields[0][1:].upper()
        options = {k.strip().upper(): v.strip(' "') for k, _, v in pairs}
        goes_on = False
        if word != "INCLUDE":
            cards.append(_Card(word, options, []))
        if "INPUT" in options and word in ("INCLUDE", "NODE", "ELEMENT") and depth < 20:
            (_, _, rows), *more = _cards(companion(path, options["INPUT"]), depth + 1)
            cards[-1].rows.extend(rows)
            cards += more
    return cards


def _size(options: Mapping[str, str]) -> int:
    """Return the nodes of an element whose type ends in their number, or else 0."""
    found = re.search(r"D(\d+)", options.get("TYPE", "").upper().partition("3")[2])
    return int(found[1]) if found else 0
