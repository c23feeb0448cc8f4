"""A mesh as plain arrays, which can be refined, stored and sent to other ranks.

Adapted meshes are stored under the names of its fields.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import ADAPTED, Domain, from_arrays, measures


@dataclass(frozen=True, eq=False)
class Triangulation:
    """A mesh that descends from a domain, whose groups its cells and facets inherit."""

    vertices: Floats
    cells: Integers
    cell_parents: Integers  # for each cell, a cell of that domain with the same groups
    facets: Integers  # the vertices of the facets on the boundary and in groups
    facet_parents: Integers
    # (cells, d + 1, d + 1): squared distances in a metric in which the first cells are regular
    lengths: np.ndarray

    @classmethod
    def of(cls, domain: Domain) -> "Triangulation":
        kinds = np.zeros(len(domain.cells), dtype=int)
        for members in domain.cell_groups.values():
            kinds[members] += kinds.max() + 1
            kinds = np.unique(kinds, return_inverse=True)[1]
        firsts = np.unique(kinds, return_index=True)[1]
        facets = np.unique(np.concatenate([domain.boundary, *domain.facet_groups.values()]))
        return cls(
            domain.vertices.copy(),
            domain.cells.astype(np.int64),
            firsts[kinds],
            domain.facet_vertices(facets).astype(np.int64),
            facets,
            regular_lengths(domain.cells),
        )

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def corners(self) -> Floats:
        return self.vertices[self.cells]

    def is_between_regions(self) -> np.ndarray:
        """Say for each vertex whether it belongs to cells of different groups."""
        least = np.full(len(self.vertices), np.inf)
        most = np.full(len(self.vertices), -1.0)
        np.minimum.at(least, self.cells, self.cell_parents[:, None])
        np.maximum.at(most, self.cells, self.cell_parents[:, None])
        return least < most

    def domain(self, ancestor: Domain) -> Domain:
        """Return it as a domain, marked as adapted, whose `node_rows` lead back to these
        vertices.
        """
        domain = from_arrays(self.vertices, self.cells)
        cell_parents = self.cell_parents[domain.mesh.topology.original_cell_index]
        own = domain.find_facets(self.facets)
        domain.inherit(ancestor)
        for label, cells in ancestor.cell_groups.items():
            domain.cell_groups[label] = np.flatnonzero(np.isin(cell_parents, cells))
        for label, facets in ancestor.facet_groups.items():
            domain.facet_groups[label] = np.sort(own[np.isin(self.facet_parents, facets)])
        domain.cell_groups[ADAPTED] = np.arange(len(self.cells))
        return domain


def regular_lengths(cells: Integers) -> np.ndarray:
    """Return the `lengths` of cells in which all edges count as equally long."""
    return np.tile(1 - np.eye(cells.shape[1], dtype=np.float32), (len(cells), 1, 1))


def edge_keys(simplices: Integers, vertices: int) -> Integers:
    """Return a number for each edge of each simplex. `divmod` by `vertices` gives back its ends."""
    a, b = (simplices[:, end] for end in np.triu_indices(simplices.shape[1], 1))
    return np.minimum(a, b) * vertices + np.maximum(a, b)


def diameters(corners: Floats) -> Floats:
    first, second = np.triu_indices(corners.shape[1], 1)
    return np.linalg.norm(corners[:, first] - corners[:, second], axis=2).max(axis=1)


def heights(corners: Floats) -> Floats:
    """Return each cell's volume over the area of its largest facet: 1/d of its least height."""
    areas = [measures(np.delete(corners, i, axis=1)) for i in range(corners.shape[1])]
    return measures(corners) / np.max(areas, axis=0)


def patches(simplices: Integers) -> Integers:
    """Return a number for each simplex, shared by all that are linked through their vertices."""
    size = simplices.shape[1]
    count = simplices.max(initial=0) + 1
    links = np.ones(simplices.size), (simplices[:, 0].repeat(size), simplices.ravel())
    graph = sparse.coo_array(links, (count, count))
    return np.asarray(connected_components(graph, directed=False)[1][simplices[:, 0]])
