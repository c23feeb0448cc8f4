"""A simplicial mesh that one rank holds whole, with its named regions and boundaries."""

from collections.abc import Sequence
from functools import cached_property
from math import factorial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.geometry
import dolfinx.mesh
import numpy as np
import ufl
from scipy.spatial import ConvexHull

from qmc_dolfinx.support.arrays import Floats, Integers, fingerprint
from qmc_dolfinx.support.errors import InputError

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_ROUNDING = 1e-9  # in barycentric coordinates, so it holds on a mesh of any size


class Domain:
    """Groups map a physical name or a tag to indices of cells, or of facets."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh, self.dimension = mesh, int(mesh.topology.dim)
        self.vertices: Floats = mesh.geometry.x[:, : self.dimension]
        self.cells: Integers = mesh.geometry.dofmaps[0]
        self.cell_groups: dict[str, Integers] = {}
        self.facet_groups: dict[str, Integers] = {}
        # Each vertex's row in the mesh file, and the number of rows there
        self.node_rows: Integers = np.asarray(mesh.geometry.input_global_indices)
        self.node_count = len(self.vertices)
        self.lower, self.upper = self.vertices.min(axis=0), self.vertices.max(axis=0)
        self.length = float((self.upper - self.lower).max())
        mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        self.boundary: Integers = dolfinx.mesh.exterior_facet_indices(mesh.topology)

    def edges(self, cells: Integers | slice = slice(None)) -> Floats:
        """The vectors from each cell's first vertex to its others, (cells, d, d)."""
        corners = self.vertices[self.cells[cells]]
        return corners[:, 1:] - corners[:, :1]

    @cached_property
    def volumes(self) -> Floats:
        return np.abs(np.linalg.det(self.edges())) / factorial(self.dimension)

    @property
    def cell_sizes(self) -> Floats:
        """h_T = (d! |T|)^(1/d)."""
        return (factorial(self.dimension) * self.volumes) ** (1 / self.dimension)

    @cached_property
    def diameter(self) -> float:
        centred = self.vertices - self.lower
        hull = centred[ConvexHull(centred).vertices]
        return max(float(np.linalg.norm(hull - corner, axis=1).max()) for corner in hull)

    def midpoints(self, facets: Integers | None = None) -> Floats:
        """Of the given facets, or else of all cells."""
        corners = self.cells if facets is None else self.facet_vertices(facets)
        return self.vertices[corners].mean(axis=1)

    def facet_vertices(self, facets: Integers) -> Integers:
        return dolfinx.mesh.entities_to_geometry(self.mesh, self.dimension - 1, facets)

    def fingerprint(self) -> str:
        """Of the mesh and its groups, whatever order DOLFINx has put them in."""

        def canonical(entities: Integers) -> Integers:
            return np.unique(np.sort(self.node_rows[entities]), axis=0)

        parts = [self.vertices[np.argsort(self.node_rows)], canonical(self.cells)]
        parts += [canonical(self.cells[cells]) for _, cells in sorted(self.cell_groups.items())]
        parts += [canonical(self.facet_vertices(f)) for _, f in sorted(self.facet_groups.items())]
        return fingerprint(repr((sorted(self.cell_groups), sorted(self.facet_groups))), *parts)

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """The cell of each point, −1 outside the mesh, and its reference coordinates there."""
        padding = _ROUNDING * float(self.cell_sizes.max())
        tree = dolfinx.geometry.bb_tree(self.mesh, self.dimension, padding=padding)
        boxes = dolfinx.geometry.compute_collisions_points(tree, in_space(points))
        owners = np.repeat(np.arange(len(points)), np.diff(boxes.offsets))
        candidates = boxes.array
        offsets = points[owners] - self.vertices[self.cells[candidates, 0]]
        local = np.linalg.solve(self.edges(candidates).mT, offsets[..., None])[..., 0]
        depth = np.minimum(local.min(axis=1), 1 - local.sum(axis=1))
        order = np.lexsort((-depth, owners))
        best = order[np.unique(owners[order], return_index=True)[1]]
        best = best[depth[best] >= -_ROUNDING]
        cells, reference = np.full(len(points), -1), np.zeros(points.shape)
        cells[owners[best]], reference[owners[best]] = candidates[best], local[best]
        return cells, reference

    def interpolate(self, vertex_values: Floats, points: Floats) -> Floats:
        """Piecewise linear functions (k, vertices) at points of the domain, as (k, points)."""
        cells, local = self.locate(points)
        shares = np.column_stack([1 - local.sum(axis=1), local])
        corners = zip(self.cells[cells].T, shares.T, strict=True)
        return np.asarray(sum(vertex_values[:, corner] * share for corner, share in corners))

    @cached_property
    def refined(self) -> "Domain":
        """Every edge halved; the groups carry over."""
        self.mesh.topology.create_entities(1)
        option = dolfinx.mesh.RefinementOption.parent_cell_and_facet
        mesh, parents, parent_facets = dolfinx.mesh.refine(self.mesh, None, None, option)
        fine, facet = Domain(mesh), self.dimension - 1
        for label, cells in self.cell_groups.items():
            fine.cell_groups[label] = np.flatnonzero(np.isin(parents, cells))
        for label, facets in self.facet_groups.items():
            tags = dolfinx.mesh.meshtags(self.mesh, facet, facets, np.ones_like(facets))
            moved = dolfinx.mesh.transfer_meshtag(tags, mesh, parents, parent_facets)
            fine.facet_groups[label] = moved.indices.copy()
        return fine


