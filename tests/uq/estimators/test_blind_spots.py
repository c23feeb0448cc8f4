"""Problems in which both degrees, every shift or every truncation agree on a wrong number."""

import numpy as np
import pytest
from hard_problems import ACROSS, AGAINST, HEADS, KINDS, NO_FIELD, OUTFLOW, generate_hard
from scipy import stats

from qmc_dolfinx import (
    Boundary,
    Darcy,
    Field,
    FiniteElementModel,
    Functional,
    FunctionModel,
    Parameter,
    Problem,
    estimate,
)

WALLS = Boundary(["bottom", "top"], flux=0)
OPEN_END = Boundary("right", flux=0)
DARCY = Darcy(boundaries=HEADS)
PLACE = [Parameter("s", "uniform", lower=0.3, upper=0.6)]
NORMALS = [Parameter(name, "normal", mean=0, std=1) for name in "ab"]
RARE = stats.norm.sf(3.5)


def channel(boundaries, functional, **keys):
    settings = {"cells": 16, "source": 0, "field": NO_FIELD, **keys}
    return Problem(boundaries=[WALLS, *boundaries], functionals=[functional], **settings)


def probe(*point):
    return Functional("G", point=point)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow, id=case[0])


def quick(*case):
    return pytest.param(*case, id=case[0])


LINER = channel(ACROSS, OUTFLOW, diffusivity="1e-3 if abs(x - 0.43) < 0.001 else 1")
SWITCHED = channel(
    [], probe(0.5, 0.5), cells=4, epsilon=1, source="8 + 40000*(a > 3.5)", parameters=NORMALS[:1]
)
ACROSS_THE_JUMP = "(0.8*x + 0.6*y - 0.613)"
SQUARED_RADIUS = "((x - 0.5)^2 + (y - 0.5)^2)"

# Each has a name, a problem, its exact answer and a tolerance.
SOLVED = [
    quick("liner", LINER, 1 / (0.998 + 2), 0.01),
    quick(
        "smooth liner",
        channel(ACROSS, OUTFLOW, diffusivity="1/(1 + 3000*exp(-((x - 0.43)/0.0002)^2))"),
        1 / (1 + 0.6 * np.sqrt(np.pi)),
        0.005,
    ),
    slow(
        "liner in a cube",
        Problem(
            mesh="cube",
            cells=4,
            source=0,
            field=NO_FIELD,
            diffusivity="1e-3 if abs(x - 0.43) < 0.001 else 1",
            boundaries=[Boundary("all", flux=0), *ACROSS],
            functionals=[OUTFLOW],
        ),
        1 / (0.998 + 2),
        0.01,
    ),
    quick(
        "jet",
        channel(AGAINST, OUTFLOW, epsilon=0.01, velocity=["1 + 500*(abs(y - 0.4137) < 5e-4)", 0]),
        -1.5,
        0.01,
    ),
    quick(
        "fracture",
        channel(
            AGAINST,
            OUTFLOW,
            epsilon=0.01,
            darcy=DARCY,
            field=Field(kind="none", mean="6*(abs(y - 0.4137) < 0.0005)"),
        ),
        -(0.999 + 0.001 * np.exp(6)),
        0.01,
    ),
    slow(
        "tight layer",
        channel(
            [OPEN_END],
            probe(0.3, 0.5),
            source=1,
            epsilon=1e-3,
            darcy=DARCY,
            field=Field(mean="-8*(abs(x - 0.4137) < 0.0005)", modes=[0.5], distribution="normal"),
        ),
        0.3 * (0.999 + 0.001 * np.exp(8)) * np.exp(0.125),
        0.005,
    ),
    quick(
        "oblique jump",
        channel(
            [Boundary("all", value=f"{ACROSS_THE_JUMP}*(1e-6 if {ACROSS_THE_JUMP} < 0 else 1)")],
            probe(0.6, 0.5),
            diffusivity=f"1e6 if {ACROSS_THE_JUMP} < 0 else 1",
        ),
        0.167,
        2e-4,
    ),
    slow(
        "peak on a strip",
        channel(
            [Boundary("all", flux=0)],
            Functional("G", kind="max"),
            epsilon=1e-6,
            reaction=1,
            source="exp(-((x - 0.3)^2 + (y - 0.3)^2)/0.15^2) + 3*(abs(x - 0.713) < 0.001)",
        ),
        3 * (1 - np.exp(-1)) + 0.0005,
        0.01,
    ),
    slow(
        "peak in a plume",
        channel(
            [
                OPEN_END,
                Boundary("left", value="exp(-((y - 0.25)/0.15)^2) + 3*exp(-((y - 0.713)/0.002)^2)"),
            ],
            Functional("G", kind="max", boundary="right"),
            epsilon=1e-6,
            velocity=[1, 0],
        ),
        3 / np.sqrt(2),
        0.01,
    ),
    slow(
        "late mode",
        channel(
            AGAINST,
            OUTFLOW,
            epsilon=0.01,
            darcy=DARCY,
            field=Field(
                modes=[*(f"0.01*cos({j}*pi*x)" for j in range(1, 71)), 1], distribution="normal"
            ),
        ),
        -np.exp(0.5) * (1 - 0.00175),
        0.05,
    ),
    slow("rare switch", SWITCHED, 1 + 5000 * RARE, 0.05),
    slow(
        "moving interface",
        channel(ACROSS, probe(0.1, 0.5), diffusivity="1e-3 if x < s else 1", parameters=PLACE),
        1 - 100 / (0.3 * 999) * np.log((999 * 0.6 + 1) / (999 * 0.3 + 1)),
        0.002,
    ),
    quick(
        "moving patch",
        channel(
            [Boundary("left", flux="500*(abs(y - s) < 0.001)")],
            probe(0.1, 0.45),
            epsilon=1,
            parameters=PLACE,
        ),
        1.07259,  # the cosine series, averaged over the patch's place
        0.01,
    ),
    slow(
        "moving slot",
        channel(
            [OPEN_END, Boundary("left", value="50*(abs(y - s) < 0.002)")],
            probe(0.6, 0.43),
            epsilon=0.01,
            velocity=[1, 0],
            parameters=PLACE,
        ),
        0.54927,  # likewise
        0.005,
    ),
    slow(
        "closed streamlines",
        channel(
            [Boundary("all", value=0)],
            probe(0.55, 0.5),
            epsilon=1e-9,
            velocity=["0.5 - y", "x - 0.5"],
            source=f"epsilon*400*(1 - 100*{SQUARED_RADIUS})*exp(-100*{SQUARED_RADIUS})",
        ),
        np.exp(-0.25),
        0.02,
    ),
]


