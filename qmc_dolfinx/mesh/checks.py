"""Checks a file's mesh before DOLFINx sees it, which would crash or misread a broken one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers, in_space
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.elements import Elements
from qmc_dolfinx.mesh.readers.complaints import damaged


def check_numbers(path: Path, mesh: Elements) -> None:
    for block in mesh.blocks:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(mesh.points):
            raise damaged(path, "cells refer to nodes that are not there")


def check_nodes(path: object, used: Floats, dimension: int) -> None:
    """Refuse coordinates that are not finite, and a 2D mesh that lies in no coordinate plane."""
    if not np.isfinite(used).all() or used.shape[1] < dimension:
        raise InputError(f"{path}: a node has a missing or non-finite coordinate; export it again")
    if dimension == 2 and not plane_axes(used):
        raise InputError(
            f"{path}: its cells do not lie in a plane x, y or z = constant. Rotate a 2D mesh into "
            "z = 0; for 3D, mesh the volume and put it in a physical group"
        )


def plane_axes(points: Floats) -> list[int]:
    """Return the two axes along which flat points spread, or none if they lie in no such plane."""
    extent = np.ptp(in_space(points), axis=0)
    slack = 1e-10 * extent.max() + 2 * rounding_of(points)
    normals = [axis for axis in (2, 1, 0) if extent[axis] <= slack]
    return [axis for axis in range(3) if axis != normals[0]] if normals else []


def plane_remark(name: object, axes: Sequence[int]) -> list[str]:
    """Return a remark on which of a file's coordinates are x and y here, unless they are its
    own.
    """
    first, second = ("xyz"[axis] for axis in axes[:2])
    text = (
        f"{name} lies in its {first}–{second} plane, so its {first} and {second} are x and y here."
    )
    return [] if (first, second) == ("x", "y") else [text]


def check_cells(path: object, nodes: Floats, cells: Integers) -> None:
    """Refuse simplices that are flat or that overlap."""
    ordered = np.sort(cells)
    edges = nodes[ordered[:, 1:]] - nodes[ordered[:, :1]]
    volumes = np.linalg.det(edges)
    dimension = nodes.shape[1]
    # Flat within the rounding of the coordinates: a boundary layer's cells are thin, but not so.
    axes = np.linalg.svd(edges, compute_uv=False)
    flat = axes[:, -1] <= 16 * np.spacing(np.abs(nodes[cells]).max(axis=(1, 2)))
    if flat.any():
        raise InputError(
            f"{path} is degenerate: the cell at {nodes[cells[flat.argmax()]].mean(axis=0)} has "
            "zero area or volume; remesh it"
        )
    # The cells at a facet must lie on opposite sides of it.
    sides = [
        np.column_stack([np.delete(ordered, i, axis=1), volumes * (-1) ** i > 0])
        for i in range(dimension + 1)
    ]
    distinct, counts = np.unique(np.vstack(sides), axis=0, return_counts=True)
    if counts.max() > 1:
        place = nodes[distinct[counts.argmax(), :-1]].mean(axis=0)
        raise InputError(f"{path} is degenerate: cells overlap at {place}; remesh it")


def rounding_of(points: np.ndarray) -> float:
    """Return how far single precision, or text with few digits, may have moved a coordinate.

    Coordinates that are short binary fractions, or have up to four digits, are taken as exact.
    """
    x = np.abs(points[points != 0].astype(float))
    if not x.size:
        return 0.0
    mantissas = x / 10.0 ** np.floor(np.log10(x))
    digits = next(
        (n for n in range(4, 10) if np.allclose(mantissas.round(n - 1), mantissas, 0, 1e-13)), 17
    )
    is_binary_exact = (np.frexp(x)[0] * 2**12 % 1 == 0).all()
    if is_binary_exact or (digits == 4 and points.dtype != np.float32):
        return 0.0
    with np.errstate(over="ignore"):
        single = 2.0**-23 if (x.astype(np.float32) == x).all() else 0.0
    return float(x.max() * max(single, 10.0 ** (1 - digits) if 4 < digits < 10 else 0.0))
