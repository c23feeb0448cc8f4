"""A domain is a DOLFINx mesh of simplices that one rank holds whole, with its named groups.

It offers the geometry as NumPy arrays. Vertices, cells and facets are numbered as DOLFINx numbers
them, which is not the order of the file.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import factorial

from mpi4py import MPI

import basix.ufl
import dolfinx.geometry
import dolfinx.mesh
import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from qmc_dolfinx.core.arrays import Floats, Integers, fingerprint, in_space

ADAPTED = "qmc_dolfinx adapted"  # a group of all cells, so that the mark survives in a file
_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_LARGE = 100_000  # cells, from which one point is found sooner without a tree
_ROUNDING = 1e-9  # in barycentric coordinates, so it holds on a mesh of any size


class Domain:
    """A mesh with its geometry and groups. Whoever makes it fills in the attributes from the file.

    Attributes:
        vertices, cells: The coordinates (vertices, d), and each cell's vertices (cells, d + 1).
        boundary: The numbers of the facets on the boundary.
        cell_groups, facet_groups: The cells or the facets of each physical name or tag.
        lower, upper, length: The corners of the bounding box, and its longest side.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = mesh
        self.dimension = int(mesh.topology.dim)
        self.vertices: Floats = mesh.geometry.x[:, : self.dimension]
        self.cells: Integers = mesh.geometry.dofmaps[0]
        self.cell_groups: dict[str, Integers] = {}
        self.facet_groups: dict[str, Integers] = {}
        # Each vertex's row in the mesh file, and the number of rows there
        self.node_rows: Integers = np.asarray(mesh.geometry.input_global_indices)
        self.node_count = len(self.vertices)
        # From values at those nodes to values at these and the ones that splitting added
        self.extended: Callable[[Floats], Floats] = np.asarray
        self.rounding = 0.0  # by which the file may have moved a coordinate
        self.remarks: list[str] = []
        self.is_regular = False  # whether it is known that no cell is stretched
        self.hint = ""  # advice to add when a selection's name is not known
        self.unusable: dict[str, dict[str, str]] = {"boundary": {}, "region": {}}  # labels, and why
        self.later_labels: set[str] = set()  # groups that the fingerprint leaves out
        self.lower = self.vertices.min(axis=0)
        self.upper = self.vertices.max(axis=0)
        self.length = float((self.upper - self.lower).max())
        mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        self.boundary: Integers = dolfinx.mesh.exterior_facet_indices(mesh.topology)

    @property
    def is_adapted(self) -> bool:
        """Whether adaptation made this mesh.

        Data on it are then integrated with subdivided cells.
        """
        return ADAPTED in self.cell_groups

    def edges(self, cells: Integers | slice = slice(None)) -> Floats:
        """Return the vectors from each cell's first vertex to its others, (cells, d, d)."""
        # `take` on DOLFINx's whole rows is several times as fast as indexing their first columns.
        corners = self.mesh.geometry.x.take(self.cells[cells], axis=0)[..., : self.dimension]
        return corners[:, 1:] - corners[:, :1]

    @cached_property
    def volumes(self) -> Floats:
        return np.abs(np.linalg.det(self.edges())) / factorial(self.dimension)

    @cached_property
    def cell_sizes(self) -> Floats:
        """Each cell's size h = (d! volume)^(1/d)."""
        return (factorial(self.dimension) * self.volumes) ** (1 / self.dimension)

    @cached_property
    def stretch(self) -> Floats:
        """Each cell's aspect ratio, from the singular values of its centred vertices."""
        corners = self.vertices[self.cells]
        axes = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), compute_uv=False)
        return axes[:, 0] / axes[:, -1]

    def to_vertices(self, values: Floats) -> Floats:
        """Return at each vertex the sum of the cells' values, each shared evenly by its
        vertices.
        """
        count = self.cells.shape[1]
        return np.bincount(self.cells.ravel(), values.repeat(count)) / count

    def largest_nearby(self, values: Floats) -> Floats:
        """Return for each cell the largest of the values of the cells that touch it."""
        at_vertices = np.full(len(self.vertices), -np.inf)
        np.maximum.at(at_vertices, self.cells, values[:, None])
        return at_vertices[self.cells].max(axis=1)

    def gradients(self, cells: Integers) -> Floats:
        """Return the gradients of the barycentric coordinates, (cells, d + 1, d)."""
        others = np.linalg.inv(self.edges(cells)).mT
        return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)

    @cached_property
    def cell_facets(self) -> Integers:
        """The facets of each cell, (cells, d + 1). Facet i is opposite to vertex i."""
        self.mesh.topology.create_connectivity(self.dimension, self.dimension - 1)
        links = self.mesh.topology.connectivity(self.dimension, self.dimension - 1)
        return np.asarray(links.array).reshape(self.cells.shape)

    def cells_at(self, facets: Integers) -> tuple[Integers, Integers]:
        """Return one cell of each facet, and which of that cell's vertices is opposite."""
        _, cells, opposite = self.sides(facets)
        return cells[: len(facets)], opposite[: len(facets)]

    def sides(self, facets: Integers) -> tuple[Integers, Integers, Integers]:
        """Return each side of the facets, as its facet, its cell and that cell's opposite vertex.

        The second sides of inner facets come last.
        """
        links = self.mesh.topology.connectivity(self.dimension - 1, self.dimension)
        inner = facets[np.diff(links.offsets)[facets] == 2]
        cells = links.array[np.concatenate([links.offsets[facets], links.offsets[inner] + 1])]
        facets = np.concatenate([facets, inner])
        shared = self.cells[cells][:, :, None] == self.facet_vertices(facets)[:, None]
        return facets, cells, shared.any(axis=2).argmin(axis=1)

    def find_facets(self, nodes: Integers) -> Integers:
        """Return the facet with each row of nodes, numbered as in the file, or −1 if there is
        none.
        """
        found = positions(nodes, self.node_rows[self.facet_vertices(self.boundary)])
        if (found >= 0).all():
            return self.boundary[found]
        every = np.arange(
            self.mesh.topology.index_map(self.dimension - 1).size_local, dtype=np.int32
        )
        return positions(nodes, self.node_rows[self.facet_vertices(every)]).astype(np.int32)

    def inherit(self, ancestor: "Domain") -> None:
        self.rounding = ancestor.rounding
        self.unusable = ancestor.unusable

    def facet_areas(self, facets: Integers) -> Floats:
        return measures(self.vertices[self.facet_vertices(facets)])

    @cached_property
    def diameter(self) -> float:
        centred = self.vertices - self.lower
        hull = centred[ConvexHull(centred).vertices]
        return max(float(np.linalg.norm(hull - corner, axis=1).max()) for corner in hull)

    def midpoints(self, facets: Integers | None = None) -> Floats:
        """Return the midpoints of the given facets, or else of all cells."""
        corners = self.cells if facets is None else self.facet_vertices(facets)
        return self.vertices[corners].mean(axis=1)

    def points_in(self, reference: Floats, cells: Integers | None = None) -> Floats:
        """Return the same reference points in some cells or in all, (cells, points, d)."""
        corners = self.vertices[self.cells if cells is None else self.cells[cells]]
        return np.clip(barycentric(reference) @ corners, self.lower, self.upper)

    def facet_vertices(self, facets: Integers) -> Integers:
        return dolfinx.mesh.entities_to_geometry(self.mesh, self.dimension - 1, facets)

    def fingerprint(self) -> str:
        """Return a hash of the mesh and of the groups that release 0.1.0 read, so its work is
        kept.
        """
        regions = {n: c for n, c in self.cell_groups.items() if n not in self.later_labels}
        sides = {
            n: np.intersect1d(f, self.boundary)
            for n, f in self.facet_groups.items()
            if n not in self.later_labels
        }
        parts = [self.vertices[np.argsort(self.node_rows)], self.canonical(self.cells)]
        parts += [self.canonical(self.cells[cells]) for _, cells in sorted(regions.items())]
        parts += [self.canonical(self.facet_vertices(f)) for _, f in sorted(sides.items())]
        return fingerprint(repr((sorted(regions), sorted(sides))), *parts)

    def canonical(self, entities: Integers) -> Integers:
        """Return cells or facets by the file's nodes, sorted, whatever order DOLFINx gave them."""
        return np.unique(np.sort(self.node_rows[entities]), axis=0)

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """Return each point's cell, or −1 outside the mesh, and its reference coordinates there."""
        owners, candidates = self._near(points)
        offsets = points[owners] - self.vertices[self.cells[candidates, 0]]
        local = np.linalg.solve(self.edges(candidates).mT, offsets[..., None])[..., 0]
        depth = np.minimum(local.min(axis=1), 1 - local.sum(axis=1))
        order = np.lexsort((-depth, owners))
        best = order[np.unique(owners[order], return_index=True)[1]]
        # In a very thin cell, the rounding of the coordinates themselves counts.
        steepness = np.abs(self.gradients(candidates[best])).max(axis=(1, 2), initial=0.0)
        spacing = np.spacing(np.abs([self.lower, self.upper]).max())
        best = best[depth[best] >= -_ROUNDING - (16 * spacing + 2 * self.rounding) * steepness]
        cells = np.full(len(points), -1)
        reference = np.zeros(points.shape)
        cells[owners[best]] = candidates[best]
        reference[owners[best]] = local[best]
        return cells, reference

    def _near(self, points: Floats) -> tuple[Integers, ...]:
        """Return the pairs of a point and a cell whose box holds it, as two arrays of numbers."""
        if len(points) > 1 or len(self.cells) < _LARGE:
            boxes = dolfinx.geometry.compute_collisions_points(self._tree, in_space(points))
            return np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
        cells = np.arange(len(self.cells))
        slack = _ROUNDING * self.length + self.rounding
        for gaps in (self.vertices - points[0]).T:
            for is_beyond in (gaps > slack, gaps < -slack):
                cells = cells[~is_beyond[self.cells[cells]].all(axis=1)]
        return np.zeros(len(cells), dtype=int), cells

    @cached_property
    def _tree(self) -> dolfinx.geometry.BoundingBoxTree:
        padding = _ROUNDING * float(self.cell_sizes.max()) + self.rounding
        return dolfinx.geometry.bb_tree(self.mesh, self.dimension, padding=padding)

    def interpolate(self, vertex_values: Floats, points: Floats) -> Floats:
        """Return piecewise linear functions (k, vertices) at points of the domain, (k, points)."""
        cells, local = self.locate(points)
        corners = zip(self.cells[cells].T, barycentric(local).T, strict=True)
        return np.asarray(sum(vertex_values[:, corner] * share for corner, share in corners))

    @cached_property
    def refined(self) -> "Domain":
        """The domain with every edge halved, and with the same groups."""
        self.mesh.topology.create_entities(1)
        option = dolfinx.mesh.RefinementOption.parent_cell_and_facet
        mesh, parents, parent_facets = dolfinx.mesh.refine(self.mesh, None, None, option)
        fine = Domain(mesh)
        facet = self.dimension - 1
        fine.inherit(self)
        for label, cells in self.cell_groups.items():
            fine.cell_groups[label] = np.flatnonzero(np.isin(parents, cells))
        for label, facets in self.facet_groups.items():
            tags = dolfinx.mesh.meshtags(self.mesh, facet, facets, np.ones_like(facets))
            moved = dolfinx.mesh.transfer_meshtag(tags, mesh, parents, parent_facets)
            fine.facet_groups[label] = moved.indices.copy()
        return fine


