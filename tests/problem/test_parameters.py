import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import gauss_rule
from scipy import stats

from qmc_dolfinx import (
    Boundary,
    Darcy,
    DarcyBoundary,
    Field,
    FiniteElementModel,
    Functional,
    InputError,
    Parameter,
    Problem,
    estimate,
)
from qmc_dolfinx.space.compiled import ffcx_forms as compilation

NONE = Field(kind="none")


def uniform(name, lower=0.5, upper=1.5):
    return Parameter(name, "uniform", lower=lower, upper=upper)


@pytest.mark.parametrize(
    ("law", "keys", "mean", "std"),
    [
        ("normal", {"mean": 2, "std": 0.3}, 2, 0.3),
        ("Log-Normal", {"mean": 2, "std": 0.5}, 2, 0.5),
        ("normal", {"mean": 0, "std": 1, "lower": 0}, (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
        ("uniform", {"lower": 1, "upper": 4}, 2.5, 0.75**0.5),
        (
            "loguniform",
            {"lower": 1, "upper": np.e},
            np.e - 1,
            ((np.e**2 - 1) / 2 - (np.e - 1) ** 2) ** 0.5,
        ),
        ("triangular", {"lower": 0, "mode": 0, "upper": 1}, 1 / 3, 18**-0.5),
        (stats.gamma(4, scale=0.5), {}, 2, 1),
    ],
)
def test_a_law_has_its_moments_and_is_never_infinite(law, keys, mean, std):
    parameter = Parameter("k", law, **keys)
    values = parameter.at((np.arange(100_000) + 0.5) / 100_000 - 0.5)
    assert (values.mean(), values.std()) == pytest.approx((mean, std), rel=2e-4)
    assert np.isfinite(parameter.at([-0.5, 0.5])).all()


def everything(written, **keys):
    """With a parameter in each place that takes one; `written` may put numbers for them."""
    return Problem(
        cells=4,
        source=written("k * x + exp(-10 * (x - m/2)^2)"),
        velocity=[written("k * (1 + y)"), written("sin(m * x)")],
        diffusivity=written("0.05 * where(x < 0.5, k, m) + 0.01 * cos(m * y)"),
        reaction=written("k * m + x * y"),
        boundaries=[
            Boundary("left", value=written("k * y + sin(m * y)")),
            Boundary("top", flux=written("k * x^2")),
            Boundary("right", value=written("m + y"), transfer=written("k * (1 + y)")),
        ],
        functionals=[
            Functional("point", point=[0.3, 0.6]),
            Functional("mean", kind="average", weight=written("k + x")),
            Functional("out", kind="flux", boundary=["top", "right"], weight=written("m")),
            Functional("all", kind="flux"),
        ],
        **keys,
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"field": Field(terms=3), "stabilization": "supg", "degree": 2},
        {"field": NONE},
    ],
)
def test_a_parameter_anywhere_acts_as_its_number(keys, monkeypatch):
    model = FiniteElementModel(everything(str, parameters=[uniform("K"), uniform("m")], **keys))
    y = np.array([0.25, -0.2, 0.4, -0.1, 0.3])[: model.dimension]
    numbers = everything(
        lambda text: re.sub(r"\bm\b", "0.8", re.sub(r"\bk\b", "1.25", text)), **keys
    )
    np.testing.assert_allclose(
        model(y), FiniteElementModel(numbers)(y[2:] if len(y) > 2 else [0]), rtol=1e-11
    )
    named = model.solve(np.append([0, 0], y[2:]), k=1.25, M=0.8)
    assert named.parameters == {"K": 1.25, "m": 0.8}
    np.testing.assert_allclose(named.u, model.solve(y).u, rtol=1e-12, atol=1e-15)
    monkeypatch.setattr(compilation, "_compile", None)
    assert len(np.unique(model(np.random.default_rng(0).random((9, len(y))) - 0.5)[:, 0])) == 9


def moving_release(**keys):
    return Problem(**{
        "cells": 8,
        "velocity": [1, 0],
        "stabilization": "supg",
        "source": "exp(-20 * ((x - 0.3)^2 + (y - place)^2))",
        "boundaries": [Boundary("left", value="load * y")],
        "parameters": [uniform("place", 0.3, 0.7), Parameter("load", "lognormal", mean=1, std=0.3)],
        "field": NONE,
    } | keys)  # fmt: skip


