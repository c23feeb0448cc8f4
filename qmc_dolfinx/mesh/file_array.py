"""One array of a file's point or cell data, as a function of space."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from qmc_dolfinx.mesh.checks import check_nodes, rounding_of
from qmc_dolfinx.mesh.domain import Domain, barycentric, from_arrays, measures
from qmc_dolfinx.mesh.elements import CellBlock, Elements
from qmc_dolfinx.mesh.readers.formats import read_elements
from qmc_dolfinx.mesh.splitting import Splitter
from qmc_dolfinx.support.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.support.errors import InputError, quoted

_CHUNK = 1 << 16  # points at a time


class FileArray:
    """Point data are linear in each simplex, and cell data constant in each cell. Nodes are not
    merged, so a function that was written cell by cell keeps its jumps.
    """

    def __init__(self, path: Path, name: str | None) -> None:
        mesh = read_elements(path, "file of data")
        if (dimension := mesh.dimension) < 2:
            raise InputError(f"{path} has no cells of two or three dimensions: export the volume")
        blocks = [b for b in mesh.blocks if b.dimension == dimension and len(b.nodes)]
        self.name, at_nodes = _find(path, name, mesh, blocks)
        blocks = blocks if at_nodes is not None else [b for b in blocks if self.name in b.data]
        used = np.concatenate([block.nodes.ravel() for block in blocks])
        if used.min() < 0 or used.max() >= len(mesh.points):
            raise InputError(f"{path} is damaged, as cells refer to missing nodes: export it again")
        check_nodes(path, mesh.points[used].astype(float), dimension)
        splitter = Splitter(mesh.points.astype(float), dimension)
        simplices, rows = zip(*map(splitter.split, blocks), strict=True)
        cells, nodes = np.vstack(simplices), np.ascontiguousarray(splitter.points[:, :dimension])
        if at_nodes is None:
            parts = [b.data[self.name][own] for b, own in zip(blocks, rows, strict=True)]
            values = np.concatenate(parts).reshape(len(cells), 1, -1)
        else:
            values = splitter.extended(at_nodes.reshape(len(at_nodes), -1).astype(float))[cells]
        kept = np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])
        kept = kept[measures(nodes[cells[kept]]) > 0]
        used, numbered = np.unique(cells[kept], return_inverse=True)
        self.domain: Domain = from_arrays(nodes[used], numbered.reshape(len(kept), -1))
        self.domain.rounding = rounding_of(mesh.points)
        # (cells, vertices or 1, components)
        self.values = values[kept[self.domain.mesh.topology.original_cell_index]].astype(float)
        if not np.isfinite(self.values).all():
            raise InputError(f"{quoted(self.name)} in {path} is not finite everywhere: correct it")
        self.fingerprint = fingerprint(nodes[cells[kept]], values[kept])
        self._inverse = np.linalg.inv(self.domain.edges())
        self._last: tuple[str, Floats] = "", np.zeros(0)

    @property
    def is_one_layer(self) -> bool:
        """As a two-dimensional case is in OpenFOAM."""
        heights = self.domain.vertices[:, -1]
        share = (heights - heights.min()) / np.ptp(heights)
        return self.domain.dimension == 3 and bool((np.minimum(share, 1 - share) < 1e-6).all())

    def at(self, points: Floats) -> Floats:
        """(groups, n, components) at points (groups, n, d). A group's points lie close together;
        one on a jump takes the side of their centre.
        """
        if (key := fingerprint(points)) != self._last[0]:  # each component asks in turn
            step, parts = max(_CHUNK // points.shape[1], 1), []
            for start in range(0, len(points), step):
                cells, shares, _ = self.locate(points[start : start + step])
                weights = shares if self.values.shape[1] > 1 else np.ones((len(cells), 1))
                parts.append(np.einsum("nv,nvc->nc", weights, self.values[cells]))
            self._last = key, np.vstack(parts).reshape(*points.shape[:2], -1)
        return self._last[1]

    def locate(self, points: Floats) -> tuple[Integers, Floats, Floats]:
        """For each point, a cell, the barycentric coordinates of its nearest place there, and how
        far that is: two meshes of one curved boundary each stick out of the other.
        """
        domain = self.domain
        if points.shape[2] < domain.dimension:
            middle = (domain.lower[2] + domain.upper[2]) / 2
            points = np.pad(points, ((0, 0), (0, 0), (0, 1)), constant_values=middle)
        flat, gaps = points.reshape(-1, domain.dimension), np.zeros(points[..., 0].size)
        cells = domain.locate(points.mean(axis=1))[0].repeat(points.shape[1])
        lost = np.flatnonzero((cells < 0) | (self._shares(cells, flat).min(axis=1) < -1e-9))
        if len(lost) and points.shape[1] > 1:
            cells[lost] = domain.locate(flat[lost])[0]
        if len(outside := np.flatnonzero(cells < 0)):
            cells[outside], gaps[outside] = self._nearest(flat[outside])
        return cells, _clamped(self._shares(cells, flat)), gaps

    def _nearest(self, points: Floats) -> tuple[Integers, Floats]:
        domain = self.domain
        ranks = list(range(1, min(12, len(domain.boundary)) + 1))
        facets = KDTree(domain.midpoints(domain.boundary)).query(points, ranks)[1]
        cells = domain.cells_at(domain.boundary)[0][facets]
        repeated = points.repeat(len(ranks), axis=0)
        shares = _clamped(self._shares(cells.ravel(), repeated))
        places = np.einsum("nv,nvd->nd", shares, domain.vertices[domain.cells[cells.ravel()]])
        gaps = np.linalg.norm(places - repeated, axis=1).reshape(cells.shape)
        return cells[np.arange(len(cells)), gaps.argmin(axis=1)], gaps.min(axis=1)

    def _shares(self, cells: Integers, points: Floats) -> Floats:
        offsets = points - self.domain.vertices[self.domain.cells[cells, 0]]
        return barycentric(np.einsum("ni,nij->nj", offsets, self._inverse[cells]))


def _clamped(shares: Floats) -> Floats:
    shares = np.maximum(shares, 0.0)
    return shares / shares.sum(axis=1, keepdims=True)


def _find(
    path: Path, name: str | None, mesh: Elements, blocks: list[CellBlock]
) -> tuple[str, np.ndarray | None]:
    """The array's own name, and its last time step if it is point data, which goes first."""
    at_nodes = {}
    for label, values in mesh.point_data.items():
        stem = re.sub(r" \d+$", "", label)
        at_nodes[stem if stem in at_nodes else label] = values
    at_nodes = {n: a for n, a in at_nodes.items() if len(a) == len(mesh.points)}
    known = [*dict.fromkeys([*at_nodes, *(label for block in blocks for label in block.data)])]
    known = [label for label in known if not label.lower().startswith(("vtk", "gmsh:"))]
    alike = [label for label in known if name is None or label.casefold() == name.casefold()]
    if name not in known and len(alike) != 1:
        wanted = "name one of its arrays" if name is None else f"it has no array {quoted(name)}"
        listed = f"it has {', '.join(map(quoted, known[:40]))}" if known else "export it with data"
        raise InputError(f"{path}: {wanted}; {listed}")
    found = str(name) if name in known else alike[0]
    return found, at_nodes.get(found)
