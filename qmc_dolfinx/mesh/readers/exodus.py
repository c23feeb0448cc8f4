"""Reads Exodus II files, with their blocks, side sets, node sets and time steps."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.elements import FACES, CellBlock, Elements, sides
from qmc_dolfinx.mesh.readers.complaints import EXPORT, damaged
from qmc_dolfinx.mesh.readers.steps import Step

# By the start of the element type's name
_SHAPES = {
    "SPHERE|CIRCLE|NODE": "vertex",
    "BEAM|BAR|TRUSS|EDGE|SHELL2": "line",
    "TRI|SHELL[36]": "triangle",
    "QUAD|SHELL": "quad",
    "TET": "tetra",
    "PYR": "pyramid",
    "WEDGE": "wedge",
    "HEX": "hexahedron",
}


def read_exodus(path: Path) -> list[Step]:
    with _opened(path) as file:
        count = len(file.dimensions.get("time_step", ()))
    return [partial(_read_step, path, step) for step in range(count) or [None]]


def _opened(path: Path) -> Any:
    import netCDF4

    file = netCDF4.Dataset(path)
    file.set_auto_mask(False)
    return file


def _read_step(path: Path, step: int | None) -> Elements:
    with _opened(path) as file:
        blocks = {n: _block(path, file, n) for n in _numbered(file, "connect")}
        mesh = Elements(_points(file), list(blocks.values()))
        for n in _numbered(file, "node_ns"):
            mesh.point_groups |= dict.fromkeys(_labels(file, "ns", n), file[f"node_ns{n}"][:] - 1)
        first = 0
        for n, block in sorted(blocks.items()):
            mesh.blocks += _side_sets(path, file, n, block, first)
            first += len(block.nodes)
        if step is not None:
            mesh.point_data = _nodal_variables(file, step)
            for n, block in blocks.items():
                block.data = _element_variables(file, n, step)
    return mesh


def _points(file: Any) -> Floats:
    if "coord" in file.variables:
        return np.asarray(file["coord"][:]).T
    points = np.zeros((len(file["coordx"]), 3))
    for axis, name in enumerate(("coordx", "coordy", "coordz")):
        if name in file.variables:
            points[:, axis] = file[name][:]
    return points


def _block(path: Path, file: Any, number: int) -> CellBlock:
    nodes = file[f"connect{number}"]
    kind = nodes.elem_type.upper()
    if kind == "SHELL":
        kind += str(nodes.shape[1])
    shape = next((shape for start, shape in _SHAPES.items() if re.match(start, kind)), None)
    if shape is None:
        raise InputError(f"{path} has elements of type {kind}, which is not read: {EXPORT}")
    groups: dict[str, Integers] = dict.fromkeys(_labels(file, "eb", number), np.arange(len(nodes)))
    return CellBlock(shape, nodes[:].astype(np.int64) - 1, groups)


def _side_sets(path: Path, file: Any, number: int, block: CellBlock, first: int) -> list[CellBlock]:
    """Return the sides of one block's cells as groups. `first` cells come before that block."""
    members: dict[int, tuple[Integers, Integers]] = {}
    for n in _numbered(file, "elem_ss") if block.shape in FACES else ():
        rows = file[f"elem_ss{n}"][:] - 1 - first
        is_own = (rows >= 0) & (rows < len(block.nodes))
        members[n] = rows[is_own], file[f"side_ss{n}"][:][is_own] - 1
    used = {int(side) for _, own in members.values() for side in np.unique(own)}
    skipped = 2 * _counts_as_shell(file, number, block, used)
    if used and max(used) - skipped >= len(FACES[block.shape]):
        raise damaged(path, f"a side set has side {max(used) + 1} of a {block.shape}")
    return [
        sides(block, rows[own == side], side - skipped, label)
        for n, (rows, own) in members.items()
        for side in np.unique(own[own >= skipped])
        for label in _labels(file, "ss", n)
    ]


def _counts_as_shell(file: Any, number: int, block: CellBlock, used_sides: set[int]) -> bool:
    """Say whether the first two sides are the top and the bottom, so that the edges follow them.

    By the specification that holds for shells, and for triangles in a file with three coordinates.
    Some programs number the edges of such triangles from 1 all the same; they then use one of the
    first two sides, and none beyond the third.
    """
    if "SHELL" in file[f"connect{number}"].elem_type.upper():
        return True
    if block.shape != "triangle" or not used_sides:
        return False
    return max(used_sides) > 2 or (min(used_sides) == 2 and len(file.dimensions["num_dim"]) == 3)


def _nodal_variables(file: Any, step: int) -> dict[str, np.ndarray]:
    names = _names(file, "name_nod_var")
    if "vals_nod_var" in file.variables:  # the older layout
        return _with_vectors(dict(zip(names, file["vals_nod_var"][step], strict=True)))
    return _with_vectors({name: file[f"vals_nod_var{i}"][step] for i, name in enumerate(names, 1)})


def _element_variables(file: Any, block: int, step: int) -> dict[str, np.ndarray]:
    keys = {n: f"vals_elem_var{i}eb{block}" for i, n in enumerate(_names(file, "name_elem_var"), 1)}
    return _with_vectors({n: file[key][step] for n, key in keys.items() if key in file.variables})


def _with_vectors(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add the vectors, which Exodus keeps as scalars that end in X, Y and Z, or in R and Z."""
    parts: dict[str, dict[str, str]] = defaultdict(dict)
    for name in arrays:
        parts[name[:-1]][name[-1:].lower()] = name
    found = dict(arrays)
    for stem, names in parts.items():
        axes = "".join(sorted(names))
        if stem and axes in ("xy", "xyz", "rz"):
            vector = np.column_stack([arrays[names[axis]] for axis in axes])
            found |= {name: vector for name in (stem, stem.removesuffix("_")) if name not in arrays}
    return found


def _numbered(file: Any, prefix: str) -> list[int]:
    names = (name for name in file.variables if re.fullmatch(rf"{prefix}\d+", name))
    return [int(name.removeprefix(prefix)) for name in names]


def _names(file: Any, variable: str) -> list[str]:
    rows = file[variable][:] if variable in file.variables else []
    return [row.tobytes().split(b"\0")[0].decode(errors="replace").strip() for row in rows]


def _labels(file: Any, kind: str, number: int) -> set[str]:
    """Return the id and the name of a block ("eb"), a side set ("ss") or a node set ("ns")."""
    ids = file[f"{kind}_prop1"][:] if f"{kind}_prop1" in file.variables else []
    names = _names(file, f"{kind}_names")
    return {str(labels[number - 1]) for labels in (ids, names) if len(labels) >= number} - {""}
