"""The mesh check, the relative tolerance, the chance of an arrival, and the laws."""

import re
from dataclasses import replace

import numpy as np
import pytest
import site_problems as sites
from helpers import numbers_of, small_model
from scipy import optimize
from site_problems import uniform

from qmc_dolfinx import (
    FiniteElementModel,
    Functional,
    Observation,
    Parameter,
    Time,
    estimate,
    load_result,
)
from qmc_dolfinx.fem.facts import MeshOfModel
from qmc_dolfinx.uq.estimators import tuning

pytestmark = pytest.mark.mesh_check

AT_WELL = 100 * sites.in_plume(200, 50)
WELL = Functional("well", point=[200, 50], exceed=[4], quantiles=[0.9])


def run(problem, **options):
    return estimate(FiniteElementModel(problem), **options)


def warnings_of(result):
    return [remark for remark in result.remarks if remark.startswith("Warning")]


def test_the_check_finds_how_far_the_mesh_moves_a_mean_a_probability_and_a_quantile(tmp_path):
    result = run(sites.plume(WELL), points=32, output=tmp_path / "a.h5")
    (chance,), (quantile,) = result.probabilities, result.quantiles
    errors = [
        result.mean[0] - AT_WELL,
        chance.probability - (1.5 - 4 / AT_WELL),
        quantile.value - 1.4 * AT_WELL,
    ]
    assert abs(errors[0]) > 0.2 * AT_WELL
    checks = [result.mesh_check[0], chance.mesh_check, quantile.mesh_check]
    assert checks == pytest.approx(np.abs(errors), rel=0.2)
    (warning,) = warnings_of(result)
    better = float(re.search(r"E\[well\] from \S+ to about ([\d.]+)", warning)[1])
    assert better == pytest.approx(AT_WELL, rel=0.05) and "--total-rtol" in warning
    stored = load_result(tmp_path / "a.h5")
    assert result.converged and str(stored) == str(result) and warning in str(stored)
    assert "mesh moves it by" in str(stored)


def test_the_check_changes_no_digit_is_quiet_on_a_fine_mesh_and_is_not_repeated(tmp_path, solves):
    options = {"points": 31, "shifts": 4}
    unchecked = estimate(small_model(cells=24), mesh_check=False, **options)
    result = estimate(small_model(cells=24), output=tmp_path / "a.h5", **options)
    assert numbers_of(result) == numbers_of(unchecked) and result.solves == unchecked.solves
    assert unchecked.mesh_check is None and not warnings_of(result)
    finer = estimate(small_model(cells=24, degree=3), mesh_check=False, **options)
    assert result.mesh_check == pytest.approx(np.abs(result.mean - finer.mean), rel=0.3)
    solves.clear()
    again = estimate(small_model(cells=24), output=tmp_path / "a.h5", **options)
    assert not solves and np.array_equal(again.mesh_check, result.mesh_check)


def test_the_command_has_the_key_only_if_it_checks(cli):
    small = ["run", "--cells", "3", "--terms", "3", "--points", "7", "--shifts", "2"]
    checked = cli(*small, "--json")
    assert checked.status == 0 and min(checked.json["mesh_check"]) > 3
    assert "mesh_check" not in cli(*small, "--json", "--no-mesh-check").json
    assert "run --terms 3 --total-rtol 0.02" in cli(*small).out


def test_a_posterior_is_checked_with_its_parameters():
    # The square's equivalent radius is 1.0787 times its half-side, so this head means K = 10.
    head = Observation(of="head", point=[0.15, 0], value=sites.thiem(0.15 / 1.0787), std=0.03)
    problem = sites.pumped(
        Functional("transmissivity", expression="10 * K"),
        mean="log(K)",
        parameters=[Parameter("K", "loguniform", lower=1, upper=100)],
        observations=[head],
    )
    result = run(problem, points=16, shifts=4)
    (conductivity,) = result.posterior.parameters
    assert conductivity.mean < 5
    assert conductivity.mean + conductivity.mesh_check == pytest.approx(10, rel=0.05)
    assert result.mean[0] + result.mesh_check[0] == pytest.approx(100, rel=0.05)


def test_a_head_is_judged_by_its_range_and_not_by_its_datum():
    problem = sites.pumped(Functional("screen", of="head", point=[0.15, 0]))
    (far,) = problem.darcy.boundaries
    raised = replace(problem.darcy, boundaries=[replace(far, head=f"2000 + {far.head}")])
    problem = replace(problem, darcy=raised)
    assert "to about 1986" in warnings_of(run(problem))[0]
    assert run(problem, total_rtol=0.02).mean[0] == pytest.approx(2000 + sites.thiem(0.15), abs=0.3)


def test_a_maximum_that_the_inlet_holds_for_a_while_peaks_at_once_and_raises_no_alarm():
    highest = [Functional(time, kind="max", time=time) for time in ("peak", "peak_time")]
    keys = {"velocity": [1, 0], "diffusivity": 0.5, "time": Time(100)}
    problem = sites.column(100, 25, "10 * (t < 10)", *highest, **keys)
    for result in (run(problem), run(problem, total_rtol=0.02)):
        assert result.converged and not warnings_of(result)
        assert result.mean == pytest.approx([10, 0], abs=0.01)


