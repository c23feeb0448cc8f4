"""Solute is conserved where the porosity varies."""

import numpy as np
import pytest
from hard_problems import ACROSS, NO_FIELD
from scipy.integrate import quad

from qmc_dolfinx import (
    Boundary,
    Darcy,
    DarcyBoundary,
    FiniteElementModel,
    Functional,
    Parameter,
    Problem,
)

WALLS = Boundary(["bottom", "top"], flux=0)
HEADS = [DarcyBoundary("left", head=0.1), DarcyBoundary("right", head=0)]
MIDDLE = Functional("middle", point=[0.5, 0.5])


def values(porosity, functionals, y=(), boundaries=ACROSS, **keys):
    settings = {"cells": 16, "degree": 2, "source": 0, "diffusivity": 0.5, **keys}
    problem = Problem(
        field=NO_FIELD,
        darcy=Darcy(porosity=porosity, boundaries=HEADS),
        boundaries=[WALLS, *boundaries],
        functionals=functionals,
        **settings,
    )
    model = FiniteElementModel(problem)
    return model(np.resize([*y, 0.0], (1, model.dimension)))[0]


def exact_in_the_middle(porosity):
    """With the flux q u − θ K u′ constant, u is affine in exp(∫ q/(θ K))."""
    rise = [
        np.expm1(quad(lambda x: 0.2 / porosity(x), 0, end, points=[0.5])[0]) for end in (0.5, 1)
    ]
    return 1 - rise[0] / rise[1]


@pytest.mark.parametrize("stabilization", ["none", "supg"])
def test_two_zones_in_series(stabilization):
    found = values("0.1 if x < 0.5 else 0.4", [MIDDLE], stabilization=stabilization)
    assert found[0] == pytest.approx(0.3100220, abs=2e-6)
    assert exact_in_the_middle(lambda x: 0.1 if x < 0.5 else 0.4) == pytest.approx(0.3100220, 1e-6)


@pytest.mark.parametrize("stabilization", ["none", "supg"])
def test_a_smooth_porosity_converges_at_second_order(stabilization):
    truth = exact_in_the_middle(lambda x: 0.1 + 0.3 * x**2)
    keys = {"degree": 1, "stabilization": stabilization}
    errors = [abs(values("0.1 + 0.3*x^2", [MIDDLE], cells=n, **keys)[0] - truth) for n in (8, 32)]
    assert errors[1] < errors[0] / 12


def test_a_parameter_in_the_porosity_acts_as_its_value():
    keys = {"stabilization": "supg", "source": "x*y", "reaction": 0.3, "dispersivity": [0.2, 0.1]}
    asked = [MIDDLE, Functional("out", kind="flux", boundary="right")]
    parameters = [Parameter("p", "uniform", lower=0.1, upper=0.5)]
    random = values("0.1 + p*x", asked, y=[0.25], parameters=parameters, **keys)
    np.testing.assert_allclose(random, values("0.1 + 0.4*x", asked, **keys), rtol=1e-7)


def test_what_is_released_in_the_pores_leaves_through_the_ends():
    porosity = "(0.1 + 0.3*(y < 0.5) + 0.2*x)"
    ends = [Functional(s, kind="flux", boundary=s, weight=porosity) for s in ("left", "right")]
    found = values(porosity, ends, boundaries=[], source=1, stabilization="supg")
    assert found.sum() == pytest.approx(0.35, rel=1e-3)


def test_two_layers_with_the_same_water_mix_to_a_half():
    porosity = "where(y < 0.5, 0.4, 0.1)"
    inflow = Boundary("left", value="y < 0.5", transfer=f"0.1 / {porosity}")
    found = values(
        porosity,
        [Functional("G", kind="average", boundary="right")],
        boundaries=[Boundary("right", flux=0), inflow],
        diffusivity=1e-6,
        dispersivity=[0.01, 2],
        stabilization="supg",
    )
    assert found[0] == pytest.approx(0.5, abs=0.005)