@pytest.mark.parametrize(("name", "problem", "truth", "tolerance"), SOLVED)
def test_the_total_tolerance_is_met(name, problem, truth, tolerance):
    result = estimate(FiniteElementModel(problem), total_tol=tolerance)
    assert result.converged, result.stop_reason
    assert abs(result.mean[0] - truth) < 1.5 * tolerance


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_a_generated_problem_is_solved(tmp_path, seed):
    case = generate_hard(seed, tmp_path)
    result = estimate(FiniteElementModel(case.problem), total_tol=case.tolerance, time_limit=600)
    assert result.converged, result.stop_reason
    assert abs(result.mean[0] - case.truth) < 2 * case.tolerance


def test_a_budget_on_a_mesh_that_misses_a_liner_is_true_or_not_given():
    result = estimate(FiniteElementModel(LINER), tol=0.01, error_budget=True)
    claimed = result.error_budget["mesh"][0]
    assert abs(result.mean[0] - 1 / 2.998) > 0.5
    assert not claimed < abs(result.mean[0] - 1 / 2.998)


def test_a_field_whose_terms_miss_the_variance_is_called_too_rough():
    field = Field(kind="gaussian", correlation_length=[1e6, 0.003], terms=8, distribution="normal")
    problem = channel(AGAINST, OUTFLOW, epsilon=0.01, darcy=DARCY, field=field)
    result = estimate(FiniteElementModel(problem), total_tol=0.1)
    if result.converged:
        assert abs(result.mean[0] + np.exp(0.5)) < 0.15
    else:
        assert "too rough" in result.stop_reason
        assert result.error_budget["truncation"][0] > 0.07
        assert np.isfinite(result.mean).all()


def test_an_event_that_no_sample_met_is_reported_and_widens_the_interval():
    result = estimate(FiniteElementModel(SWITCHED), points=31)
    assert result.mean[0] == pytest.approx(1)
    assert result.estimates[-1].half_width[0] > 5000 * RARE
    assert any("a > 3.5" in remark and "0.0002" in remark for remark in result.remarks)


def test_an_event_beyond_any_run_ends_without_a_claim():
    problem = channel(
        [], probe(0.5, 0.5), cells=4, epsilon=1, source="8 + 1e13*(a > 7)", parameters=NORMALS[:1]
    )
    result = estimate(FiniteElementModel(problem), tol=0.05)
    assert not result.converged
    assert "too rare" in result.stop_reason


@pytest.mark.slow
def test_indices_weigh_a_rare_switch():
    boundary = Boundary("all", value="a + 200*(b > 3.5)")
    problem = channel([boundary], probe(0.4, 0.6), cells=4, epsilon=1, parameters=NORMALS)
    result = estimate(FiniteElementModel(problem), total_tol=0.05, engine="auto", sensitivity=True)
    share = 1 / (1 + 40000 * RARE * (1 - RARE))
    found = result.sensitivity
    assert result.converged
    assert (np.abs(found.total[0] - [share, 1 - share]) <= 1.5 * found.total_half_width[0]).all()


def test_a_lognormal_mean_does_not_stop_on_too_low_a_variance():
    model = FunctionModel(lambda y: np.exp(2 * stats.norm.ppf(y[:, 0] + 0.5) - 2), 1)
    errors = [estimate(model, tol=0.1, seed=seed).mean[0] - 1 for seed in range(40)]
    assert np.mean(np.abs(errors) <= 0.1) >= 0.95
