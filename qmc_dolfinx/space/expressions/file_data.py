"""Coefficients that are made of arrays in files, whose cells need not be those of the mesh.

A `DataFile` names one array and reads it when it is needed. A `FileData` is one scalar component of
it, which is what an expression names. `FromFiles` is a whole coefficient that depends on some of
those. The package file_data/ does the reading and the interpolation.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.tables.keys import TABLE_KEYS, TableKeys
from qmc_dolfinx.core.values import choice
from qmc_dolfinx.mesh.domain import Domain

if TYPE_CHECKING:
    from qmc_dolfinx.mesh.file_data.array import FileArray, IsSharp, Probes

_CROWDED = 12  # probes in one of the mesh's cells, above which quadrature may miss some


class DataFile:
    """An array in a file, for the setting `key`. It is read when it is first needed."""

    def __init__(
        self, key: str, file: Any, array: Any = None, fill: Any = None, **of_table: Any
    ) -> None:
        if not isinstance(file, str | os.PathLike):
            raise InputError("file must be a file's path in quotes", key)
        if isinstance(array, bool) or not isinstance(array, str | int | None):
            raise InputError("array must be a name in quotes, or the number of a band", key)
        self.key = key
        self.path = Path(file)
        self.name = None if array is None else str(array).strip()
        self.fill = None if fill is None else choice("fill", fill, ("nearest",))
        self.keys = TableKeys.of(of_table, ("x", "y", "z", "value", "qualifier"))
        self._arrays: dict[int, FileArray] = {}

    @classmethod
    def inline(cls, key: str, table: Mapping[str, Any]) -> "DataFile":
        """Read `{ file = ..., array = ... }` in place of an expression. `name` is `array` too."""
        given = {str(name).strip().lower(): value for name, value in table.items()}
        if "name" in given and "array" not in given:
            given["array"] = given.pop("name")
        if "file" not in given or given.keys() - {"file", "array", "fill", *TABLE_KEYS}:
            raise InputError(
                f'to read {key} from a file, write {{ file = "flow.vtu", array = "U" }}', key
            )
        return cls(key, **given)

    def array(self, dimension: int) -> "FileArray":
        """Return the array as a mesh of this dimension sees it."""
        from qmc_dolfinx.mesh.file_data.loading import read_array  # its readers are slow to load

        if dimension not in self._arrays:
            try:
                self._arrays[dimension] = read_array(self.path, self.name, dimension, self.keys)
            except InputError as error:
                raise InputError(str(error), self.key) from None
        return self._arrays[dimension]

    def check_covers(self, domain: Domain) -> list[str]:
        """Refuse a file that lacks values which the mesh needs. Return remarks on its reading."""
        from qmc_dolfinx.mesh.file_data.coverage import check_covers

        array = self.array(domain.dimension)
        try:
            return array.remarks + check_covers(self.path, array, domain, self.fill is not None)
        except InputError as error:
            raise InputError(str(error), self.key) from None


@dataclass(frozen=True)
class FileData:
    """A scalar array, or one component of a vector."""

    source: DataFile
    component: int | None = None

    def at(self, points: Floats) -> Floats:
        """Return the values at points (n, d), or (..., n, d) in groups of n close together.

        A point that lies on a jump takes the side of its group's centre.
        """
        group = points.shape[-2] if points.ndim > 2 else 1
        grouped = points.reshape(points[..., 0].size // (group or 1), group, points.shape[-1])
        values = self.source.array(points.shape[-1]).at(grouped)
        return values[..., self.component or 0].reshape(points.shape[:-1])

    def check_shape(self, dimension: int, what: str, remedy: str = "name another array") -> None:
        """Refuse a vector where `what` takes a scalar, and the reverse."""
        array = self.source.array(dimension)
        if self.component is None:
            fits = array.components == 1
            wanted = "a scalar"
        else:
            is_third = self.component == 2 and dimension == 2
            fits = array.components == 3 or (array.components == dimension and not is_third)
            wanted = f"a vector in {3 if is_third else dimension}D"
        if not fits:
            raise InputError(
                f"{quoted(array.name)} in {self.source.path} has {array.components} component(s), "
                f"but {what} is {wanted}: {remedy}",
                self.source.key,
            )


@dataclass(frozen=True)
class FromFiles:
    """A function of space that depends on arrays in files.

    No quadrature on the mesh is sure to meet every cell of a file. So it is examined at *probes*,
    which are points that stand for the file's own cells.
    """

    at: Callable[[Floats], Floats]
    inputs: tuple[FileData, ...]

    def interfaces(self, dimension: int, is_sharp: "IsSharp") -> Iterator[Floats]:
        """Yield for each input the corners of the facets across which the function jumps
        sharply.
        """
        for each in self.inputs:
            yield each.source.array(dimension).interfaces(self.at, is_sharp, each.component or 0)

    def probes(self, domain: Domain) -> Iterator[tuple["Probes", Floats]]:
        """Yield batches of each file's probes, with the function's values at them."""
        for source in dict.fromkeys(each.source for each in self.inputs):
            for probes in source.array(domain.dimension).probes(domain):
                yield probes, self.at(probes.points)

    def unseen(self, domain: Domain, element: Any, projection: Floats) -> Floats:
        """Return for each cell the mass by which a projection misses the files' finer cells.

        The projection is its values (cells, nodes) in the Basix `element`.
        """
        total = np.zeros(len(domain.cells))
        for (cells, reference, shares, _), values in self.probes(domain):
            basis = element.tabulate(0, reference)[0, :, :, 0]
            misses = shares * (values - (basis * projection[cells]).sum(axis=1))
            is_crowded = np.bincount(cells, minlength=len(total)) > _CROWDED
            total += np.abs(np.bincount(cells, np.nan_to_num(misses), len(total))) * is_crowded
        return total * domain.volumes
