"""A coefficient that is an array in a file, on the problem's mesh or on another."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.mesh.triangulation import diameters
from qmc_dolfinx.support.arrays import Floats, Integers
from qmc_dolfinx.support.errors import InputError, quoted

if TYPE_CHECKING:
    from qmc_dolfinx.mesh.file_array import FileArray

# A gap to the file's mesh may be so much of a cell of either mesh, and of the whole domain.
_OF_A_CELL, _OF_THE_DOMAIN = 0.2, 0.02
_CROWDED = 12  # cells of the file in one of ours, above which quadrature may miss some
_LEVEL = 0.1  # of the change across a facet: the most by which values may change along it


class DataFile:
    """`{file = ..., name = ...}`, which is read when it is first needed."""

    def __init__(self, key: str, table: Mapping[str, Any]) -> None:
        given = {str(name).strip().lower(): value for name, value in table.items()}
        path, name = given.pop("file", None), given.pop("name", None)
        if given or not isinstance(path, str | os.PathLike) or not isinstance(name, str | None):
            raise InputError(
                f'to read {key} from a file, write {{ file = "flow.vtu", name = "U" }}', key
            )
        self.key, self.path, self.name = key, Path(path), name and name.strip()

    @cached_property
    def array(self) -> "FileArray":
        from qmc_dolfinx.mesh.file_array import FileArray  # meshio is slow to load on many ranks

        try:
            return FileArray(self.path, self.name)
        except InputError as error:
            raise InputError(str(error), self.key) from None

    def check_covers(self, domain: Domain) -> None:
        array, own = self.array, self.array.domain
        if own.dimension != domain.dimension and not (own.dimension == 3 and array.is_one_layer):
            raise InputError(
                f"{self.path} is {own.dimension}D, but the mesh is {domain.dimension}D: export the "
                "data on the same domain, if need be with ParaView's Slice filter",
                self.key,
            )
        points = np.vstack([domain.vertices, domain.midpoints(), domain.midpoints(domain.boundary)])
        cells, _, gaps = array.locate(points[:, None])
        coarsest = diameters(domain.vertices[domain.facet_vertices(domain.boundary)]).max()
        sizes = diameters(own.vertices[own.cells[cells], : domain.dimension])
        allowed = np.minimum(
            _OF_A_CELL * np.maximum(sizes, coarsest), _OF_THE_DOMAIN * domain.length
        )
        if (gaps > allowed).any():
            raise InputError(
                f"{self.path} does not cover the mesh at "
                f"{rough_point(points[(gaps - allowed).argmax()])}: "
                f"it spans {rough_point(own.lower)} to {rough_point(own.upper)}. Check its units, "
                "and export the data on the whole domain",
                self.key,
            )


@dataclass(frozen=True)
class FileData:
    source: DataFile
    component: int | None = None  # of a vector

    def at(self, points: Floats) -> Floats:
        """At points (groups, n, d), or (n, d)."""
        grouped = points if points.ndim == 3 else points[:, None]
        return self.source.array.at(grouped)[..., self.component or 0].reshape(points.shape[:-1])

    def check_shape(self, dimension: int) -> None:
        source, count = self.source, self.source.array.values.shape[2]
        if count not in ((1,) if self.component is None else (dimension, 3)):
            wanted = "a scalar" if self.component is None else f"a vector in {dimension}D"
            raise InputError(
                f"{quoted(source.array.name)} in {source.path} has {count} component(s), but "
                f"{source.key} is {wanted}: name another array",
                source.key,
            )

    def interfaces(self, is_sharp: Callable[[Floats, Floats], np.ndarray]) -> Floats:
        """The corners of the file's facets across which the array changes sharply.

        `is_sharp` takes the means of the cells on their two sides.
        """
        own, values = self.source.array.domain, self.source.array.values[..., self.component or 0]
        inner = np.setdiff1d(own.cell_facets, own.boundary).astype(np.int32)
        _, cells, opposite = own.sides(inner)
        one, other = np.split(values[cells].mean(axis=1), 2)
        is_interface = is_sharp(one, other)
        if values.shape[1] > 1:  # a ramp between nodes has edges along which it is level
            is_on_facet = np.arange(values.shape[1]) != opposite[: len(inner), None]
            along = values[cells[: len(inner)]][is_on_facet].reshape(len(inner), -1)
            is_interface &= np.ptp(along, axis=1) < _LEVEL * np.abs(one - other)
        return own.vertices[own.facet_vertices(inner[is_interface])]

    def probes(self, domain: Domain) -> tuple[Integers, Floats, Floats, Floats]:
        """Points that stand for all of the file's cells within a mesh, however thin those are.

        Returns for each its cell in the mesh, its reference coordinates there, the share of that
        cell that it stands for, and the value.
        """
        array, dimension = self.source.array, domain.dimension
        own = array.domain
        corners = own.vertices[own.cells]
        volumes = own.volumes / np.prod((own.upper - own.lower)[dimension:])
        values = np.broadcast_to(array.values[..., self.component or 0], own.cells.shape)
        pieces = np.concatenate([corners[..., :dimension], values[..., None]], axis=2)
        sizes, found = diameters(domain.vertices[domain.cells]), []
        while len(pieces):
            centres = pieces.mean(axis=1)
            cells, reference = domain.locate(centres[:, :dimension].copy())
            places = pieces[..., :dimension]
            overlaps = (places.max(axis=1) > domain.lower) & (places.min(axis=1) < domain.upper)
            # A long piece is halved until it lies about within one cell.
            room = np.where(cells < 0, np.median(sizes), sizes[cells])
            is_long = overlaps.all(axis=1) & (diameters(places) > 1.01 * room)
            is_done = ~is_long & (cells >= 0)
            shares = volumes[is_done] / domain.volumes[cells[is_done]]
            found.append((cells[is_done], reference[is_done], shares, centres[is_done, -1]))
            pieces = _halved(pieces[is_long], dimension)
            volumes = np.tile(volumes[is_long] / 2, 2)
        cells, reference, shares, values = map(np.concatenate, zip(*found, strict=True))
        return cells, reference, np.minimum(shares, 1.0), values

    def unseen(self, domain: Domain, element: Any, projection: Floats) -> Floats:
        """For each cell, the mass by which a projection misses the file's finer cells in it."""
        array, count = self.source.array, len(domain.cells)
        own, values = array.domain, array.values[..., self.component or 0].mean(axis=1)
        cells, reference = domain.locate(own.midpoints()[:, : domain.dimension].copy())
        volumes = own.volumes / np.prod((own.upper - own.lower)[domain.dimension :])
        inside = np.flatnonzero(cells >= 0)
        cells, basis = cells[inside], element.tabulate(0, reference[inside])[0, :, :, 0]
        misses = (values[inside] - (basis * projection[cells]).sum(axis=1)) * volumes[inside]
        crowd = _CROWDED * (3 if own.dimension > domain.dimension else 1)
        return np.abs(np.bincount(cells, misses, count)) * (
            np.bincount(cells, minlength=count) > crowd
        )


def _halved(pieces: Floats, dimension: int) -> Floats:
    """Simplices with a value after each corner's coordinates, split across their longest edges."""
    first, second = np.triu_indices(pieces.shape[1], 1)
    lengths = np.linalg.norm((pieces[:, first] - pieces[:, second])[..., :dimension], axis=2)
    rows, longest = np.arange(len(pieces)), lengths.argmax(axis=1)
    middle = (pieces[rows, first[longest]] + pieces[rows, second[longest]]) / 2
    near, far = pieces.copy(), pieces.copy()
    near[rows, second[longest]] = far[rows, first[longest]] = middle
    return np.concatenate([near, far])
