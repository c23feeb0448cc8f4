"""Local refinement by halving edges, in 2D and 3D.

The longest edge goes first, measured in a metric in which the first cells are regular. So a cell
that was stretched on purpose, as in a boundary layer, has children that are stretched alike.
"""

import numpy as np

from qmc_dolfinx.core.arrays import Integers
from qmc_dolfinx.mesh.triangulation import Triangulation, edge_keys, regular_lengths


def bisect(mesh: Triangulation, times: Integers, most_cells: float = np.inf) -> Triangulation:
    """Halve each cell at least so many times, and others as far as conformity needs.

    It stops early once the mesh has `most_cells`.
    """
    while (times > 0).any() and len(mesh.cells) < most_cells:
        mesh, sources, halvings = split_edges(mesh, _edges_to_split(mesh, times > 0))
        times = times[sources] - halvings
    return mesh


def _edges_to_split(mesh: Triangulation, marked: np.ndarray) -> Integers:
    """Return the ends (edges, 2) of the edges to split for the marked cells, the longest first.

    A marked cell has its longest edge split. So does any cell or face that has any edge split,
    which keeps the angles bounded.
    """
    count = len(mesh.vertices)
    first, second = np.triu_indices(mesh.dimension + 1, 1)
    keys, places, edges = np.unique(
        edge_keys(mesh.cells, count), return_index=True, return_inverse=True
    )
    ends = np.column_stack(np.divmod(keys, count))
    physical = (np.diff(mesh.vertices[ends], axis=1) ** 2).sum(axis=(1, 2)).astype(np.float32)
    order = np.lexsort((-physical, -mesh.lengths[:, first, second].ravel()[places]))
    ranks = np.argsort(order)[edges.reshape(len(mesh.cells), -1)]
    groups = [ranks]
    if mesh.dimension == 3:
        groups += [ranks[:, (first != i) & (second != i)] for i in range(4)]
    is_split = np.zeros(len(keys), dtype=bool)
    is_split[ranks[marked].min(axis=1)] = True
    longest = [group.min(axis=1) for group in groups]
    before = 0
    while is_split.sum() > before:  # until no further edge is added
        before = is_split.sum()
        for group, own in zip(groups, longest, strict=True):
            is_split[own[is_split[group].any(axis=1)]] = True
    return ends[order[is_split]]


def split_edges(mesh: Triangulation, ends: Integers) -> tuple[Triangulation, Integers, Integers]:
    """Halve just these edges, in their order. Their midpoints become the last vertices.

    Return the new mesh, the old cell that each new cell comes from, and how often it was halved.
    """
    vertices = np.vstack([mesh.vertices, mesh.vertices[ends].mean(axis=1)])
    cells, lengths, sources, halvings = _halve(mesh.cells, mesh.lengths, ends, len(vertices))
    facets, _, origins, _ = _halve(mesh.facets, regular_lengths(mesh.facets), ends, len(vertices))
    cell_parents = mesh.cell_parents[sources]
    facet_parents = mesh.facet_parents[origins]
    finer = Triangulation(vertices, cells, cell_parents, facets, facet_parents, lengths)
    return finer, sources, halvings


def _halve(
    simplices: Integers, lengths: np.ndarray, ends: Integers, count: int
) -> tuple[np.ndarray, ...]:
    """Halve the simplices at these edges, whose midpoints are the last of `count` vertices.

    Return the new simplices, their squared lengths, their sources and their numbers of halvings.
    Every simplex takes its edges in the same order, so neighbours split a face alike.
    """
    keys = edge_keys(ends, count)[:, 0]
    order = np.argsort(keys)
    pairs = np.triu_indices(simplices.shape[1], 1)
    keys = keys[order]
    sources = np.arange(len(simplices))
    done: list[tuple[np.ndarray, ...]] = []
    while len(simplices):
        own = edge_keys(simplices, count)
        places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        turns = np.where(keys[places] == own, order[places], len(keys))
        stays = turns.min(axis=1) == len(keys)
        halvings = np.full(stays.sum(), len(done))
        done.append((simplices[stays], lengths[stays], sources[stays], halvings))

        simplices, lengths, sources, turns = (
            a[~stays] for a in (simplices, lengths, sources, turns)
        )
        rows = np.arange(len(turns))
        i, j = (end[turns.argmin(axis=1)] for end in pairs)
        # Apollonius's theorem gives the squared distances from the midpoint to the other vertices.
        medians = (lengths[rows, i] + lengths[rows, j]) / 2 - lengths[rows, i, j, None] / 4
        simplices, lengths, sources = (
            np.concatenate([a, a]) for a in (simplices, lengths, sources)
        )
        # Each simplex becomes two copies, in which one end of the edge moves to its midpoint.
        rows = np.arange(len(simplices))
        moved = np.concatenate([i, j])
        simplices[rows, moved] = np.tile(count - len(keys) + turns.min(axis=1), 2)
        lengths[rows, moved] = lengths[rows, :, moved] = np.tile(medians, (2, 1))
        lengths[rows, moved, moved] = 0.0
    return tuple(map(np.concatenate, zip(*done, strict=True)))
