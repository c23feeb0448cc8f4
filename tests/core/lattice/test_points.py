import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmc_dolfinx.core.lattice.points import Lattice, MonteCarlo, Stream

STREAM, VECTOR = Stream(3, "test"), np.array([1, 433, 229])


def points(point_set, start, stop, shift=0):
    return np.vstack(list(point_set.chunks(0, shift, start, stop)))


@pytest.mark.parametrize("tent", [False, True])
def test_lattice_points_are_the_papers(tent):
    lattice = Lattice(STREAM, VECTOR, 1009, tent=tent, embedded=False)
    x = (np.outer(np.arange(1009), VECTOR) / 1009 + lattice.shift(0, 0)) % 1
    expected = (1 - np.abs(2 * x - 1) if tent else x) - 0.5
    np.testing.assert_allclose(points(lattice, 0, 1009), expected, atol=1e-12)


@given(st.integers(1, 10))
def test_each_power_of_two_of_a_sequence_is_a_whole_lattice(m):
    sequence = Lattice(STREAM, VECTOR, 1 << 14, tent=False, embedded=True)
    own = points(sequence, 0, 2**m)
    expected = points(Lattice(STREAM, VECTOR, 2**m, tent=False, embedded=False), 0, 2**m)
    np.testing.assert_allclose(
        own[own[:, 0].argsort()], expected[expected[:, 0].argsort()], atol=1e-14
    )


@given(st.integers(1, 1023), st.sampled_from(["mc", "lattice", "sequence"]))
def test_points_do_not_depend_on_how_they_are_cut_into_blocks(cut, kind):
    lattice = Lattice(STREAM, VECTOR, 1024, tent=True, embedded=kind == "sequence")
    rule = MonteCarlo(STREAM, 3) if kind == "mc" else lattice
    whole = points(rule, 0, 1024)
    assert np.array_equal(np.vstack([points(rule, 0, cut), points(rule, cut, 1024)]), whole)
    assert np.abs(whole).max() <= 0.5
    assert not np.isin(points(rule, 0, 4, shift=1), whole).any()
