"""Measurements of finite element models: slopes, kriging, meshes, files, ranks and bad input."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from front_problems import step_response
from helpers import python
from scipy import stats

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, Darcy, DarcyBoundary, Field, Functional, Observation, Parameter
from qmc_dolfinx.core.models.observed import Observed

MODES = ["0.5 * cos(pi*x)", "0.4 * cos(2*pi*x) * y", "scale * sin(3*x*y)"]
HEADS = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]


def measured(**keys):
    return Observation(**{"value": 1, "std": 1, **keys})


@pytest.mark.parametrize(
    "keys",
    [
        {"darcy": Darcy(boundaries=HEADS), "dispersivity": [0.1, 0.02]},
        {
            "degree": 2,
            "stabilization": "supg",
            "darcy": Darcy(boundaries=HEADS, recharge=1, thickness="1 + x", anisotropy=[1, 0.3]),
        },
        {"velocity": [1, 0], "stabilization": "supg"},
    ],
)
def test_adjoint_slopes_agree_with_differences(keys):
    observations = [
        measured(point=[0.62, 0.4]),
        measured(kind="flux", boundary="left"),
        measured(of="field", point=[0.3, 0.3]),
    ]
    if "darcy" in keys:
        observations += [measured(of="head", point=[0.4, 0.7]), measured(of="head", kind="average")]
    problem = qmc.Problem(
        cells=8,
        source=1,
        field=Field(modes=MODES, distribution="normal" if "darcy" in keys else "uniform"),
        parameters=[Parameter("scale", "uniform", lower=0.2, upper=0.6)],
        observations=observations,
        **keys,
    )
    observed = qmc.FiniteElementModel(problem).observed()
    z = np.array([0.3, -0.8, 0.5, 1.1])
    values, slopes = observed.linearised(z)
    plain_values, plain = Observed.linearised(observed, z)
    assert values == pytest.approx(plain_values, rel=1e-10)
    assert (abs(slopes - plain) < 0.01 * abs(plain).max(axis=1, keepdims=True)).all()


def test_cores_are_honoured_as_the_kriging_formula_says_with_no_solve_of_their_own():
    places, values = np.array([[0.25, 0.25], [0.75, 0.5], [0.5, 0.5]]), np.array([1.0, -0.5])
    field = Field(kind="gaussian", correlation_length=0.4, distribution="normal", terms=30)
    problem = qmc.Problem(
        cells=8,
        field=field,
        functionals=[Functional("a", of="field", point=places[2], quantiles=[0.9])],
        observations=[
            Observation(of="field", point=place, value=value, std=0.1)
            for place, value in zip(places, values, strict=False)
        ],
    )
    result = qmc.estimate(qmc.FiniteElementModel(problem), points=64)
    covariance = np.exp(-((places[:, None] - places) ** 2).sum(axis=2) / 0.32)
    gain = np.linalg.solve(covariance[:2, :2] + 0.01 * np.eye(2), covariance[:2, 2])
    law = stats.norm(gain @ values, np.sqrt(1 - gain @ covariance[:2, 2]))
    assert result.mean[0] == pytest.approx(law.mean(), abs=1e-4)
    assert result.variance[0] == pytest.approx(law.var(), rel=0.03)
    assert result.quantiles[0].low < law.ppf(0.9) < result.quantiles[0].high
    assert result.solves == 64 * 16 and result.posterior.effective_share > 1 - 1e-9
    spread = result.posterior.field
    assert spread.std[(spread.vertices == places[0]).all(axis=1)] == pytest.approx(0.1, rel=0.2)


def decaying(**keys):
    """u = exp(r x) with ε r² − speed r = 2, of which one value is measured."""
    return qmc.Problem(
        bounds=[[0, 3], [0, 0.5]],
        cells=[6, 1],
        source=0,
        epsilon=0.1,
        reaction=2,
        velocity=["speed", 0],
        field=Field(kind="none"),
        parameters=[Parameter("speed", "uniform", lower=0.5, upper=1.5)],
        boundaries=[Boundary("all", flux=0), Boundary("left", value=1)],
        observations=[Observation(point=[0.4, 0.2], value=0.5, std=0.01)],
        **keys,
    )


def exact_decay(x):
    speeds = np.linspace(0.5, 1.5, 20001)
    rates = (speeds - np.sqrt(speeds**2 + 0.8)) / 0.2
    weights = stats.norm(np.exp(0.4 * rates), 0.01).pdf(0.5)
    return speeds, np.exp(np.multiply.outer(x, rates)), weights / weights.sum()


def test_the_total_error_counts_the_mesh_error_of_the_measurements():
    """The speed has no mesh error of its own, but the coarse mesh mispredicts the measurement."""
    speeds, _, weights = exact_decay(0)
    functionals = [Functional("current", expression="speed", exceed=[1.0], quantiles=[0.2])]
    model = qmc.FiniteElementModel(decaying(functionals=functionals))
    coarse = qmc.estimate(model, points=32, error_budget=True)
    error = abs(coarse.mean[0] - weights @ speeds)
    assert error > 0.02 and not coarse.error_budget["mesh"][0] < error / 2
    result = qmc.estimate(model, total_tol=0.02, engine="auto")
    assert result.converged and result.mean[0] == pytest.approx(weights @ speeds, abs=2e-3)
    chance = result.probabilities[0]
    assert abs(chance.probability - weights @ (speeds > 1)) < chance.half_width
    assert weights @ (speeds < result.quantiles[0].value) == pytest.approx(0.2, abs=0.04)


def test_maps_and_parameters_are_of_the_posterior():
    problem = replace(
        decaying(functionals=[Functional("u", point=[1, 0])]), cells=[24, 1], degree=2
    )
    result = qmc.estimate(qmc.FiniteElementModel(problem), points=64, field_exceed=[0.2])
    speeds, u, weights = exact_decay(result.fields.vertices[:, 0])
    assert result.fields.mean == pytest.approx(u @ weights, abs=1e-3)
    deviations = np.sqrt(abs(u**2 @ weights - (u @ weights) ** 2))
    assert result.fields.standard_deviation == pytest.approx(deviations, abs=1e-3)
    assert result.fields.exceedance[0] == pytest.approx((u > 0.2) @ weights, abs=0.05)
    (speed,) = result.posterior.parameters
    assert speed.interval == pytest.approx(
        np.interp([0.025, 0.975], weights.cumsum(), speeds), abs=0.01
    )
    assert (speed.prior_mean, speed.prior_std) == pytest.approx((1, 12**-0.5), rel=1e-3)


STUDY = """
[mesh]
bounds = [[0, 2], [0, 0.1]]
cells = [30, 1]

