import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmc_dolfinx.mesh.cutting import Cutter
from qmc_dolfinx.mesh.domain import box_domain, measures
from qmc_dolfinx.mesh.triangulation import Triangulation

BOXES = {2: box_domain(2, 5), 3: box_domain(3, 2)}


def cut(dimension, level_sets, may_move):
    cutter = Cutter(Triangulation.of(BOXES[dimension]), 0.0, may_move=may_move)
    for level_set in level_sets:
        cutter.cut(level_set, np.ones(len(cutter.mesh.cells), dtype=bool))
    return cutter.mesh


@given(st.sampled_from([2, 3]), st.integers(0, 10**6), st.floats(-6, -1), st.booleans())
def test_a_thin_slab_gets_cells_of_its_own_and_the_mesh_stays_whole(d, seed, exponent, may_move):
    source, width = np.random.default_rng(seed), 10.0**exponent
    slopes, offset = source.uniform(-0.15, 0.15, d - 1), source.uniform(0.35, 0.55)

    def height(points):
        return points[..., 0] - points[..., 1:] @ slopes - offset

    mesh = cut(d, [height, lambda points: height(points) - width], may_move)
    volumes, at_centres = measures(mesh.corners), height(mesh.corners.mean(axis=1))
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1, rel=1e-12)
    assert volumes[(at_centres > 0) & (at_centres < width)].sum() == pytest.approx(width, rel=3e-3)
    domain = mesh.domain(BOXES[d])
    outside = measures(domain.vertices[domain.facet_vertices(domain.boundary)]).sum()
    assert outside == pytest.approx(2 * d, rel=1e-12)  # a hanging node would add to it


def test_a_circle_is_met_by_chords():
    def outside(points):
        return np.linalg.norm(points - [0.47, 0.52], axis=-1) - 0.33

    mesh = cut(2, [outside], True)
    distances = outside(mesh.corners)
    assert not ((distances.min(axis=1) < -1e-8) & (distances.max(axis=1) > 1e-8)).any()
    area = measures(mesh.corners)[distances.min(axis=1) < -1e-8].sum()
    assert area == pytest.approx(np.pi * 0.33**2, rel=0.05)
