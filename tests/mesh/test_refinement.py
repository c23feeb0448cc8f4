"""Bisection and grading keep the domain, its groups and conformity."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmc_dolfinx.mesh.bisection import bisect
from qmc_dolfinx.mesh.domain import box_domain, from_arrays
from qmc_dolfinx.mesh.grading import graded
from qmc_dolfinx.mesh.triangulation import Triangulation


def shaken_box(dimension, source):
    """Turned, with crooked walls, a region and a named side."""
    box = box_domain(dimension, 3)
    turn = np.linalg.qr(source.normal(size=(dimension, dimension)))[0]
    domain = from_arrays(
        (box.vertices + source.uniform(-0.05, 0.05, box.vertices.shape)) @ turn, box.cells
    )
    before = box.vertices[domain.node_rows]
    domain.cell_groups["half"] = np.flatnonzero(before[domain.cells].mean(axis=1)[:, 1] < 1 / 3)
    middles = before[domain.facet_vertices(domain.boundary)].mean(axis=1)
    domain.facet_groups["left"] = domain.boundary[middles[:, 0] < 1e-9]
    return domain


def sizes(domain):
    """A hanging node or a gap would add to the boundary."""
    facets = (domain.boundary, domain.facet_groups["left"])
    volumes = [domain.volumes.sum(), domain.volumes[domain.cell_groups["half"]].sum()]
    return volumes + [domain.facet_areas(each).sum() for each in facets]


@settings(max_examples=12)
@given(st.sampled_from([2, 3]), st.integers(0, 10**6))
def test_bisection_halves_what_is_marked_and_keeps_the_shapes(dimension, seed):
    source = np.random.default_rng(seed)
    domain = shaken_box(dimension, source)
    mesh, spot = Triangulation.of(domain), domain.midpoints()[:1] + 1e-3
    for _ in range(6):
        near = np.linalg.norm(mesh.corners.mean(axis=1) - spot, axis=1)
        mesh = bisect(mesh, dimension * (near <= np.sort(near)[3]))
    fine = mesh.domain(domain)
    np.testing.assert_allclose(sizes(fine), sizes(domain), rtol=1e-12)
    assert fine.volumes.min() <= domain.volumes.max() / 2 ** (6 * dimension)
    assert fine.stretch.max() < 4 * domain.stretch.max()


@settings(max_examples=20)
@given(st.sampled_from([2, 3]), st.integers(0, 10**6), st.sampled_from([0.3, 0.8, 1.0]))
def test_strips_reach_each_wall_and_keep_the_shapes(dimension, seed, share):
    source = np.random.default_rng(seed)
    domain = shaken_box(dimension, source)
    walls = domain.facet_vertices(
        source.permutation(domain.boundary)[: int(share * len(domain.boundary))]
    )
    widths = 10 ** source.uniform(-7, -3, len(walls))
    fine = graded(Triangulation.of(domain), walls, widths).domain(domain)
    np.testing.assert_allclose(sizes(fine), sizes(domain), rtol=1e-9)
    cells = fine.locate(domain.vertices[walls].mean(axis=1))[0]
    assert (cells >= 0).all()
    thickness = 1 / np.linalg.norm(fine.gradients(cells), axis=2).max(axis=1)
    assert (thickness < 3 * widths).all()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_strip_has_as_many_cells_as_a_layer_of_the_box(dimension):
    box = box_domain(dimension, 4)
    walls = box.facet_vertices(box.boundary)
    counts = [
        len(graded(Triangulation.of(box), walls, np.full(len(walls), w)).cells)
        for w in (2**-10, 2**-11)
    ]
    assert counts[1] - counts[0] == dimension * len(walls)
