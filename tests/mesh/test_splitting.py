"""Cells of any shape and order become simplices that conform, with their tags and data."""

from itertools import product

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmc_dolfinx.mesh.elements import CellBlock, Elements
from qmc_dolfinx.mesh.loading import from_elements

CUBE = np.array(
    [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
)
SIDES = [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7), (0, 1, 2, 3), (4, 5, 6, 7)]
# Each shape as Basix has it, and our corners among its own
BASIX = {
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "wedge": ("prism", [0, 1, 2, 3, 4, 5]),
    "pyramid": ("pyramid", [0, 1, 3, 2, 4]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def mixed_cells(dimension, source):
    """Shapes and corners that fill [0, 2]^d; those on the side x = 0 are "left"."""
    cells = []
    for i, j in product(range(2), repeat=2):
        is_halved = source.random() < 0.4
        for k in range(dimension - 1):
            box = (CUBE + np.array([i, j, k]))[:, :dimension]
            if dimension == 2:
                cells += (
                    [("triangle", box[[0, 1, 2]]), ("triangle", box[[0, 2, 3]])]
                    if is_halved
                    else [("quad", box[:4])]
                )
            elif is_halved:
                cells += [("wedge", box[[0, 1, 2, 4, 5, 6]]), ("wedge", box[[0, 2, 3, 4, 6, 7]])]
            elif source.random() < 0.5:
                cells.append(("hexahedron", box))
            else:
                pyramids = [np.vstack([box[list(side)], box.mean(axis=0)]) for side in SIDES]
                cells += [("pyramid", each) for each in pyramids[: 5 + (k == 0)]]
                cells += [
                    ("tetra", pyramids[5][corners]) for corners in ([0, 1, 2, 4], [0, 2, 3, 4]) * k
                ]
            if i == 0:
                cells.append(
                    ("line", box[[0, 3]]) if dimension == 2 else ("quad", box[list(SIDES[3])])
                )
    return cells


def lattice(shape, order, only_edges, source):
    """The shares of the corners at each node: the corners first, and the rest shuffled."""
    name, corners = BASIX[shape]
    cell = getattr(basix.CellType, name)
    points = basix.create_lattice(cell, order, basix.LatticeType.equispaced, True)
    shares = (
        basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)[0, :, corners, 0].T
    )
    counts = (shares > 1e-9).sum(axis=1)
    others = shares[(counts == 2) | ((counts > 2) & (not only_edges))]
    return np.vstack([np.eye(len(corners)), source.permutation(others)])


def elements(dimension, order, only_edges, source, bend):
    cells = mixed_cells(dimension, source)
    shares = {shape: lattice(shape, order, only_edges, source) for shape in BASIX}
    places = [(shares[shape] @ corners).round(9) + 0.0 for shape, corners in cells]
    points = source.permutation(np.unique(np.vstack(places), axis=0))
    number = {tuple(point): i for i, point in enumerate(points)}
    blocks = []
    for (shape, corners), own in zip(cells, places, strict=True):
        blocks.append(block := CellBlock(shape, np.array([[number[tuple(p)] for p in own]])))
        if corners[:, 1].mean() < 1:
            block.groups["front" if block.dimension == dimension else "left"] = np.array([0])
    return Elements(bend(points), blocks), points


@settings(max_examples=30)
@given(st.sampled_from([2, 3]), st.integers(1, 3), st.booleans(), st.integers(0, 10**6))
def test_mixed_meshes_keep_their_volumes_tags_and_data(dimension, order, only_edges, seed):
    source = np.random.default_rng(seed)
    stretch = source.uniform(0.1, 3, dimension)

    def bend(x):  # inside only, and without moving the plane between the regions
        bubble = np.sin(np.pi * x / 2).prod(axis=1, keepdims=True)
        return stretch * (x + 0.15 * bubble * np.eye(dimension)[0])

    mesh, _ = elements(dimension, order, only_edges, source, bend)
    linear = mesh.points @ np.arange(1, dimension + 1)
    domain, volume = from_elements(mesh, "mixed"), (2 * stretch).prod()
    assert domain.volumes.sum() == pytest.approx(volume)
    assert domain.volumes[domain.cell_groups["front"]].sum() == pytest.approx(volume / 2)
    # An interior facet that had become a boundary would add to this.
    assert domain.facet_areas(domain.boundary).sum() == pytest.approx(volume * (1 / stretch).sum())
    assert domain.facet_areas(domain.facet_groups["left"]).sum() == pytest.approx(
        volume / 4 / stretch[0]
    )
    np.testing.assert_allclose(
        domain.extended(linear)[domain.node_rows],
        domain.vertices @ np.arange(1, dimension + 1),
        atol=1e-9,
    )
    assert not any("Warning" in remark for remark in domain.remarks)


@pytest.mark.parametrize("only_edges", [False, True])
def test_curved_walls_stay_curved(only_edges):
    def ring(x):
        return (1 + x[:, :1] / 2) * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])

    domain = from_elements(elements(2, 3, only_edges, np.random.default_rng(0), ring)[0], "ring")
    assert domain.volumes.sum() == pytest.approx(1.5 * 6 * np.sin(2 / 6))  # six chords
    assert "were split" in domain.remarks[0]


def test_concave_and_collapsed_cells_are_split_soundly():
    dart = Elements(
        np.array([(0, 0), (2, -1), (0.5, 0), (2, 1.0)])[[1, 2, 3, 0]],
        [CellBlock("quad", np.array([[0, 1, 2, 3]]))],
    )
    assert from_elements(dart, "dart").volumes.sum() == pytest.approx(0.5)
    wedge = Elements(1.0 * CUBE, [CellBlock("hexahedron", np.array([[0, 1, 2, 2, 4, 5, 6, 6]]))])
    assert from_elements(wedge, "wedge").volumes.sum() == pytest.approx(0.5)