def test_a_check_that_is_too_dear_says_so_and_gives_the_signs_of_a_coarse_mesh(monkeypatch):
    monkeypatch.setattr(tuning, "CHECK_SECONDS", (1e-3, 1e-3))
    result = estimate(small_model(epsilon=1e-3), points=7, shifts=2)
    assert result.converged and np.isnan(result.mesh_check).all()
    assert "was not checked" in result.remarks[0] and "Péclet" in result.remarks[1]
    assert "not resolved" in str(result)


def test_a_study_with_nothing_random_is_solved_once(solves):
    result = run(sites.plume(WELL, rate=100), mesh_check=False)
    assert result.solves == 1 and len(solves) < 6  # the rest are for the warnings and the laws
    assert "Nothing is random" in str(result) and result.probabilities[0].half_width == 0


def test_a_relative_tolerance_serves_functionals_of_any_size():
    edge = Functional("edge", point=[200, 85])
    far = Functional("far", point=[5, 50])
    mass = Functional("mass", kind="integral", weight=1e6)
    result = run(sites.plume(WELL, edge, mass, far), total_rtol=0.02)
    truths = np.array([AT_WELL, 100 * (sites.in_plume(200, 85) + sites.in_plume(200, 115))])
    assert result.converged and truths[1] < 0.003 * truths[0]
    assert result.mean[:3] == pytest.approx([*truths, 1e6 * 100 * 300.5], rel=0.03)
    assert any("'far' is near 0" in remark for remark in result.remarks)
    low, high = result.probabilities[0].interval
    assert low < 1.5 - 4 / AT_WELL < high < low + 0.08
    assert "within 2% of each" in str(result) and result.mesh_check is None


def test_with_both_total_tolerances_the_looser_holds():
    problem = sites.plume(replace(WELL, exceed=(), quantiles=()))
    tight = run(problem, total_rtol=0.002)
    loose = run(problem, total_rtol=0.002, total_tol=0.5)
    assert abs(tight.mean[0] - AT_WELL) < 0.003 * AT_WELL and abs(loose.mean[0] - AT_WELL) < 0.75
    assert loose.solves < tight.solves


@pytest.mark.parametrize("options", [{"points": 16}, {"total_rtol": 0.05}])
def test_the_chance_of_an_arrival_has_an_interval(options):
    arrival = Functional("front", point=[60, 1], time="arrival", level=0.5)
    keys = {"velocity": ["speed", 0], "diffusivity": 1, "degree": 2, "time": Time(50)}
    problem = sites.column(200, 40, 1, arrival, parameters=[uniform("speed", 0.5, 1.5)], **keys)
    slowest = optimize.brentq(lambda v: sites.ogata_banks(60, 50, v, 1) - 0.5, 0.5, 1.5)
    result = run(problem, **options)
    (chance,) = result.arrivals
    assert abs(chance.probability - (1.5 - slowest)) < chance.half_width < 0.08
    assert chance.covers_mesh_error == ("total_rtol" in options)
    assert result.not_arrived == {"front": 1 - chance.probability}
    assert "P(front happens)" in str(result) and not warnings_of(result)


def test_a_value_that_the_data_do_not_allow_is_a_warning():
    beside = [Functional(f"at {y}", point=[110, y]) for y in (15, 20, 25, 30)]
    result = run(sites.plume(*beside, rate=100), mesh_check=False)
    assert result.mean.min() < 0 and result.converged
    assert any("the data allow nothing below 0" in warning for warning in warnings_of(result))


@pytest.mark.parametrize(
    ("law", "broken"),
    [
        ("mass_balance", lambda self: {"supplied": 1.0, "discrepancy": 1.6}),
        ("value_range", lambda self: np.array([[0.0], [1.0]])),
    ],
)
def test_a_broken_law_blocks_every_claim(monkeypatch, law, broken):
    monkeypatch.setattr(MeshOfModel, law, broken)
    problem = sites.plume(WELL, cells=(40, 20), degree=2)
    total = run(problem, total_rtol=0.1)
    budget = run(problem, points=4, shifts=4, error_budget=True)
    assert not total.converged and "No error is claimed" in total.stop_reason
    for result in (total, budget):
        assert np.isnan(result.error_budget["mesh"]).all()
        assert not result.probabilities[0].covers_mesh_error
        assert "sampling and mesh" not in str(result)
    assert budget.converged and budget.cautions


def test_a_deviation_that_is_noise_is_not_printed():
    few = run(sites.plume(replace(WELL, exceed=(), quantiles=())), total_tol=0.5)
    final = replace(few.estimates[-1], variance_error=few.variance)
    assert "not resolved" in str(replace(few, estimates=[final]))
    many = run(sites.plume(WELL), mesh_check=False)
    assert f"{many.mean[0] / np.sqrt(12):.3g}" in str(many) and "not resolved" not in str(many)
