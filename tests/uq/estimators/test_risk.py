"""Probabilities and quantiles against exact laws."""

import csv
from dataclasses import replace

import meshio
import numpy as np
import pytest
from helpers import python, small_model
from scipy import stats
from scipy.special import ndtri

from qmc_dolfinx import (
    Boundary,
    Field,
    FiniteElementModel,
    Functional,
    FunctionModel,
    InputError,
    Parameter,
    Problem,
    estimate,
    load_result,
)
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.uq.estimators import engines
from qmc_dolfinx.uq.sampling import summands as terms

CHANCES, LEVELS = np.array([0.5, 0.1, 1e-2, 1e-3, 1e-4]), [0.05, 0.5, 0.99]
LAW = stats.lognorm(0.5)
WEIGHTS = np.array([0.4, 0.2, 0.2, 0.1])


def lognormal(y):
    return np.exp(ndtri(y + 0.5) @ WEIGHTS)


def asked(function=lognormal, **keys):
    keys = {"exceed": LAW.isf(CHANCES), "quantiles": LEVELS, "cost": 1e-6} | keys
    return FunctionModel(function, 4, names=["g"], **keys)


def coverage(results, truths):
    intervals = np.array(
        [[each.interval for each in r.probabilities + r.quantiles] for r in results]
    )
    return ((intervals[..., 0] <= truths) & (truths <= intervals[..., 1])).mean(axis=0)


@pytest.mark.parametrize(
    "options",
    [
        {"points": 251},
        pytest.param({"points": 2048, "rule": "mc"}, marks=pytest.mark.slow),
        pytest.param({"tol": 3e-3}, marks=pytest.mark.slow),
    ],
)
def test_intervals_cover_over_200_seeds(options):
    results = [estimate(asked(), seed=seed, **options) for seed in range(200)]
    found = coverage(results, [*CHANCES, *LAW.ppf(LEVELS)])
    assert (found >= 0.9).all() and found[:2].min() < 1


def test_shifts_that_agree_by_chance_do_not_make_an_interval_vanish():
    model = FunctionModel(lambda y: y[:, 0], 1, exceed=[0.25 - 1e-3, 0.6, -0.6], quantiles=[1e-9])
    result = estimate(model, points=16)
    nearly, never, always = result.probabilities
    assert nearly.probability == 0.25 and nearly.half_width > 1e-3
    assert never.interval == (0, 3.7 / 256) and always.interval == (1 - 3.7 / 256, 1)
    assert "< 0.014" in str(result) and result.quantiles[0].interval[0] == -np.inf


class Flawed(Model):
    """Stands in for a reduced model."""

    dimension, names, key, cost, solves = 4, ("g",), "flawed", 1e-7, 0

    def __init__(self, error):
        self._error = error

    def evaluate(self, y):
        return (lognormal(y) + self._error(y))[:, None]


def with_cheap_model(monkeypatch, error):
    def two_summands(self, direct, most_solves):
        cheap = Flawed(error)
        return [replace(direct, label="cheap", fine=cheap), replace(direct, coarse=cheap, points=2)]

    monkeypatch.setattr(engines.Engines, "_reduced", two_summands)
    monkeypatch.setattr(FunctionModel, "limits", lambda self: [])


@pytest.mark.parametrize(
    ("error", "seeds"),
    [
        (lambda y: 0.03 * np.sin(40 * y[:, 1]) + 0.02, 10),
        pytest.param(lambda y: 0.03 * np.sin(40 * y[:, 1]) + 0.02, 200, marks=pytest.mark.slow),
        pytest.param(lambda y: np.minimum(3 - lognormal(y), 0), 200, marks=pytest.mark.slow),
        pytest.param(lambda y: 1e-3 * np.tan(3.14 * y[:, 3]), 200, marks=pytest.mark.slow),
    ],
    ids=["noise", "more noise", "blind in the tail", "heavy tails"],
)
def test_solves_near_the_threshold_mend_a_flawed_cheap_model(error, seeds, monkeypatch):
    with_cheap_model(monkeypatch, error)
    model = asked(cost=1e-3, exceed=LAW.isf([0.1, 1e-3]), quantiles=[0.99])
    results = [estimate(model, engine="reduced", points=1024, seed=seed) for seed in range(seeds)]
    assert (coverage(results, [0.1, 1e-3, LAW.ppf(0.99)]) >= 0.9).all()
    assert np.median([r.solves for r in results]) < 2000


