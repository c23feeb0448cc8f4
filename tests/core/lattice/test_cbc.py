from itertools import combinations
from math import gcd

import numpy as np
import pytest
from helpers import sample_file
from hypothesis import given
from hypothesis import strategies as st

from qmc_dolfinx import InputError
from qmc_dolfinx.core.lattice.cbc import build_embedded_vector, build_vector
from qmc_dolfinx.core.lattice.merit import log_merit
from qmc_dolfinx.core.lattice.vector_files import read_vector
from qmc_dolfinx.core.lattice.weights import PaperTheory, Weights, product_weights
from qmc_dolfinx.problem.fields.expansion import wave_numbers


def brute_force_merit(vector, n, weights):
    x = np.outer(vector, np.arange(n)) % n / n
    omega = x**2 - x + 1 / 6 if weights.smoothness == 1 else -(x**4 - 2 * x**3 + x**2 - 1 / 30)
    total = 0.0
    for order in range(1, len(vector) + 1):
        factor = 1.0 if weights.log_order is None else np.exp(weights.log_order[order])
        for u in map(list, combinations(range(len(vector)), order)):
            total += factor * np.exp(weights.log_product[u].sum()) * omega[u].prod(axis=0).mean()
    return total


@given(
    n=st.sampled_from([17, 31, 32, 53, 64]),
    log_product=st.lists(st.floats(-3, 3), min_size=5, max_size=5),
    log_order=st.none() | st.lists(st.floats(-2, 4), min_size=6, max_size=6),
    smoothness=st.sampled_from([1, 2]),
)
def test_each_component_is_the_best_by_brute_force_over_subsets(
    n, log_product, log_order, smoothness
):
    weights = Weights(np.array(log_product), log_order and np.array(log_order), smoothness)
    vector = build_vector(n, weights).tolist()
    for j in range(1, 5):
        unused = [z for z in range(1, n // 2 + 1) if gcd(z, n) == 1 and z not in vector[:j]]
        best = min(brute_force_merit([*vector[:j], z], n, weights) for z in unused)
        assert brute_force_merit(vector[: j + 1], n, weights) == pytest.approx(best, rel=1e-7)
    expected = brute_force_merit(vector, n, weights)
    assert np.exp(log_merit(vector, n, weights)) == pytest.approx(expected, rel=1e-7)


def latnet_weights(gamma, dimension):
    return Weights(np.full(dimension, np.log(2 * np.pi**2 * gamma)))


@pytest.mark.parametrize(
    ("n", "gamma", "dimension", "published"),
    [
        (256, 0.7, 1, 3.51396e-05),
        (256, 0.7, 2, 0.00123717),
        (256, 0.7, 3, 0.0239383),
        (65536, 0.1, 100, 3.43232e07),
    ],
)
def test_merits_are_those_that_latnet_builder_publishes(n, gamma, dimension, published):
    weights = latnet_weights(gamma, dimension)
    assert np.exp(log_merit(build_vector(n, weights), n, weights)) == pytest.approx(
        published, rel=5e-6
    )


def test_latnet_builders_own_vector_has_its_published_merit():
    vector = read_vector(sample_file("vectors/latnet_test_lat_output.txt")).vector
    merit = np.exp(log_merit(vector, 65536, latnet_weights(0.1, 100)))
    assert merit == pytest.approx(3.43232e07, rel=5e-6)


@pytest.mark.parametrize("epsilon", [1e3, 0.025, 1e-12, 1e-300])
def test_extreme_weights_neither_overflow_nor_repeat_components(epsilon):
    k = wave_numbers(2, 400)
    bounds = np.pi * k.max(axis=1) / np.linalg.norm(k, axis=1) ** 6
    weights = PaperTheory(bounds, epsilon, 2**0.5).weights()
    with np.errstate(over="raise", invalid="raise"):
        vector = build_vector(1009, weights)
        assert np.isfinite(log_merit(vector, 1009, weights))
    assert len(set(vector)) == 400


def test_tiny_weights_still_give_a_good_second_component():
    tiny, ordinary = (Weights(np.full(2, np.log(gamma))) for gamma in (1e-40, 1.0))
    assert build_vector(4001, tiny)[1] == build_vector(4001, ordinary)[1]


def test_an_extended_vector_keeps_its_start_and_is_good_at_every_size():
    weights = product_weights(np.arange(1.0, 21) ** -2, smoothness=2)
    first = build_embedded_vector(512, weights)
    extended = build_embedded_vector(4096, weights, (first, 512))
    assert (extended % 512 == first).all()
    for n in 2 ** np.arange(4, 13):
        best = log_merit(build_vector(int(n), weights), n, weights)
        assert np.exp((log_merit(extended, n, weights) - best) / 2) < 5


def test_a_size_that_no_lattice_takes_names_its_neighbours():
    with pytest.raises(InputError, match=r"997 and 1009.*1024"):
        build_vector(1000, latnet_weights(1, 2))
