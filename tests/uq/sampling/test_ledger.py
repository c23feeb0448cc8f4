import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmc_dolfinx.uq.sampling.ledger import Series, moments_of

VALUES = 1e6 + np.random.default_rng(0).random((2, 23, 3))


def filled(blocks):
    series = Series(0, 23, block=4)
    series.extend(1, 2)
    for block in blocks:
        series.add(block, moments_of(VALUES[block[1], block[2] : block[3]])[None])
    return series


BLOCKS = list(filled([]).missing(1, 2))


@given(st.permutations(BLOCKS))
def test_sums_do_not_depend_on_the_order_in_which_blocks_finish(blocks):
    series = filled(blocks)
    assert np.array_equal(series.moments, filled(BLOCKS).moments)
    assert not series.early
    expected = np.stack([VALUES.mean(axis=1), 23 * VALUES.var(axis=1)], axis=1)
    np.testing.assert_allclose(series.moments[0, :, 0], expected, rtol=1e-9)


@given(st.permutations(BLOCKS), st.integers(0, len(BLOCKS)))
def test_a_resumed_series_asks_for_exactly_what_is_missing(blocks, done):
    series, left = filled(blocks[:done]), sorted(blocks[done:])
    assert series.count_missing(1, 2) == (len(left), sum(end - first for *_, first, end in left))
    asked = []
    for block in series.missing(1, 2):  # results come in while the list is still being read
        asked.append(block)
        series.add(block, np.zeros((1, 2, 3)))
    assert asked == left
