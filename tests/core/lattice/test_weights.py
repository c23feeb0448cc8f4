from itertools import combinations
from math import factorial, pi

import numpy as np
import pytest
from helpers import small_model
from scipy.special import zeta

from qmc_dolfinx.core.lattice.weights import PaperTheory, choose_lambda, summability


def test_the_weights_and_the_bound_are_the_papers_formulas():
    g, epsilon, lam = np.array([0.4, 0.05, 0.01, 0.002]), 0.5, 1 / 1.8
    theory = PaperTheory(g, epsilon, diameter=2.0)
    weights, rho = theory.weights(), 2 * zeta(2 * lam) / (2 * pi**2) ** lam
    growth = 2 * (2.0 / pi) * 2 * np.exp(g.sum()) / epsilon
    first = second = 0.0
    for order in range(5):
        for u in map(list, combinations(range(4), order)):
            derivative = factorial(order) * growth ** (order + 1) * g[u].prod()
            gamma = (derivative / rho ** (order / 2)) ** (2 / (1 + lam))
            assert weights.log_order[order] + weights.log_product[u].sum() == pytest.approx(
                np.log(gamma)
            )
            first, second = first + gamma**lam * rho**order, second + derivative**2 / gamma
    bound = (first / 100) ** (1 / (2 * lam)) * second**0.5
    assert theory.log_error_bound(101) == pytest.approx(np.log(bound))


def test_p_is_the_papers():
    assert small_model(terms=200).theory().p == pytest.approx(0.4214, abs=5e-4)


@pytest.mark.parametrize(("decay", "lam"), [(2.5, 1 / 1.8), (1.25, 2 / 3), (0.8, 1.0)])
def test_lambda_follows_the_decay(decay, lam):
    assert choose_lambda(summability(np.arange(1.0, 201) ** -decay)) == pytest.approx(lam)
