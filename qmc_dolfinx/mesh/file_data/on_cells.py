"""An array on an unstructured mesh, which is split into simplices."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.mesh.checks import check_nodes, plane_axes, plane_remark, rounding_of
from qmc_dolfinx.mesh.domain import Domain, barycentric, from_arrays, measures
from qmc_dolfinx.mesh.elements import CellBlock, Elements
from qmc_dolfinx.mesh.file_data.array import (
    TOO_THICK,
    AtPoints,
    FileArray,
    IsSharp,
    Probes,
    in_plane,
    is_missing,
)
from qmc_dolfinx.mesh.file_data.one_layer import flatten_layer, layer_axes
from qmc_dolfinx.mesh.splitting import Splitter
from qmc_dolfinx.mesh.triangulation import diameters

# Shares of a cell's diameter: by which a polygon of it may miss a curved boundary, and by which
# the steps of active cells may miss an outline.
_CURVED = 0.2
_STEPPED = 0.6
_LEVEL = 0.1  # of the change across a facet: the most by which values may change along it
_CANDIDATES = 12  # facets of the boundary among which the nearest to a point is sought


class OnCells(FileArray):
    """Point data are linear in each simplex, and cell data constant in each cell. Nodes are not
    merged, so a function that was written cell by cell keeps its jumps.

    One layer of 3D cells serves a 2D mesh with its values half way up.
    """

    def __init__(
        self, path: Path, mesh: Elements, name: str, at_nodes: np.ndarray | None, dimension: int
    ) -> None:
        super().__init__()
        self.name = name
        blocks = [b for b in mesh.blocks if b.dimension == mesh.dimension and len(b.nodes)]
        blocks = [b for b in blocks if at_nodes is not None or name in b.data]
        used = mesh.points[np.concatenate([block.nodes.ravel() for block in blocks])].astype(float)
        check_nodes(path, used, mesh.dimension)
        axes = plane_axes(used) if mesh.dimension == 2 else [0, 1, 2]
        points = mesh.points[:, axes].astype(float)
        if mesh.dimension > dimension:
            points = flatten_layer(points, blocks)
        nodes, cells, values = _simplices(points, blocks, name, at_nodes)

        is_lacking = is_missing(values).any(axis=1)
        kept = _distinct(cells, np.flatnonzero(~is_lacking))
        kept = kept[measures(nodes[cells[kept]]) > 0]
        if not len(kept):
            raise InputError(f"{path} has no value of {name!r} in any cell: export it with data")
        self.fingerprint = fingerprint(nodes[cells[kept]], values[kept])
        self._set_mesh(nodes, cells[kept], rounding_of(mesh.points))
        if mesh.dimension > dimension and (axes := layer_axes(self._mesh)) != [0, 1, 2]:
            if not axes:
                raise InputError(f"{path} {TOO_THICK}")
            nodes = nodes[:, axes]
            self._set_mesh(nodes, cells[kept], self._mesh.rounding)
        self.remarks += plane_remark(path, axes)
        # (cells, vertices or 1, components)
        self._values = in_plane(values, axes)[kept[self._mesh.mesh.topology.original_cell_index]]
        self._values = self._values.astype(float)
        self.components = values.shape[2]
        self.lower = self._mesh.lower[:dimension]
        self.upper = self._mesh.upper[:dimension]
        lacking = np.setdiff1d(_distinct(cells, np.argsort(is_lacking, kind="stable")), kept)
        self._lacking = nodes[cells[lacking[is_lacking[lacking]]], :dimension]

    def _set_mesh(self, nodes: Floats, cells: Integers, rounding: float) -> None:
        used, numbered = np.unique(cells, return_inverse=True)
        self._mesh = from_arrays(nodes[used], numbered.reshape(cells.shape))
        self._mesh.rounding = rounding
        self._inverse = np.linalg.inv(self._mesh.edges())

    def _at(self, points: Floats) -> Floats:
        cells, shares, _ = self._locate(points)
        weights = shares if self._values.shape[1] > 1 else np.ones((len(cells), 1))
        return np.asarray(np.einsum("nv,nvc->nc", weights, self._values[cells]))

    def gaps(self, points: Floats) -> tuple[Floats, Floats]:
        cells, _, gaps = self._locate(points[:, None])
        sizes = diameters(self._mesh.vertices[self._mesh.cells[cells], : points.shape[1]])
        return gaps, sizes * (_STEPPED if len(self._lacking) else _CURVED)

    def holes(self) -> Floats:
        return (self._lacking + self._lacking.mean(axis=1, keepdims=True)) / 2

    def probes(self, domain: Domain) -> Iterator[Probes]:
        own = self._mesh
        dimension = domain.dimension
        pieces = own.vertices[own.cells, :dimension]
        volumes = own.volumes / np.prod((own.upper - own.lower)[dimension:])
        sizes = diameters(domain.vertices[domain.cells])
        found = []
        while len(pieces):
            centres = pieces.mean(axis=1)
            cells, reference = domain.locate(centres)
            overlaps = (pieces.max(axis=1) > domain.lower) & (pieces.min(axis=1) < domain.upper)
            # A long piece is halved until it lies about within one cell.
            room = np.where(cells < 0, np.median(sizes), sizes[cells])
            is_long = overlaps.all(axis=1) & (diameters(pieces) > 1.01 * room)
            done = np.flatnonzero(~is_long & (cells >= 0))
            shares = np.minimum(volumes[done] / domain.volumes[cells[done]], 1.0)
            found.append((cells[done], reference[done], shares, centres[done]))
            pieces = _halved(pieces[is_long])
            volumes = np.tile(volumes[is_long] / 2, 2)
        yield Probes(*map(np.concatenate, zip(*found, strict=True)))

    def interfaces(self, values: AtPoints, is_sharp: IsSharp, component: int) -> Floats:
        own = self._mesh
        inner = np.setdiff1d(own.cell_facets, own.boundary).astype(np.int32)
        _, cells, opposite = own.sides(inner)
        at_centres = values(own.midpoints()[:, : len(self.lower)])
        is_interface = is_sharp(*np.split(at_centres[cells], 2))
        if self._values.shape[1] > 1:  # a ramp between nodes has edges along which it is level
            one, other = np.split(self._values[cells, :, component], 2)
            is_on_facet = np.arange(one.shape[1]) != opposite[: len(inner), None]
            along = np.ptp(one[is_on_facet].reshape(len(inner), own.dimension), axis=1)
            is_interface &= along < _LEVEL * np.abs(one.mean(axis=1) - other.mean(axis=1))
        return own.vertices[own.facet_vertices(inner[is_interface])]

    def _locate(self, points: Floats) -> tuple[Integers, Floats, Floats]:
        """Return for each point a cell, its barycentric coordinates there, and its gap.

        A point outside the file's mesh takes the nearest place in it, and its gap is how far that
        is.
        """
        own = self._mesh
        if points.shape[2] < own.dimension:
            middle = (own.lower[2] + own.upper[2]) / 2
            points = np.pad(points, ((0, 0), (0, 0), (0, 1)), constant_values=middle)
        flat = points.reshape(-1, own.dimension)
        gaps = np.zeros(len(flat))
        cells = own.locate(points.mean(axis=1))[0].repeat(points.shape[1])
        lost = np.flatnonzero((cells < 0) | (self._shares(cells, flat).min(axis=1) < -1e-9))
        if len(lost) and points.shape[1] > 1:
            cells[lost] = own.locate(flat[lost])[0]
        if len(outside := np.flatnonzero(cells < 0)):
            cells[outside], gaps[outside] = self._nearest(flat[outside])
        return cells, _clamped(self._shares(cells, flat)), gaps

    def _nearest(self, points: Floats) -> tuple[Integers, Floats]:
        """Return the nearest cell to each point outside the mesh, and its distance."""
        own = self._mesh
        ranks = list(range(1, min(_CANDIDATES, len(own.boundary)) + 1))
        facets = KDTree(own.midpoints(own.boundary)).query(points, ranks)[1]
        cells = own.cells_at(own.boundary)[0][facets]
        repeated = points.repeat(len(ranks), axis=0)
        shares = _clamped(self._shares(cells.ravel(), repeated))
        places = np.einsum("nv,nvd->nd", shares, own.vertices[own.cells[cells.ravel()]])
        offsets = (places - repeated)[:, : len(self.lower)]
        gaps = np.linalg.norm(offsets, axis=1).reshape(cells.shape)
        return cells[np.arange(len(cells)), gaps.argmin(axis=1)], gaps.min(axis=1)

    def _shares(self, cells: Integers, points: Floats) -> Floats:
        offsets = points - self._mesh.vertices[self._mesh.cells[cells, 0]]
        return barycentric(np.einsum("ni,nij->nj", offsets, self._inverse[cells]))


def _simplices(
    points: Floats, blocks: list[CellBlock], name: str, at_nodes: np.ndarray | None
) -> tuple[Floats, Integers, np.ndarray]:
    """Return the nodes, the simplices in the file's order, and their values.

    The values have the shape (simplices, vertices, components), with one vertex for cell data.
    """
    splitter = Splitter(points, points.shape[1])
    simplices, rows = zip(*map(splitter.split, blocks), strict=True)
    cells = np.vstack(simplices)
    if at_nodes is None:
        parts = [block.data[name][own] for block, own in zip(blocks, rows, strict=True)]
        values = np.concatenate(parts).reshape(len(cells), 1, -1)
    else:
        nodal = at_nodes.reshape(len(at_nodes), -1).astype(float)
        nodal[is_missing(nodal)] = np.nan
        values = splitter.extended(nodal)[cells]
    places = [b.order[own] for b, own in zip(blocks, rows, strict=True) if b.order is not None]
    if len(places) == len(blocks):
        order = np.argsort(np.concatenate(places), kind="stable")
        cells = cells[order]
        values = values[order]
    return np.ascontiguousarray(splitter.points), cells, values


def _distinct(cells: Integers, chosen: Integers) -> Integers:
    """Return the first of the chosen cells with each set of nodes, in the order given."""
    return chosen[np.sort(np.unique(np.sort(cells[chosen]), axis=0, return_index=True)[1])]


def _clamped(shares: Floats) -> Floats:
    shares = np.maximum(shares, 0.0)
    return shares / shares.sum(axis=1, keepdims=True)


def _halved(pieces: Floats) -> Floats:
    """Return the simplices, given by their corners, split across their longest edges."""
    first, second = np.triu_indices(pieces.shape[1], 1)
    lengths = np.linalg.norm(pieces[:, first] - pieces[:, second], axis=2)
    rows = np.arange(len(pieces))
    longest = lengths.argmax(axis=1)
    middle = (pieces[rows, first[longest]] + pieces[rows, second[longest]]) / 2
    near = pieces.copy()
    far = pieces.copy()
    near[rows, second[longest]] = far[rows, first[longest]] = middle
    return np.concatenate([near, far])
