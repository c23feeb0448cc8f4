"""An array on a raster, where a point's cell is found without a search through a mesh.

*Local* coordinates run along the raster's own axes, which may be turned against the mesh's. A
*site* is where one value stands: a node for point data, or a cell's centre for cell data.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from math import prod
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.checks import plane_remark
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.mesh.file_data.array import (
    TOO_THICK,
    AtPoints,
    FileArray,
    IsSharp,
    Probes,
    around,
    in_plane,
    is_missing,
)
from qmc_dolfinx.mesh.raster import Raster, hidden_points

_BATCH = 1 << 18  # probes or cells at a time, which keeps their arrays to tens of megabytes
_LEAST_PROBES = 3  # along each axis of a mesh's cell, so that some lie within the cell itself
_INWARDS = 1e-7  # the share of the way to its group's centre that takes a point off a jump
# Shares of a cell's diagonal by which a mesh may stick out: of the raster's edge, of the steps of
# its active cells, and of values at points, which are often the cells' centres.
_AT_EDGE = 0.2
_STEPPED = 0.6
_AT_POINTS = 1.01


class OnRaster(FileArray):
    """Cell data are constant in each cell, and point data multilinear between the nodes.

    A raster that is flat or one cell thick serves a 2D mesh. On a 3D mesh, a flat one is the same
    at every height.
    """

    def __init__(self, path: Path, raster: Raster, name: str, dimension: int) -> None:
        super().__init__()
        self.name = name
        self.is_at_points = name in raster.point_data
        counts = [max(len(line) - (not self.is_at_points), 1) for line in raster.lines]
        given = (raster.point_data if self.is_at_points else raster.cell_data)[name]
        self.fingerprint = fingerprint(*raster.lines, raster.origin, raster.axes, given)
        if (is_hidden := hidden_points(raster.point_data, prod(map(len, raster.lines)))).any():
            self.fingerprint = fingerprint(self.fingerprint, is_hidden)
        values = given.reshape(*counts[::-1], -1).transpose(2, 1, 0, 3)
        self._missing = is_missing(values)
        self._missing |= raster.is_hidden(at_points=self.is_at_points).reshape(counts[::-1]).T
        kept = _kept_axes(path, raster, dimension)
        if len(kept) == 2:
            normal = 3 - sum(kept)
            self._missing = self._missing.any(axis=normal)
            values = values.mean(axis=normal) if counts[normal] > 1 else values.squeeze(normal)
        if self._missing.all():
            raise InputError(f"{path} has no value of {name!r} anywhere: export it with data")
        self._set_place(path, raster, kept, dimension)
        self._values = in_plane(values, self._space if dimension == 2 else [0, 1, 2])
        self.components = values.shape[-1]
        self._lines = [raster.lines[axis] for axis in kept]
        for axis, line in enumerate(self._lines):
            if line[0] > line[-1]:
                self._lines[axis] = line[::-1]
                self._values = np.flip(self._values, axis)
                self._missing = np.flip(self._missing, axis)
            if not (np.diff(self._lines[axis]) > 0).all():
                raise InputError(f"{path} has grid lines that are out of order: export it again")
        corners = self._placed(np.array(list(product(*(line[[0, -1]] for line in self._lines)))))
        self.lower = corners.min(axis=0)
        self.upper = corners.max(axis=0)

    def _set_place(self, path: Path, raster: Raster, kept: list[int], dimension: int) -> None:
        """Set the map between the mesh's coordinates and those along the raster's kept axes."""
        spread = np.abs(raster.axes[:, kept]).max(axis=1)
        self._space = np.flatnonzero(spread > 1e-12 * spread.max()).tolist()
        if len(self._space) != len(kept):
            raise InputError(f"{path} lies in no plane x, y or z = constant: rotate it into z = 0")
        self._origin = raster.origin[self._space]
        self._axes = raster.axes[np.ix_(self._space, kept)]
        self._inverse = np.linalg.inv(self._axes)
        # Which of the mesh's coordinates the raster depends on
        self._coordinates = self._space if dimension == 3 else [0, 1]
        self._is_extruded = len(kept) < dimension
        if dimension == 2:
            self.remarks += plane_remark(path, self._space)
        elif self._is_extruded:
            normal = "xyz"[3 - sum(self._space)]
            self.remarks.append(f"{path} is 2D, so its values hold at every {normal}.")

    def _local(self, points: Floats) -> Floats:
        return np.asarray((points[..., self._coordinates] - self._origin) @ self._inverse.T)

    def _placed(self, local: Floats) -> Floats:
        return np.asarray(self._origin + local @ self._axes.T)

    def _cells_of(self, local: Floats) -> Integers:
        """Return the indices (n, axes) of the cells nearest to local points."""
        pairs = zip(self._lines, local.T, strict=True)
        return np.column_stack([np.searchsorted(line[1:-1], x, "right") for line, x in pairs])

    def _on_lines(self, indices: Integers) -> Floats:
        return np.column_stack([line[i] for line, i in zip(self._lines, indices.T, strict=True)])

    def _sites(self, indices: Integers) -> Floats:
        """Return the local coordinates of the values with these indices."""
        if self.is_at_points:
            return self._on_lines(indices)
        return (self._on_lines(indices) + self._on_lines(indices + 1)) / 2

    def _at(self, points: Floats) -> Floats:
        if not self.is_at_points and points.shape[1] > 1:
            points = points + _INWARDS * (points.mean(axis=1, keepdims=True) - points)
        local = self._local(points.reshape(-1, points.shape[2]))
        cells = self._cells_of(local)
        if not self.is_at_points:
            return np.asarray(self._values[*self._given(cells).T])
        low = self._on_lines(cells)
        shares = np.clip((local - low) / (self._on_lines(cells + 1) - low), 0, 1)
        total = np.zeros((len(local), self.components))
        for corner in product((0, 1), repeat=local.shape[1]):
            weights = np.where(corner, shares, 1 - shares).prod(axis=1, keepdims=True)
            total += weights * self._values[*self._given(cells + corner).T]
        return total

    def _given(self, indices: Integers) -> Integers:
        """Return the indices, with those of the nearest given value in place of a missing one."""
        is_lacking = self._missing[*indices.T]
        if not is_lacking.any():
            return indices
        rim, tree = self._rim_of_given
        found = indices.copy()
        found[is_lacking] = rim[tree.query(self._placed(self._sites(indices[is_lacking])))[1]]
        return found

    @cached_property
    def _rim_of_given(self) -> tuple[Integers, KDTree]:
        rim = np.argwhere(ndimage.binary_dilation(self._missing) & ~self._missing)
        return rim, KDTree(self._placed(self._sites(rim)))

    def gaps(self, points: Floats) -> tuple[Floats, Floats]:
        local = self._local(points)
        cells = self._cells_of(local)
        low = self._on_lines(cells)
        high = self._on_lines(cells + 1)
        sizes = np.linalg.norm((high - low) @ self._axes.T, axis=1)
        if self.is_at_points:
            nearest = cells + (local > (low + high) / 2)
            is_lacking = self._missing[*nearest.T]
            low[is_lacking] = high[is_lacking] = self._sites(self._given(nearest[is_lacking]))
            reach = _AT_POINTS * sizes
        else:
            given = self._given(cells)
            low = self._on_lines(given)
            high = self._on_lines(given + 1)
            reach = sizes * np.where(self._missing[*cells.T], _STEPPED, _AT_EDGE)
        return np.linalg.norm((np.clip(local, low, high) - local) @ self._axes.T, axis=1), reach

    def holes(self) -> Floats:
        """Return only the holes next to a given value. A mesh that holds deeper ones alone has
        gaps.
        """
        if not self._missing.any():
            return np.zeros((0, 1, len(self._lines)))
        rim = np.argwhere(ndimage.binary_dilation(~self._missing) & self._missing)
        cells = np.minimum(rim, [len(line) - 2 for line in self._lines])
        widths = self._on_lines(cells + 1) - self._on_lines(cells)
        return around(self._placed(self._sites(rim)), widths[:, :, None] / 4 * self._axes.T)

    def probes(self, domain: Domain) -> Iterator[Probes]:
        """Yield the middles of the raster's cells, cut to the box around each of the mesh's
        cells.
        """
        lines = self._lines
        to_local = np.eye(domain.dimension)[self._coordinates]
        shift = self._inverse @ self._origin
        to_local = self._inverse @ to_local
        if self._is_extruded:  # one cell across the whole mesh
            lines = [*lines, np.array([-np.inf, np.inf])]
            to_local = np.vstack([to_local, np.eye(3)[3 - sum(self._space)]])
            shift = np.append(shift, 0.0)
        corners = domain.vertices[domain.cells] @ to_local.T - shift
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        volumes = domain.volumes * abs(np.linalg.det(to_local))
        axes = [_Slices(line, corners[..., i]) for i, line in enumerate(lines)]
        counts = np.prod([axis.counts for axis in axes], axis=0)
        counts[np.all([axis.overlapped == 1 for axis in axes], axis=0)] = 0  # nothing is hidden
        batch_of = np.cumsum(counts) // _BATCH
        for own in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(batch_of)) + 1):
            cells = own.repeat(counts[own])
            firsts = np.cumsum(counts[own]) - counts[own]
            numbers = np.arange(len(cells)) - firsts.repeat(counts[own])  # within each cell
            local = np.empty((len(cells), len(axes)))
            shares = 1 / volumes[cells]
            for i, axis in enumerate(axes):
                numbers, place = np.divmod(numbers, axis.counts[cells])
                local[:, i], widths = axis.at(cells, place)
                shares *= widths
            reference = np.einsum("ni,nij->nj", local - corners[cells, 0], inverses[cells])
            inside = np.flatnonzero((reference.min(axis=1) > 0) & (reference.sum(axis=1) < 1))
            points = (local[inside] + shift) @ np.linalg.inv(to_local).T
            yield Probes(cells[inside], reference[inside], np.minimum(shares[inside], 1), points)

    def interfaces(self, values: AtPoints, is_sharp: IsSharp, component: int) -> Floats:
        """Return one rectangle on each grid plane, around all of the sharp faces in it."""
        dimension = len(self._lines)
        if self._is_extruded:
            return super().interfaces(values, is_sharp, component)
        shape = self._missing.shape
        at_sites = np.empty(self._missing.size)
        for start in range(0, len(at_sites), _BATCH):
            numbers = np.arange(start, min(start + _BATCH, len(at_sites)))
            sites = self._sites(np.column_stack(np.unravel_index(numbers, shape)))
            at_sites[numbers] = values(self._placed(sites))
        found = []
        for axis in range(dimension):
            layers = np.moveaxis(at_sites.reshape(shape), axis, 0)
            is_interface = is_sharp(layers[:-1].ravel(), layers[1:].ravel())
            is_interface = is_interface.reshape(layers[1:].shape)
            for i in np.flatnonzero(is_interface.any(axis=tuple(range(1, dimension)))):
                where = np.argwhere(is_interface[i])
                last = where.max(axis=0) + (not self.is_at_points)
                ends = list(zip(where.min(axis=0), last, strict=True))
                # Point data rise along a ramp, which has an edge at each of its two nodes.
                for line in (i, i + 1) if self.is_at_points else (i + 1,):
                    corners = np.array(list(product(*ends[:axis], [line], *ends[axis:])))
                    found.append(self._placed(self._on_lines(corners)))
        rectangles = np.reshape(found, (-1, 2 ** (dimension - 1), dimension))
        return rectangles[np.linalg.matrix_rank(rectangles - rectangles[:, :1]) == dimension - 1]


class _Slices:
    """Along one axis, the raster's intervals cut to the extent of each of the mesh's cells."""

    def __init__(self, line: Floats, corners: Floats) -> None:
        self._line = np.concatenate([[-np.inf], line[1:-1], [np.inf]])
        self._low = corners.min(axis=1)
        self._high = corners.max(axis=1)
        slack = _INWARDS * (self._high - self._low)
        self._first = np.searchsorted(line[1:-1], self._low + slack)
        self.overlapped = np.searchsorted(line[1:-1], self._high - slack) - self._first + 1
        self._parts = -(-_LEAST_PROBES // self.overlapped)
        self.counts = self.overlapped * self._parts

    def at(self, cells: Integers, places: Integers) -> tuple[Floats, Floats]:
        """Return the middles and the widths of the slices with these places in these cells."""
        intervals, parts = np.divmod(places, self._parts[cells])
        intervals += self._first[cells]
        low = np.maximum(self._line[intervals], self._low[cells])
        high = np.minimum(self._line[intervals + 1], self._high[cells])
        widths = (high - low) / self._parts[cells]
        return low + (parts + 0.5) * widths, widths


def _kept_axes(path: Path, raster: Raster, dimension: int) -> list[int]:
    """Return the raster's axes along which the mesh sees it vary."""
    sizes = [len(line) for line in raster.lines]
    if sum(size > 1 for size in sizes) < 2:
        raise InputError(f"{path} is a single line of values: export an area or a volume")
    for thickness in (1, 2) if dimension == 2 else (1,):
        for axis in (2, 1, 0):
            if sizes[axis] == thickness:
                return [other for other in range(3) if other != axis]
    if dimension == 2:
        raise InputError(f"{path} {TOO_THICK}")
    return [0, 1, 2]