def test_a_matrix_that_no_parameter_changes_is_factorised_once():
    from petsc4py import PETSc

    def factorisations(problem):
        model, event = FiniteElementModel(problem), PETSc.Log.Event("MatLUFactorNum")
        model([0, 0])
        before = event.getPerfInfo()["count"]
        model(np.random.default_rng(0).random((20, 2)) - 0.5)
        return event.getPerfInfo()["count"] - before

    PETSc.Log.begin()
    assert factorisations(moving_release()) == 0
    assert factorisations(moving_release(velocity=["load", 0])) == 20


@pytest.mark.parametrize("engine", ["direct", "reduced"])
def test_the_mean_over_parameters_is_that_of_a_tensor_rule(engine):
    model = FiniteElementModel(moving_release(cells=24, velocity=["1 + place", 0]))
    y, weights = gauss_rule(1, 12)
    mean_load = stats.norm.cdf(np.log(1.09) ** 0.5 / 2) - 0.5  # u is linear in the load
    truth = weights @ model(np.column_stack([y, np.full(12, mean_load)]))
    result = estimate(model, rtol=3e-3, engine=engine, fields=True)
    assert (abs(result.mean - truth) < 4 * result.standard_error).all()
    assert len(result.estimates[-1].terms) == 1 + (engine == "reduced")


def test_the_lattices_weights_follow_the_parameters_effects():
    parameters = [uniform("a"), uniform("b"), uniform("c")]
    problem = Problem(cells=4, source="0.1*a + b + 0.3*c", parameters=parameters, field=NONE)
    weights = np.exp(FiniteElementModel(problem).weights("tent").log_product / 2)
    np.testing.assert_allclose(weights / weights.max(), [0.1, 1, 0.3], rtol=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Parameter("x", "normal", mean=0, std=1), "'x' is taken"),
        (lambda: Parameter("Exp", "normal", mean=0, std=1), "'Exp' is taken"),
        (lambda: Parameter("my rate", "normal", mean=0, std=1), "letters, digits"),
        (lambda: Parameter("k", "lognormol", mean=1, std=1), "did you mean 'lognormal'"),
        (lambda: Parameter("k", "lognormal", mean=-1, std=1), "not its logarithm"),
        (lambda: Parameter("k", "normal", mean=1), "mean and std"),
        (lambda: Parameter("k", "uniform", lower=0, upper=1, std=1), "has no std"),
        (lambda: Parameter("k", "loguniform", lower=0, upper=1), "lower > 0"),
        (lambda: Parameter("k", "triangular", lower=0, mode=2, upper=1), "mode must lie"),
        (lambda: Parameter("k", stats.gamma), "no finite quantiles"),
        (lambda: Problem(parameters=[uniform("k")]), "no expression uses the parameter 'k'"),
        (lambda: Problem(source="k", parameters=[uniform("k"), uniform("K")]), "two parameters"),
        (lambda: Problem(source="y1", parameters=[uniform("y1")]), "taken by a term"),
        (lambda: Problem(source="sped", parameters=[uniform("speed")]), "did you mean 'speed'"),
        (lambda: Functional("g", point=["k", 0.5]), "point cannot name a parameter"),
        (lambda: Functional("g", kind="integral", weight="sin(k*x)"), "place is certain"),
        (lambda: Boundary("left", flux=1, transfer=1), "transfer needs a value"),
        (lambda: Darcy(boundaries=[DarcyBoundary("left", inflow=1)]), "no head"),
    ],
)
def test_a_bad_statement_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("keys", "law", "message"),
    [
        ({"diffusivity": "k"}, uniform("k", 0, 1), "diffusivity must be positive, but is 0"),
        ({"diffusivity": "k"}, Parameter("k", "normal", mean=1, std=0.01), "must be positive"),
        ({"diffusivity": "k^2"}, uniform("k", -1, 2), "must be positive"),
        ({"diffusivity": "k - x * y"}, uniform("k", 0.9, 2), r"at \(1, 1\) for k = 0.9"),
        (
            {"diffusivity": "k"},
            Parameter("k", "normal", mean=1, std=1, lower=0),
            "must be positive",
        ),
        ({"dispersivity": ["k", 0]}, uniform("k", -1, 1), "dispersivity must not be negative"),
        ({"source": "sqrt(k)"}, Parameter("k", "normal", mean=1, std=0.3), "source is not finite"),
        (
            {"source": "k", "boundaries": [Boundary("x < k", value=1)]},
            uniform("k"),
            "selection cannot",
        ),
        ({"field": Field(modes=["sin(k*x)"])}, uniform("k"), "only scale a mode"),
    ],
)
def test_a_coefficient_that_a_sample_would_spoil_is_refused(keys, law, message, solves):
    with pytest.raises(InputError, match=message):
        FiniteElementModel(Problem(cells=4, parameters=[law], **keys))
    assert not solves


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("k", Parameter("k", "lognormal", mean=1, std=3)),
        ("exp(k)", Parameter("k", "normal", mean=0, std=2)),
        ("1 + k * (x < 0.5)", uniform("k", -0.99, 0)),
    ],
)
def test_a_diffusivity_that_stays_positive_is_accepted(text, law):
    model = FiniteElementModel(Problem(cells=4, diffusivity=text, parameters=[law], field=NONE))
    assert (model([[-0.5], [0.5]]) > 0).all()


