"""Files that a release wrote, and programs that it documented, keep working."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import numbers_of, small_model

from qmc_dolfinx import FiniteElementModel, estimate, load_problem, load_result

HERE = Path(__file__).parent


def commands_of(folder):
    lines = map(str.split, (HERE / folder / "commands.txt").read_text().splitlines())
    return {name: arguments for name, *arguments in lines if name != "#"}


COMMANDS, SECOND = commands_of("format-1"), commands_of("format-2")


@pytest.fixture(autouse=True)
def copies(tmp_path):
    shutil.copytree(HERE / "format-1", tmp_path, dirs_exist_ok=True)


def run(cli, name, output):
    outcome = cli("run", *COMMANDS[name], "--output", output)
    assert outcome.status == 0, outcome.err
    return load_result(output)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stored_result_opens_and_reports(cli, name):
    report = cli("report", f"{name}.h5", "--json")
    assert report.status == 0, report.err
    assert report.json["converged"] == (name != "unfinished")
    assert report.json["estimates"][-1]["mean"] == load_result(f"{name}.h5").mean.tolist()
    assert all(Path(file).stat().st_size for file in report.json["files"])


@pytest.mark.parametrize("name", ["several", "reduced", "fields-budget"])
def test_a_finished_result_is_reused_whole_and_a_new_run_agrees(cli, solves, name):
    stored, again = load_result(f"{name}.h5"), run(cli, name, f"{name}.h5")
    assert len(solves) < 30 if stored.error_budget else not solves  # a budget is now checked
    assert numbers_of(again) == numbers_of(stored)
    fresh = run(cli, name, "fresh.h5")
    assert fresh.settings == stored.settings
    if name == "reduced":  # which is trained otherwise now
        assert (np.abs(fresh.mean - stored.mean) < 2e-3).all()
        return
    assert fresh.solves == stored.solves
    np.testing.assert_allclose(fresh.mean, stored.mean, rtol=1e-10)
    if stored.fields:
        np.testing.assert_allclose(fresh.fields.mean, stored.fields.mean, atol=1e-9)
    if stored.error_budget:
        ratios = {kind: fresh.error_budget[kind] / old for kind, old in stored.error_budget.items()}
        np.testing.assert_allclose([ratios["sampling"], ratios["mesh"]], 1, rtol=1e-4)
        # The truncation error now allows for the variance beyond the terms that are compared.
        assert ((ratios["truncation"] >= 1) & (ratios["truncation"] < 2)).all()


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("flux", "flux from the residual"),
        ("stretched", "stretched cells"),
        ("multilevel", "adapted meshes"),
    ],
)
def test_work_of_a_corrected_method_is_kept_apart_and_solved_again(cli, solves, name, why):
    stored, again = load_result(f"{name}.h5"), run(cli, name, f"{name}.h5")
    assert why in again.remarks[0]
    assert "solved again" in again.remarks[0]
    assert len(solves) >= again.solves
    assert numbers_of(again) == numbers_of(run(cli, name, "fresh.h5")) != numbers_of(stored)
    solves.clear()
    last = run(cli, name, f"{name}.h5")
    assert not solves
    assert np.array_equal(last.earlier[0].mean, stored.mean)
    cli("report", f"{name}.h5")
    assert "outdated method" in Path(f"{name}.html").read_text()


def test_an_unfinished_run_solves_only_the_rest(cli, solves):
    done = load_result("unfinished.h5").solves
    resumed = run(cli, "unfinished", "unfinished.h5")
    assert 0 < len(solves) <= resumed.solves - done
    other = load_result("several.h5")
    assert (np.abs(resumed.mean - other.mean) < 4 * other.standard_error).all()


def test_an_unfinished_run_with_fields_resumes(tmp_path, solves):
    path = tmp_path / "unfinished-fields.h5"
    stored = load_result(path)
    assert not stored.converged
    assert stored.fields.mean.shape == (25,)
    options = {"points": [5, 7], "shifts": 3, "fields": True}
    resumed = estimate(small_model(terms=3, cells=4), output=path, **options)
    assert len(solves) == 7
    assert np.array_equal(resumed.estimates[0].mean, stored.estimates[0].mean)
    np.testing.assert_allclose(
        resumed.mean, estimate(small_model(terms=3, cells=4), **options).mean, rtol=1e-12
    )


def test_a_file_without_samples_is_solved_again_for_a_quantile(cli, tmp_path):
    stored = load_result("several.h5")
    model = FiniteElementModel(load_problem("small.toml"))
    asked = [replace(functional, quantiles=[0.5]) for functional in model.on_mesh.functionals]
    model = FiniteElementModel(replace(model.on_mesh.problem, functionals=asked))
    again = estimate(model, output="several.h5", points=[7, 13, 31], shifts=4, repeats=2)
    np.testing.assert_allclose(again.mean, stored.mean, rtol=1e-12)
    assert abs(again.quantiles[0].value - stored.mean[0]) < 0.1


@pytest.mark.parametrize("name", SECOND)
def test_a_result_of_version_2_opens_whole_and_is_reused(cli, solves, name):
    shutil.copytree(HERE / "format-2", ".", dirs_exist_ok=True)
    stored, report = load_result(f"{name}.h5"), cli("report", f"{name}.h5", "--json").json
    assert report["probabilities"][0]["probability"] == stored.probabilities[0].probability
    assert cli("run", *SECOND[name], "--output", f"{name}.h5").status == 0
    again = load_result(f"{name}.h5")
    # Only the probes of rare inputs are new, which that release did not make.
    assert len(solves) <= 6 and numbers_of(again) == numbers_of(stored)
    assert (again.probabilities, again.quantiles) == (stored.probabilities, stored.quantiles)


@pytest.mark.parametrize("name", commands_of("format-3"))
def test_a_result_of_version_3_opens_whole_and_is_reused(cli, name):
    shutil.copytree(HERE / "format-3", ".", dirs_exist_ok=True)
    arguments = commands_of("format-3")[name]
    report = cli("report", f"{name}.h5", "--json").json
    again = cli("run", *arguments, "--output", f"{name}.h5", "--json").json
    # The estimates hold the seconds too, which a sample that is solved again would change.
    if name == "measured":  # these are computed anew from the stored sums, with their own rounding
        (parameter,) = report["posterior"]["parameters"]
        for key in ("mean", "std", "prior_std"):
            parameter[key] = pytest.approx(parameter[key], rel=1e-14)
    for key in ("estimates", "probabilities", "curves" if name == "timed" else "posterior"):
        assert again[key] == report[key]
    (stored,) = report["estimates"]
    (fresh,) = cli("run", *arguments, "--output", "fresh.h5", "--json").json["estimates"]
    assert abs(fresh["mean"][0] - stored["mean"][0]) < stored["half_width"][0]


@pytest.mark.parametrize("name", ["porosity", "porosity-total"])
def test_a_result_that_lost_mass_says_so_and_is_never_blended(cli, name):
    shutil.copytree(HERE / "format-2-porosity", ".", dirs_exist_ok=True)
    stored, arguments = load_result(f"{name}.h5"), commands_of("format-2-porosity")[name]
    assert "does not conserve mass" in str(stored)
    assert cli("report", f"{name}.h5").status == 0
    assert "does not conserve mass" in Path(f"{name}.html").read_text()
    for output in (f"{name}.h5", "fresh.h5"):
        assert cli("run", *arguments, "--output", output).status == 0
    again = load_result(f"{name}.h5")
    assert numbers_of(again) == numbers_of(load_result("fresh.h5"))
    assert abs(again.mean[0] - stored.mean[0]) > 0.2
    assert np.array_equal(again.earlier[0].mean, stored.mean)
    assert not any("is wrong" in remark for remark in again.remarks)


@pytest.mark.parametrize(("name", "truth"), [("extreme", 100), ("cores", 0.505)])
def test_a_wrong_result_of_version_3_says_so_and_is_never_blended(cli, name, truth):
    shutil.copytree(HERE / "format-3-wrong", ".", dirs_exist_ok=True)
    stored, arguments = load_result(f"{name}.h5"), commands_of("format-3-wrong")[name]
    assert "so it may be wrong" in str(stored)
    for output in (f"{name}.h5", "fresh.h5"):
        assert cli("run", *arguments, "--output", output).status == 0
    again = load_result(f"{name}.h5")
    assert numbers_of(again) == numbers_of(load_result("fresh.h5"))
    assert abs(again.mean[-1] - truth) < abs(stored.mean[-1] - truth) / 2
    assert np.array_equal(again.earlier[0].mean, stored.mean)
    assert "solved again" in again.remarks[0] and "may be wrong" not in str(again)


@pytest.mark.mesh_check
@pytest.mark.parametrize("name", commands_of("format-4"))
def test_a_result_of_version_4_opens_whole_and_is_reused(cli, solves, name):
    shutil.copytree(HERE / "format-4", ".", dirs_exist_ok=True)
    report = cli("report", f"{name}.h5", "--json").json
    again = cli("run", *commands_of("format-4")[name], "--output", f"{name}.h5", "--json").json
    assert not solves
    for key in ("estimates", "arrivals", "mesh_check" if name == "checked" else "error_budget"):
        assert again[key] == report[key]


def test_the_documented_examples_run(cli):
    names = {}
    exec((HERE / "examples_0_1_0.txt").read_text(), names)
    assert names["result"].rates.shape == (2, 3)
    assert load_result("small.h5").solves == 31 * 16
