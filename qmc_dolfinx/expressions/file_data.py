"""A coefficient that is an array in a file, on the problem's mesh or on another."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qmc_dolfinx.mesh.domain import Domain, rough_point
from qmc_dolfinx.mesh.triangulation import diameters
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, quoted

if TYPE_CHECKING:
    from qmc_dolfinx.mesh.file_array import FileArray

# A gap to the file's mesh may be so much of a cell of either mesh, and of the whole domain.
_OF_A_CELL, _OF_THE_DOMAIN = 0.2, 0.02
_CROWDED = 12  # cells of the file in one of ours, above which quadrature may miss some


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
