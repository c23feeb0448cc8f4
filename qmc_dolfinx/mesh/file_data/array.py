"""The interface of an array from a file, as a function of space.

on_cells.py, on_raster.py and scattered.py implement it for the three ways of holding values.

An array's `fingerprint` identifies it in stored studies, so what it hashes must not change.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.mesh.domain import Domain

type AtPoints = Callable[[Floats], Floats]  # from (n, d) to (n,)
type IsSharp = Callable[[Floats, Floats], np.ndarray]  # of the values on a facet's two sides

TOO_THICK = (
    "is 3D and more than one cell thick, but the mesh is 2D: export one layer, or a plane from "
    "ParaView's Slice filter"
)
_CHUNK = 1 << 16  # points at a time
# Programs mark inactive and dry cells with these: GIS with the first, MODFLOW with ±1e30.
_NO_DATA = -9999.0
_HUGE = 0.999e30


class Probes(NamedTuple):
    """Points that stand for the file's cells within a mesh, however thin those cells are."""

    cells: Integers  # of the mesh, (n,)
    reference: Floats  # the coordinates in that cell, (n, d)
    shares: Floats  # of that cell's volume, for which the point stands
    points: Floats


class FileArray(ABC):
    """A scalar or vector function of space. Where the file has no value it takes the nearest."""

    name: str
    fingerprint: str
    components: int
    lower: Floats  # the corners of the box around the data
    upper: Floats
    is_at_points = False  # whether values are only samples, which stop short of their area's edge

    def __init__(self) -> None:
        self.remarks: list[str] = []
        self._last: tuple[str, Floats] = "", np.zeros(0)

    def at(self, points: Floats) -> Floats:
        """Return the values (groups, n, components) at points (groups, n, d).

        A group's points lie close together. One that lies on a jump takes the side of their centre.
        """
        if (key := fingerprint(points)) != self._last[0]:  # each component asks in turn
            values = np.empty((*points.shape[:2], self.components))
            step = max(_CHUNK // max(points.shape[1], 1), 1)
            for start in range(0, len(points) if points.size else 0, step):
                part = values[start : start + step]
                part[:] = self._at(points[start : start + step]).reshape(part.shape)
            self._last = key, values
        return self._last[1]

    @abstractmethod
    def _at(self, points: Floats) -> Floats:
        """Return the values of one batch of groups, (groups · n, components)."""

    @abstractmethod
    def gaps(self, points: Floats) -> tuple[Floats, Floats]:
        """Return how far each point (n, d) is from the values, and how far their coarseness
        explains.
        """

    @abstractmethod
    def holes(self) -> Floats:
        """Return a few points around the middle of each missing value, (holes, points, d).

        A mesh that holds all of a hole's points needs that value.
        """

    @abstractmethod
    def probes(self, domain: Domain) -> Iterator[Probes]:
        """Yield the probes in batches. A batch has all the probes of the mesh's cells in it."""

    def interfaces(self, values: AtPoints, is_sharp: IsSharp, component: int) -> Floats:
        """Return the corners (facets, corners, ≥ d) of the file's facets with a sharp change.

        The change is that of `values`, which is a function of this component of the array.
        """
        return np.zeros((0, len(self.lower), len(self.lower)))


def is_missing(values: np.ndarray) -> np.ndarray:
    """Say for each row of values (..., components) whether it lacks a component."""
    return np.asarray((~(np.abs(values) < _HUGE) | (values == _NO_DATA)).any(axis=-1))


def around(centres: Floats, steps: Floats) -> Floats:
    """Return each centre (n, d) moved both ways by each of its steps (n, k, d), as (n, 2k, d)."""
    return centres[:, None] + np.concatenate([steps, -steps], axis=1)


def in_plane(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return vectors (..., 3) with their components along these axes first.

    Others stay the same.
    """
    order = [*axes, *(axis for axis in range(3) if axis not in axes)]
    return values[..., order] if values.shape[-1] == 3 and order != [0, 1, 2] else values