def test_a_cheap_model_that_is_right_to_rounding_gives_the_direct_quantiles(monkeypatch):
    direct = estimate(asked(), points=1024).quantiles
    with_cheap_model(monkeypatch, lambda y: 1e-14 * np.sin(40 * y[:, 1]))
    for own, other in zip(
        estimate(asked(), engine="reduced", points=1024).quantiles, direct, strict=True
    ):
        np.testing.assert_allclose(
            [own.value, *own.interval], [other.value, *other.interval], rtol=1e-9
        )


def test_a_tolerance_holds_for_probabilities_also_beyond_the_samples_kept(monkeypatch, tmp_path):
    whole = estimate(asked(exceed=[LAW.isf(0.01)]), rtol=0.02)
    monkeypatch.setattr(terms, "MOST_KEPT", 4096)
    capped = estimate(asked(exceed=[LAW.isf(0.01)]), rtol=0.02, output=tmp_path / "r.h5")
    (chance,) = capped.probabilities
    assert chance.half_width <= 0.02 * chance.probability and abs(chance.probability - 0.01) < 3e-4
    assert chance.probability == pytest.approx(whole.probabilities[0].probability, rel=1e-12)
    assert (tmp_path / "r.h5").stat().st_size < 8 * capped.solves / 3
    assert np.ptp(capped.quantiles[1].interval) > 3 * np.ptp(whole.quantiles[1].interval)
    assert load_result(tmp_path / "r.h5").probabilities == capped.probabilities


def test_an_event_that_never_comes_cannot_meet_a_relative_tolerance():
    result = estimate(asked(exceed=[1e9]), rtol=0.1, max_solves=2000)
    assert not result.converged and "give --tol too" in result.remarks[0]
    assert result.probabilities[0].interval == (0, 3.7 / 1024)


STUDY = """
[mesh]
cells = 4
[equation]
source = 0
[field]
terms = 2
[[parameter]]
name = "load"
distribution = "uniform"
lower = 1
upper = 3
[[boundary]]
where = "all"
value = "load"
[[functional]]
name = "=probe"
point = [0.4, 0.6]
"""