def measures(corners: Floats) -> Floats:
    """Return the lengths, areas or volumes of simplices, given their corners (n, vertices, d)."""
    edges = corners[:, 1:] - corners[:, :1]
    count, dimension = edges.shape[1:]
    if count == dimension:
        return np.abs(np.linalg.det(edges)) / factorial(count)
    spanned = edges[:, 0] if count == 1 else np.cross(edges[:, 0], edges[:, 1]) / 2
    return np.linalg.norm(spanned, axis=1)


def simplex_type(dimension: int) -> basix.CellType:
    return getattr(basix.CellType, ("interval", "triangle", "tetrahedron")[dimension - 1])


def barycentric(reference: Floats) -> Floats:
    return np.column_stack([1 - reference.sum(axis=1), reference])


def box_domain(
    dimension: int, cells: int | Sequence[int], bounds: ArrayLike | None = None
) -> Domain:
    """Return a rectangle or a box, with so many cells along every side or along each.

    `bounds` are the ends of each axis, (d, 2). By default it is the unit square or cube.
    """
    counts = np.broadcast_to(cells, dimension).tolist()
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *counts)
    unit = mesh.geometry.x[:, :dimension].copy()
    if bounds is not None:
        low, high = np.transpose(bounds)
        shares = np.rint(unit * counts) / counts  # so that the sides lie exactly at the bounds
        mesh.geometry.x[:, :dimension] = (1 - shares) * low + shares * high
    domain = Domain(mesh)
    domain.is_regular = len(set(counts)) == 1 and bounds is None
    midpoints = unit[domain.facet_vertices(domain.boundary)].mean(axis=1)
    for coordinate, names in zip(midpoints.T, _SIDES, strict=False):
        for end, name in enumerate(names):
            domain.facet_groups[name] = domain.boundary[np.abs(coordinate - end) < 1e-12]
    return domain


def from_arrays(vertices: Floats, cells: Integers) -> Domain:
    dimension = vertices.shape[1]
    element = basix.ufl.element("Lagrange", simplex_type(dimension), 1, shape=(dimension,))
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    return Domain(dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), vertices))


def format_point(point: Sequence[float] | Floats) -> str:
    return f"({', '.join(f'{coordinate:.12g}' for coordinate in point)})"


def rough_point(point: Floats) -> str:
    return format_point([float(f"{coordinate:.4g}") for coordinate in point])


def positions(entities: Integers, among: Integers) -> Integers:
    """Return where each simplex, with its nodes in any order, stands among others, or −1."""
    both = np.sort(np.vstack([entities, among]))
    order = np.lexsort(both.T)
    codes = np.empty(len(both), dtype=int)
    codes[order] = np.cumsum(np.diff(both[order], axis=0, prepend=-1).any(axis=1)) - 1
    places = np.full(len(both), -1)
    places[codes[len(entities) :]] = np.arange(len(among))
    return places[codes[: len(entities)]]
