"""Multilevel estimation needs only levels and their costs, and no mesh."""

import numpy as np
import pytest

import qmc_dolfinx as qmc
from qmc_dolfinx.core.models.levels import Hierarchy, LevelledModel

EXACT = np.sinh(0.5) / 0.5 * (np.e - 1)


class Quadrature(LevelledModel, Hierarchy):
    """∫₀¹ exp(x + y) dx by a left sum, which is of first order, plus `spoil(level)`."""

    dimension = 1
    names = ("integral",)

    def __init__(self, spoil, index=0):
        self.spoil = spoil
        self.index = index
        self.key = self.label = f"level {index}"
        self.cost = 1e-7 * 2**index

    def evaluate(self, y):
        step = 2.0**-self.index
        return np.exp(y) * (np.e - 1) * step / np.expm1(step) + self.spoil(self.index)

    def refined(self):
        return self

    def level(self, index):
        return Quadrature(self.spoil, index)


@pytest.mark.parametrize("options", [{"total_tol": 1e-3}, {"total_rtol": 1e-3 / EXACT}])
def test_levels_alone_meet_a_total_tolerance(options):
    result = qmc.estimate(Quadrature(lambda level: 0.0), **options)
    assert result.converged
    error = abs(result.mean[0] - EXACT)
    assert error <= 1e-3
    assert error / 3 < result.error_budget["mesh"][0] < 3 * error


def test_levels_that_do_not_settle_claim_nothing():
    result = qmc.estimate(Quadrature(lambda level: 0.01 * (-1) ** level), total_tol=1e-3)
    assert not result.converged
    assert np.isnan(result.error_budget["mesh"][0])