def test_a_finished_run_answers_new_questions_without_a_solve(cli, tmp_path, solves):
    (tmp_path / "s.toml").write_text(STUDY)
    first = cli("run", "s.toml", "--points", 31, "--json").json
    solves.clear()
    (tmp_path / "s.toml").write_text(STUDY + "exceed = 2.5\nquantiles = [0.1]\n")
    again = cli("run", "s.toml", "--points", 31, "--samples", "s.csv", "--json").json
    assert not solves and again["output"] == first["output"]
    (chance,), (quantile,) = again["probabilities"], again["quantiles"]
    assert abs(chance["probability"] - 0.25) < chance["half_width"] < 0.02
    assert (
        quantile["interval"][0] < 1.2 < quantile["interval"][1]
        and not quantile["covers_mesh_error"]
    )
    assert cli("report", again["output"], "--json").json["quantiles"] == [quantile]

    with (tmp_path / "s.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert list(rows[0]) == ["model", "shift", "point", "load", "'=probe", "y1", "y2"]
    values = np.array([float(row["'=probe"]) for row in rows])
    assert len(values) == 31 * 16 and values.mean() == pytest.approx(
        again["estimates"][0]["mean"][0]
    )
    solved = cli("solve", "s.toml", "--parameters", "s.csv", "--json").json["values"]
    np.testing.assert_allclose(np.ravel(solved), values, rtol=1e-12)


def test_a_map_gives_the_chance_that_u_exceeds_a_level(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        STUDY.replace('"load"\n[[f', '"load * x"\n[[f').replace("terms = 2", 'kind = "none"')
    )
    assert (
        cli("run", "--field-exceed", 0.75, "s.toml", "--points", 61, "--output", "r.h5").status == 0
    )
    maps = meshio.read(tmp_path / "r-fields.vtu")
    exact = np.clip((3 - 0.75 / np.maximum(maps.points[:, 0], 1e-9)) / 2, 0, 1)
    np.testing.assert_allclose(maps.point_data["probability_above_0.75"], exact, atol=0.01)


def decaying(**keys):
    """u(1, y) = load / cosh(3), whose mean has far less mesh error than its upper tail."""
    probe = Functional("probe", point=[1, 0.5], exceed=[1.25 / np.cosh(3)], quantiles=[0.9])
    problem = Problem(
        cells=4,
        epsilon=1,
        source=0,
        reaction=9,
        field=Field(kind="none"),
        parameters=[Parameter("load", "normal", mean=0.25, std=1)],
        boundaries=[Boundary("all", flux=0), Boundary("left", value="load")],
        functionals=[probe],
        **keys,
    )
    return FiniteElementModel(problem), [stats.norm.sf(1), stats.norm.ppf(0.9, 0.25) / np.cosh(3)]


def test_the_budget_gives_probabilities_and_quantiles_a_mesh_error():
    model, truths = decaying()
    plain, checked = (estimate(model, points=251, error_budget=wanted) for wanted in (False, True))
    assert not coverage([plain], truths).any() and not plain.probabilities[0].covers_mesh_error
    assert coverage([checked], truths).all() and checked.quantiles[0].covers_mesh_error
    assert checked.probabilities[0].mesh_error < 4 * abs(
        checked.probabilities[0].probability - truths[0]
    )


def test_a_total_tolerance_holds_for_a_probability():
    model, truths = decaying()
    result = estimate(model, total_tol=1e-3)
    assert result.converged and coverage([result], truths).all()
    assert result.probabilities[0].half_width < 1.7e-3 and result.probabilities[0].covers_mesh_error


def test_the_reduced_engine_finds_a_probability_with_few_solves(tmp_path, solves):
    limit = small_model(cells=20)(np.full(10, 0.2))[0]
    model = small_model(cells=20, functionals=[Functional("g", point=[1 / 3, 3 / 4], exceed=limit)])
    options = {"engine": "reduced", "tol": 2e-4, "max_solves": 2000, "output": tmp_path / "r.h5"}
    result, direct = estimate(model, **options), estimate(model, points=251)
    (fast,), (slow,) = result.probabilities, direct.probabilities
    assert (
        result.solves < 300
        and fast.half_width <= 2e-4
        and abs(fast.probability - slow.probability) < slow.half_width
    )
    solves.clear()
    assert estimate(model, **options).probabilities == result.probabilities and not solves


SCRIPT = """
import sys
import qmc_dolfinx as qmc
top = qmc.Functional("top", kind="max", exceed=[100], quantiles=[0.9])
model = qmc.FiniteElementModel(qmc.Problem(cells=8, field=qmc.Field(terms=4), functionals=[top]))
limit = float(sys.argv[2]) if sys.argv[2:] else None
options = dict(engine="reduced", basis=5, tol=0.02, sensitivity=True, field_exceed=[50])
qmc.estimate(model, output=sys.argv[1], time_limit=limit, **options)
"""


@pytest.mark.slow
def test_ranks_and_interruptions_change_no_bit(tmp_path):
    jobs = [(1, "one.h5"), (2, "many.h5", 1.5), (1, "many.h5", 1.5), (3, "many.h5")]
    for ranks, *arguments in jobs:
        job = python("-c", SCRIPT, *arguments, ranks=ranks, cwd=tmp_path)
        assert job.returncode == 0, job.stderr
    one, many = (load_result(tmp_path / name) for name in ("one.h5", "many.h5"))
    assert (one.probabilities, one.quantiles, one.solves) == (
        many.probabilities,
        many.quantiles,
        many.solves,
    )
    assert np.array_equal(one.sensitivity.total, many.sensitivity.total)
    assert np.array_equal(one.fields.exceedance, many.fields.exceedance)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Functional("g", point=[0, 0], quantiles=[95]), "0.95 for 95%"),
        (lambda: Functional("g", point=[0, 0], exceed=["high"]), "finite number"),
        (lambda: estimate(asked(exceed={"h": [1]})), "no value is named 'h'"),
        (lambda: estimate(asked(), samples=1000), "points sets their number"),
        (lambda: estimate(asked(), samples="1000"), "ends in .csv"),
    ],
)
def test_a_bad_question_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
