from dataclasses import replace

import numpy as np
import pytest
from exact_problems import series
from helpers import small_model, without_randomness

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, Field, Functional
from qmc_dolfinx.core.revisions import DIFFUSIVITY_AT_CORNERS


def flux(boundary, **keys):
    return Functional(str(boundary), kind="flux", boundary=boundary, **keys)


@pytest.mark.parametrize("stabilization", ["none", "supg", "supg-paper"])
@pytest.mark.parametrize(("mesh", "degree"), [("square", 1), ("square", 2), ("cube", 1)])
def test_fluxes_balance_the_source_and_the_reaction(mesh, degree, stabilization):
    # φ is constant on the boundary, so the flow carries nothing out.
    model = small_model(
        mesh=mesh,
        cells=4,
        degree=degree,
        stabilization=stabilization,
        source="1 + x",
        reaction=2,
        boundaries=[Boundary("left", value="y"), Boundary("top", flux="x")],
        functionals=[
            Functional("mass", kind="integral"),
            *map(flux, ["all", "left", "top", "x > 0 and y < 1"]),
        ],
    )
    mass, total, *parts = model(np.random.default_rng(0).random(10) - 0.5)
    assert total + 2 * mass == pytest.approx(1.5, abs=1e-13)
    assert sum(parts) == pytest.approx(total, abs=1e-13)
    assert parts[1] == pytest.approx(-0.5, abs=1e-13)


@pytest.mark.parametrize("epsilon", [1e-4, 1e-8])
def test_an_outflows_flux_is_right_without_resolving_its_layer(epsilon):
    model = without_randomness(
        cells=16,
        degree=2,
        epsilon=epsilon,
        stabilization="supg",
        source=0,
        velocity=[1, 0],
        boundaries=[Boundary("left", value="sin(pi*y)")],
        functionals=[flux("right"), flux(["right"], weight="sin(pi*y)")],
    )
    exact = series(epsilon, waves=np.pi, inflow=1, along="flux", across=1, speeds=np.ones(8))
    np.testing.assert_allclose(model([0]), exact * np.array([2 / np.pi, 1 / 2]), rtol=2e-3)
    assert not model.mesh.warnings()


def test_a_flux_converges_twice_as_fast_as_a_gradient():
    settings = {
        "epsilon": 1,
        "field": Field(modes=["0"]),
        "functionals": [flux("left", weight="sin(pi*y)")],
    }
    errors = [small_model(cells=n, **settings)([0])[0] - np.pi / 2 for n in (16, 32)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("diffusivity", [1e-6, 50, "2 + y"])
def test_a_flux_at_corners_between_values_takes_the_given_diffusivity(diffusivity):
    # With u = x on all sides, the outflow at the left is the mean diffusivity there.
    problem = qmc.Problem(
        cells=8,
        source=0,
        diffusivity=diffusivity,
        field=Field(kind="none"),
        boundaries=[Boundary("all", value="x")],
        functionals=[Functional("out", kind="flux", boundary="left")],
    )
    model = qmc.FiniteElementModel(problem)
    exact = 2.5 if diffusivity == "2 + y" else diffusivity
    assert float(np.ravel(model([0.0]))[0]) == pytest.approx(exact, rel=1e-9)
    assert DIFFUSIVITY_AT_CORNERS in model.revisions()
    whole = replace(problem, functionals=[Functional("out", kind="flux")])
    assert DIFFUSIVITY_AT_CORNERS not in qmc.FiniteElementModel(whole).revisions()
