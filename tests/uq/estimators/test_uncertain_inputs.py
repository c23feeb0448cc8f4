"""The estimators on parameters, normal fields and Darcy flow, against exact answers."""

import numpy as np
import pytest
from helpers import ROOT, gauss_rule, numbers_of, python

from qmc_dolfinx import (
    Boundary,
    Darcy,
    DarcyBoundary,
    Field,
    FiniteElementModel,
    Functional,
    Parameter,
    Problem,
    estimate,
    load_problem,
    load_result,
)

NONE = Field(kind="none")
NORMAL, NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(30)
NORMAL_WEIGHTS /= NORMAL_WEIGHTS.sum()


def profile(x, speed, along, across):
    """u = sin(πy) X(x), with X(0) = 1 and X(1) = 0."""
    root = np.sqrt(speed**2 + 4 * along * across * np.pi**2)
    slow, fast = (speed - root) / (2 * along), (speed + root) / (2 * along)
    return (np.exp(slow * x) - np.exp(slow + fast * (x - 1))) / (1 - np.exp(slow - fast))


def aquifer(epsilon, spreading, place):
    """With K = exp(0.6 ξ x), the flow is uniform at the harmonic mean."""
    heads = [DarcyBoundary("left", head=0.3), DarcyBoundary("right", head=0)]
    problem = Problem(
        cells=8,
        epsilon=epsilon,
        source=0,
        dispersivity=spreading,
        field=Field(modes=["0.6 * x"], distribution="normal"),
        darcy=Darcy(porosity=0.3, boundaries=heads),
        parameters=[Parameter("load", "normal", mean=2, std=0.2)],
        boundaries=[Boundary("left", value="load * sin(pi*y)")],
        functionals=[Functional("probe", point=[place, 0.5])],
    )
    speed = 0.6 * NORMAL / -np.expm1(-0.6 * NORMAL)
    along, across = (epsilon + alpha * speed for alpha in spreading or (0, 0))
    return problem, 2 * NORMAL_WEIGHTS @ profile(place, speed, along, across)


@pytest.mark.parametrize(
    ("arguments", "tolerance"),
    [
        ((0.02, [0.1, 0.03], 0.7), 1e-3),
        pytest.param((1e-7, None, 1 - 1e-7), 2e-3, marks=pytest.mark.slow),
    ],
)
def test_the_total_error_is_met_through_a_darcy_flow(arguments, tolerance):
    problem, exact = aquifer(*arguments)
    result = estimate(FiniteElementModel(problem), total_tol=tolerance)
    assert result.converged and abs(result.mean[0] - exact) < 2 * tolerance


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.05, 2e-3])
def test_a_narrow_source_that_moves_is_not_missed(width):
    """Away from it, u is Green's function, whose mean over the places is a quick series."""
    problem = Problem(
        cells=8,
        epsilon=1,
        source=f"exp(-((x - place)^2 + (y - 0.3)^2) / {width}^2) / (pi * {width}^2)",
        field=NONE,
        parameters=[Parameter("place", "uniform", lower=0.3, upper=0.6)],
        functionals=[Functional("probe", point=[0.4, 0.7])],
    )
    (y, weights), k = gauss_rule(1, 20), np.pi * np.arange(1, 40)
    across = np.sinh(0.3 * k) * np.sinh(0.3 * k) / (k * np.sinh(k))
    exact = weights @ np.sin(k * (0.45 + 0.3 * y)) @ (2 * np.sin(0.4 * k) * across)
    result = estimate(FiniteElementModel(problem), total_tol=5e-5)
    assert result.converged and abs(result.mean[0] - exact) < 1e-4


def test_the_budget_sees_the_mesh_error_with_parameters():
    problem = Problem(
        cells=8,
        source=0,
        velocity=["speed", 0],
        diffusivity=0.2,
        field=NONE,
        parameters=[Parameter("speed", "lognormal", mean=1, std=0.25)],
        boundaries=[Boundary("left", value="sin(pi*y)")],
        functionals=[Functional("probe", point=[0.6, 0.5])],
    )
    speed = np.exp(np.log(1.0625) ** 0.5 * NORMAL) / 1.0625**0.5
    result = estimate(FiniteElementModel(problem), points=127, error_budget=True)
    error = abs(result.mean[0] - NORMAL_WEIGHTS @ profile(0.6, speed, 0.2, 0.2))
    assert error / 1.2 < result.error_budget["mesh"][0] < 4 * error
    assert result.error_budget["truncation"][0] == 0


@pytest.mark.parametrize("seeds", [50, pytest.param(200, marks=pytest.mark.slow)])
def test_intervals_cover_with_normal_and_lognormal_inputs(seeds):
    parameters = [
        Parameter("a", "lognormal", mean=2, std=1),
        Parameter("b", "normal", mean=3, std=1),
    ]
    boundaries, functionals = (
        [Boundary("all", value="a * b^2")],
        [Functional("u", point=[0.5, 0.5])],
    )
    problem = Problem(
        cells=2,
        source=0,
        field=NONE,
        parameters=parameters,
        boundaries=boundaries,
        functionals=functionals,
    )
    model = FiniteElementModel(problem)
    low, high = np.array(
        [estimate(model, points=16, seed=seed).interval[0] for seed in range(seeds)]
    ).T
    assert np.mean((low < 20) & (high > 20)) >= (0.9 if seeds == 200 else 0.86)


@pytest.mark.slow
def test_two_ranks_give_the_same_bits_for_an_aquifer(tmp_path):
    study, options = (
        ROOT / "demos/groundwater.toml",
        ["--points", 64, "--shifts", 4, "--engine", "reduced"],
    )
    job = python(
        "-m", "qmc_dolfinx.run", study, *options, "--output", "r.h5", ranks=2, cwd=tmp_path
    )
    assert job.returncode == 0, job.stderr
    alone = estimate(
        FiniteElementModel(load_problem(study)), points=64, shifts=4, engine="reduced", fields=True
    )
    assert numbers_of(load_result(tmp_path / "r.h5")) == numbers_of(alone)