[equation]
source = 0
velocity = ["speed", 0]
diffusivity = 0.02
degree = 2

[time]
end = 1

[field]
kind = "none"

[[parameter]]
name = "speed"
distribution = "lognormal"
mean = 1
std = 0.3

[[boundary]]
where = "all"
flux = 0

[[boundary]]
where = "left"
value = 1

[[functional]]
name = "well"
point = [1, 0]

[[observation]]
file = "tracer.csv"
std = 0.05
"""
TABLE = "Well;X (m);Y (m);Time;Value;Std\n<A>;0,5;0;0,4;0,45;\n<A>;0,5;0;0,6;0,93;0,02\n"


@pytest.fixture
def study(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "tracer.csv").write_text(TABLE)
    return tmp_path / "s.toml"


@pytest.mark.mesh_check
def test_a_tracer_test_from_a_spreadsheet_reaches_every_output(cli, study, tmp_path):
    options = ["--points", 32, "--shifts", 8, "--json", "--output"]
    outcome = cli("run", study, *options, "r.h5", "--samples", "r.csv").json
    speeds = stats.lognorm(np.sqrt(np.log(1.09)), scale=1.09**-0.5).ppf(
        np.linspace(0, 1, 9999)[1:-1]
    )
    predicted = step_response(0.5, np.array([0.4, 0.6]), speeds[:, None], 0.02)
    weights = stats.norm(predicted, [0.05, 0.02]).pdf([0.45, 0.93]).prod(axis=1)
    weights /= weights.sum()
    (curve,) = outcome["curves"]
    exact = step_response(1, np.array(curve["times"])[:, None], speeds, 0.02)
    assert curve["mean"] == pytest.approx(exact @ weights, abs=5e-3)
    median = speeds[np.searchsorted(weights.cumsum(), 0.5)]
    assert curve["bands"]["0.5"][80] == pytest.approx(step_response(1, 0.8, median, 0.02), abs=0.02)
    posterior = outcome["posterior"]
    assert [each["name"] for each in posterior["observations"]] == ["<A>", "<A> (2)"]
    assert [o["mean"] for o in posterior["observations"]] == pytest.approx(
        weights @ predicted, abs=5e-3
    )
    with (tmp_path / "r.csv").open() as file:
        rows = [(float(row["speed"]), float(row["weight"])) for row in csv.DictReader(file)]
    speed, weight = np.array(rows).T
    assert np.average(speed, weights=weight) == pytest.approx(posterior["parameters"][0]["mean"])
    assert cli("report", "r.h5").status == 0
    page = (tmp_path / "r.html").read_text()
    assert "&lt;A&gt;" in page and "<A>" not in page and "before and after" in page
    assert cli("run", study, *options, "r.h5").json["posterior"] == posterior
    job = python("-m", "qmc_dolfinx.run", study, *options, "ranks.h5", ranks=2, cwd=tmp_path)
    assert json.loads(job.stdout)["posterior"] == posterior


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0,5;0;0,6", "7;0;0,6", "tracer.csv, line 3: the point (7, 0) of the observation"),
        ("0,02", "-1", "tracer.csv, line 3: std must be greater than 0"),
        ("0,93", "ND", "tracer.csv, line 3: 'ND' in column 'Value' is a non-detect with no limit"),
        (";0,6;", ";6;", "tracer.csv, line 3: time = 6 is not between"),
        ("Value", "Nitrate", 'as in columns = { value = "Nitrate" }'),
        ("std = 0.05", "std = 0", "std must be greater than 0"),
        ("std = 0.05", "", "tracer.csv, line 2"),
        ("[time]\nend = 1", "", "add [time]"),
        ("std = 0.05", 'std = 0.05\nof = "head"', "needs [darcy]"),
        ('file = "tracer.csv"', "point = [1, 0]", "needs a value"),
        ("[time]", "[sampling]\nsensitivity = true\n[time]", "sensitivity cannot be used"),
    ],
)
def test_bad_input_names_its_cause(cli, study, old, new, message):
    study.write_text(STUDY.replace(old, new))
    study.with_name("tracer.csv").write_text(TABLE.replace(old, new))
    outcome = cli("run", study, "--points", 8)
    assert outcome.status == 2 and message in outcome.err, outcome.err
