"""Divides cells of higher order, through their own nodes, into first-order cells.

The nodes of a cell of order p stand on a regular *lattice* of *places*, and each place has fixed
*shares* of the cell's corners. Formats number those nodes in many ways. So each node's place is
found from where it lies, over all cells of a block at once. A serendipity cell has nodes only on
its edges, and gets the others added.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations, permutations, product

import numpy as np
from scipy.optimize import linear_sum_assignment

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.mesh.elements import CORNERS, CellBlock

type Point = tuple[int, ...]
type NewNodes = Callable[[Integers, Floats, Integers, Floats], Integers]

_MOST_ORDER = 10
# About so many cells of a block decide the order of its nodes.
_SAMPLE = 2000
_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))


def subdivided(block: CellBlock, points: Floats, new_nodes: NewNodes) -> list[tuple[str, Integers]]:
    """Return each shape of first-order cell with its nodes, (cells, parts, corners).

    `new_nodes(corners, shares, nodes, weights)` gives the nodes that serendipity cells lack: each
    has those shares of the corners in the lattice, and lies at those weights of the nodes.
    """
    count = CORNERS.get(block.shape, block.nodes.shape[1])
    if block.nodes.shape[1] == count:
        return [(block.shape, block.nodes[:, None])]
    order, places, columns = _arrangement(block, points)
    shares, parts = _lattice(block.shape, order)
    nodes = np.empty((len(block.nodes), len(shares)), dtype=np.int64)
    nodes[:, places] = block.nodes[:, columns]
    for place in np.setdiff1d(np.arange(len(shares)), places):
        weights = _blend(shares[place], shares[places])
        nodes[:, place] = new_nodes(
            block.nodes[:, :count], shares[place], nodes[:, places], weights
        )
    return [(shape, nodes[:, corners]) for shape, corners in parts.items()]


def _arrangement(block: CellBlock, points: Floats) -> tuple[int, Integers, Integers]:
    """Return the order, the lattice's places that have a node, and the block's column for each.

    Of all orders, it takes the one that leaves the fewest nodes over, and then fits them best.
    """
    count = CORNERS[block.shape]
    size = block.nodes.shape[1]
    x = points[block.nodes[:: -(-len(block.nodes) // _SAMPLE)]]
    x = x - x[:, :1]
    x = np.nan_to_num(x / (np.abs(x).max(axis=(1, 2), keepdims=True) + 1e-300))
    x = x.transpose(1, 0, 2).reshape(size, -1)
    options = []
    for order in range(1, _MOST_ORDER + 1):
        shares, _ = _lattice(block.shape, order)
        on_edges = np.flatnonzero((shares > 0).sum(axis=1) <= 2)
        if len(on_edges) > size:
            break
        for places in (np.arange(len(shares)), on_edges):
            if len(places) <= size:
                straight = shares[places] @ x[:count]
                costs = (straight**2).sum(axis=1)[:, None] + (x**2).sum(axis=1) - 2 * straight @ x.T
                _, columns = linear_sum_assignment(costs)
                misfit = costs[np.arange(len(places)), columns].sum()
                options.append((size - len(places), misfit, order, places, columns))
    return min(options, key=lambda option: option[:2])[2:]


def _blend(wanted: Floats, known: Floats) -> Floats:
    """Return weights on the known nodes for a new place, both given by their shares.

    The place lies in the straight cell, plus each edge's bulge fading inwards.
    """
    corners = known.argmax(axis=0)
    weights = np.zeros(len(known))
    weights[corners] = wanted
    for a, b in combinations(np.flatnonzero(wanted), 2):
        on_edge = np.flatnonzero(np.isclose(known[:, a] + known[:, b], 1))
        fade = wanted[a] + wanted[b]
        along = known[on_edge, b]
        at = wanted[b] / fade
        powers = np.vander(along, increasing=True)
        power = 2 if np.count_nonzero(wanted) == 3 else 1  # exact for quadratics on either face
        weights[on_edge] += fade**power * np.linalg.solve(powers.T, at ** np.arange(len(along)))
        weights[corners[[a, b]]] -= fade ** (power - 1) * wanted[[a, b]]
    return weights


@cache
def _lattice(shape: str, order: int) -> tuple[Floats, dict[str, Integers]]:
    """Return each place's shares of the corners, and the first-order cells by their places."""
    cells = _small_cells(shape, order)
    places = sorted({point for _, corners in cells for point in corners})
    index = {point: i for i, point in enumerate(places)}
    parts = defaultdict(list)
    for kind, corners in cells:
        parts[kind].append([index[point] for point in corners])
    shares = np.array([_shares(shape, np.array(point) / order) for point in places])
    shares[np.abs(shares) < 1e-12] = 0.0
    return shares, {kind: np.array(rows) for kind, rows in parts.items()}


def _shares(shape: str, x: Floats) -> Floats:
    """Return the corners' first-order shape functions at the reference point x."""
    if shape in ("line", "triangle", "tetra"):  # in coordinates 1 ≥ x ≥ y ≥ z ≥ 0
        return -np.diff([1.0, *x, 0.0])
    if shape == "quad":
        return np.array([(x[0] if i else 1 - x[0]) * (x[1] if j else 1 - x[1]) for i, j in _SQUARE])
    if shape == "pyramid":
        return np.append((1 - x[2]) * _shares("quad", x[:2] / max(1 - x[2], 1e-300)), x[2])
    base = _shares("triangle" if shape == "wedge" else "quad", x[:2])
    return np.concatenate([(1 - x[2]) * base, x[2] * base])


def _small_cells(shape: str, order: int) -> list[tuple[str, list[Point]]]:
    """Return the first-order cells of a lattice, each by its shape and its integer corners."""
    steps = range(order)
    if shape in ("line", "triangle", "tetra"):  # Freudenthal's
        dimension = CORNERS[shape] - 1
        paths = [
            np.cumsum([start, *np.eye(dimension, dtype=int)[list(axes)]], axis=0)
            for start in product(steps, repeat=dimension)
            for axes in permutations(range(dimension))
        ]
        return [(shape, list(map(tuple, p.tolist()))) for p in paths if (np.diff(p) <= 0).all()]
    if shape == "quad":
        return [(shape, [(i + a, j + b) for a, b in _SQUARE]) for i, j in product(steps, steps)]
    if shape != "pyramid":
        bases = _small_cells("triangle" if shape == "wedge" else "quad", order)
        return [
            (shape, [(*p, k + up) for up in (0, 1) for p in base])
            for _, base in bases
            for k in steps
        ]
    cells: list[tuple[str, list[Point]]] = []
    for k in steps:  # each storey has pyramids upright and hanging, and tetrahedra between
        side = order - k
        for i, j in product(range(side), repeat=2):
            cells.append((shape, [*((i + a, j + b, k) for a, b in _SQUARE), (i, j, k + 1)]))
            if i and j:
                cells.append((shape, [*((i - a, j - b, k + 1) for a, b in _SQUARE), (i, j, k)]))
            if i:
                cells.append(
                    ("tetra", [(i, j, k), (i, j + 1, k), (i - 1, j, k + 1), (i, j, k + 1)])
                )
            if j:
                cells.append(
                    ("tetra", [(i, j, k), (i + 1, j, k), (i, j - 1, k + 1), (i, j, k + 1)])
                )
    return cells


def columns_on(block: CellBlock, points: Floats, face: Sequence[int]) -> Integers:
    """Return the block's columns whose nodes lie on the face with these corners."""
    order, places, columns = _arrangement(block, points)
    return columns[_lattice(block.shape, order)[0][places][:, face].sum(axis=1) > 1 - 1e-9]
