"""Seams: places where cells touch without sharing a facet, as at the hanging nodes of a quadtree.

Finite elements would take both sides of a seam for boundaries. In 2D the cells are therefore split
at the hanging nodes. A seam is left alone if it is a slit, whose two sides have the same facets, or
if the file names it as a boundary.
"""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.domain import Domain, from_arrays

type HangingNodes = dict[tuple[int, int], list[int]]  # those within an edge, from its first end

# A point so far beyond a facet, as a share of the facet's size, is past any rounding but has not
# crossed the narrowest gap that a mesh would model.
_JUST_BEYOND = 1e-6


def seam_facets(domain: Domain) -> Integers:
    """Return the boundary facets that have cells just beyond them, but no twin facet."""
    cells, opposite = domain.cells_at(domain.boundary)
    inward = domain.gradients(cells)[np.arange(len(cells)), opposite]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    sizes = domain.facet_areas(domain.boundary) ** (1 / (domain.dimension - 1))
    steps = _tolerance(domain, sizes)
    midpoints = domain.midpoints(domain.boundary)
    # Only cells on the boundary can lie beyond it, and they are few.
    vertices, rim = np.unique(domain.cells[np.unique(cells)], return_inverse=True)
    outermost = from_arrays(domain.vertices[vertices], rim.reshape(-1, domain.dimension + 1))
    is_covered = outermost.locate(midpoints - steps[:, None] * inward)[0] >= 0
    has_twin = KDTree(midpoints).query(midpoints, [2])[0][:, 0] < steps
    return domain.boundary[is_covered & ~has_twin]


def _tolerance(domain: Domain, sizes: Floats) -> Floats:
    spacing = np.spacing(np.abs(domain.vertices).max())
    return np.asarray(_JUST_BEYOND * sizes + 2 * domain.rounding + 1000 * spacing)


def hanging_nodes(domain: Domain, seam: Integers) -> HangingNodes:
    """Return the nodes within each edge of a 2D seam, with all nodes numbered as in the file."""
    edges = domain.facet_vertices(seam)
    lengths = domain.facet_areas(seam)
    vertices = np.unique(edges)
    nearby = KDTree(domain.vertices[vertices]).query_ball_point(domain.midpoints(seam), lengths / 2)
    found = {}
    for (a, b), length, slack, near in zip(
        edges, lengths, _tolerance(domain, lengths), nearby, strict=True
    ):
        x, y = (domain.vertices[b] - domain.vertices[a]) / length
        along, across = [[x, y], [-y, x]] @ (domain.vertices[vertices[near]] - domain.vertices[a]).T
        is_within = (np.abs(across) < slack) & (along > slack) & (along < length - slack)
        if is_within.any():
            in_order = vertices[near][is_within][along[is_within].argsort()]
            within = domain.node_rows[in_order].tolist()
            first, last = domain.node_rows[[a, b]].tolist()
            found[first, last] = within
            found[last, first] = within[::-1]
    return found


def split_at(triangles: Integers, hanging: HangingNodes) -> Integers:
    """Return the triangles, with each that has hanging nodes split into a fan of triangles."""
    is_near = np.isin(triangles, list(hanging)).sum(axis=1) >= 2
    pending = triangles[is_near].tolist()
    done = []
    while pending:
        a, b, c = corners = pending.pop()
        for first, last, apex in ((a, b, c), (b, c, a), (c, a, b)):
            if (first, last) in hanging:
                pending += [
                    [*ends, apex] for ends in pairwise([first, *hanging[first, last], last])
                ]
                break
        else:
            done.append(corners)
    return np.vstack([triangles[~is_near], np.array(done, dtype=np.int64).reshape(-1, 3)])