def in_space(points: Floats) -> Floats:
    """Points (n, d) with the three coordinates that DOLFINx expects."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def unit_box(dimension: int, cells: int) -> Domain:
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    domain = Domain(create(MPI.COMM_SELF, *[cells] * dimension))
    midpoints = domain.midpoints(domain.boundary)
    for coordinate, names in zip(midpoints.T, _SIDES, strict=False):
        for end, name in enumerate(names):
            domain.facet_groups[name] = domain.boundary[np.abs(coordinate - end) < 1e-12]
    return domain


def from_file(path: Path) -> Domain:
    from qmc_dolfinx.mesh.readers.formats import read_mesh  # meshio is slow to load on many ranks

    arrays = read_mesh(path)
    used, cells = np.unique(arrays.cells, return_inverse=True)
    dimension = arrays.nodes.shape[1]
    cell_type = "triangle" if dimension == 2 else "tetrahedron"
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dimension,)))
    cells = cells.reshape(arrays.cells.shape)
    domain = Domain(dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, arrays.nodes[used]))
    domain.node_rows, domain.node_count = used[domain.node_rows], len(arrays.nodes)
    cell_nodes = domain.node_rows[domain.cells]
    facet_nodes = domain.node_rows[domain.facet_vertices(domain.boundary)]
    for label, members in arrays.cell_groups.items():
        domain.cell_groups[label] = _among(cell_nodes, members)
    for label, members in arrays.facet_groups.items():
        domain.facet_groups[label] = domain.boundary[_among(facet_nodes, members)]
    return domain


def from_dolfinx(mesh: dolfinx.mesh.Mesh) -> Domain:
    if mesh.comm.size > 1:
        raise InputError("each rank needs the whole mesh: create or read it on MPI.COMM_SELF")
    cell, nodes = mesh.topology.cell_type.name, mesh.geometry.dofmaps[0].shape[1]
    if (cell, nodes, mesh.geometry.dim) not in (("triangle", 3, 2), ("tetrahedron", 4, 3)):
        raise InputError(
            f"the mesh has {nodes}-node {cell} cells in {mesh.geometry.dim}D: use first-order "
            "triangles in 2D (gdim=2) or tetrahedra in 3D"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh is in single precision: create it with dtype=numpy.float64")
    return Domain(mesh)


def format_point(point: Sequence[float] | Floats) -> str:
    return f"({', '.join(f'{coordinate:.12g}' for coordinate in point)})"


def _among(entities: Integers, members: Integers) -> Integers:
    """Which entities, given by their nodes in any order, are members."""
    both = np.sort(np.vstack([entities, members]))
    codes = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    return np.flatnonzero(np.isin(codes[: len(entities)], codes[len(entities) :]))