def test_parameters_scale_modes_and_move_the_mean():
    field = Field(modes=["k * sin(3*x) * y", "x"], mean="cos(k * x * y)", distribution="normal")
    model = FiniteElementModel(Problem(cells=4, field=field, parameters=[uniform("k")]))
    sample = model.solve([0.25, 0.3, -0.1])
    (x, y), (a, b) = sample.vertices.T, stats.norm.ppf([0.8, 0.4])
    np.testing.assert_allclose(
        np.log(sample.phi), a * 1.25 * np.sin(3 * x) * y + b * x + np.cos(1.25 * x * y)
    )
    same = replace(field, modes=["1.25 * sin(3*x) * y", "x"], mean="cos(1.25 * x * y)")
    np.testing.assert_allclose(
        FiniteElementModel(Problem(cells=4, field=same)).solve([0.3, -0.1]).u, sample.u, atol=1e-10
    )


STUDY = """
[mesh]
cells = 4
[equation]
source = "lambda * Load"
[field]
terms = 2
[[parameter]]
name = "lambda"
distribution = "uniform"
lower = 1
upper = 3
[[parameter]]
name = "Load"
distribution = "lognormal"
mean = 2
std = 1
"""


def test_solve_takes_and_shows_parameters_by_name(cli, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "named.csv").write_text("load (kg/s);note;LAMBDA\n4;first;1,5\n1;second;3\n")
    (tmp_path / "both.txt").write_text("y2 Load y1\n0 4 0\n")
    (tmp_path / "y.txt").write_text("-0.25 0 0 0\n")
    named = cli("solve", "s.toml", "--parameters", "named.csv", "--json", "--output", "u.xdmf").json
    assert named["parameters"] == {"lambda": [1.5, 3], "Load": [4, 1]}
    np.testing.assert_allclose(named["values"][0], 2 * np.array(named["values"][1]))
    for arguments in (
        ["--set", "lambda=1.5", "--set", "load = 4"],
        ["--parameters", "both.txt", "--set", "lambda=1.5"],
        ["--parameters", "y.txt", "--set", "load=4"],
    ):
        assert cli("solve", "s.toml", *arguments, "--json").json["values"] == named["values"][:1]
    assert re.search(r"sample +lambda +Load +G1", cli("solve", "s.toml").out)
    (tmp_path / "typo.csv").write_text("lambda,lood\n1,2\n")
    for arguments, message in (
        (["--parameters", "typo.csv"], "did you mean 'load'"),
        (["--set", "lambda=4"], "between 1 and 3"),
        (["--set", "load=0"], "not a value that its law takes"),
        (["--set", "speed=4"], "unknown parameter 'speed'"),
    ):
        refused = cli("solve", "s.toml", *arguments)
        assert refused.status == 2 and message in refused.err


def test_a_bound_of_zero_is_a_value_of_a_truncated_normal():
    bounded = Parameter("k", "normal", mean=5, std=1, lower=0)
    model = FiniteElementModel(Problem(cells=2, source="k", parameters=[bounded]))
    assert not model.solve(k=0).u.any()


def test_functions_that_are_infinite_on_the_boundary_are_told_apart():
    first, second = (
        FiniteElementModel(Problem(cells=2, source=lambda x, c=c: c * np.log(x[0]))).describe()
        for c in (1, 2)
    )
    assert first != second
