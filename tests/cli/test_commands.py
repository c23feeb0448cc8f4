import io
import json
import sys

import h5py
import numpy as np
import pytest
from helpers import SMALL, python, small_model
from reference import PARAMETERS, REALIZATIONS

from qmc_dolfinx.jobs import progress


def test_run_prints_intervals_and_says_what_they_cover(cli):
    text, content = cli("run", *SMALL).out, cli("run", *SMALL, "--json").json
    assert all(part in text for part in ("E[G1]", "E[G2]", "95% interval", "sampling only"))
    (final,) = content["estimates"]
    assert (final["points"], final["shifts"], final["solves"]) == (251, 16, 4016)
    error = f"{final['standard_error'][0]:.2e}"
    assert error not in text and error in cli("run", *SMALL, "--verbose").out
    assert content["output"].startswith("results/paper-")


def test_solve_on_two_ranks_matches_the_reference_and_writes_fields(tmp_path):
    np.savetxt(tmp_path / "y.txt", PARAMETERS)
    arguments = ["solve", "--parameters", "y.txt", "--output", "u.xdmf", "--json"]
    job = python("-m", "qmc_dolfinx", *arguments, ranks=2, cwd=tmp_path)
    np.testing.assert_allclose(json.loads(job.stdout)["values"], REALIZATIONS[0][-1], rtol=1e-9)
    with h5py.File(tmp_path / "u.h5") as file:
        sines = np.sin(np.pi * file["Mesh/mesh/geometry"][:]).prod(axis=1)
        np.testing.assert_allclose(file["Function/u/0"][:, 0], 100 * sines, atol=0.05)
        assert (len(file["Function/b"]), file["Function/b/1"][:].any()) == (4, True)


def test_solve_never_replaces_a_result_with_its_fields(cli, tmp_path):
    np.savetxt(tmp_path / "y.txt", PARAMETERS[:, :10])
    solve = ("solve", *SMALL, "--parameters", "y.txt", "--output")
    assert cli(*solve, "u.xdmf").status == cli(*solve, "u.xdmf").status == 0
    cli("run", *SMALL, "--points", 5, "--output", "r.h5")
    assert "holds other data" in cli(*solve, "r.xdmf").err
    assert "has a colon" in cli(*solve, "12:30.xdmf").err
    assert 'xmlns:xi="http://www.w3.org/2001/XInclude"' in (tmp_path / "u.xdmf").read_text()


@pytest.mark.parametrize(
    ("row", "message"), [("0 0", "2 values, but the field has 3"), ("0 0 0.7", "subtract 0.5")]
)
def test_solve_refuses_unfit_parameters(cli, tmp_path, row, message):
    (tmp_path / "y.txt").write_text(row)
    refusal = cli("solve", "--terms", 3, "--parameters", "y.txt")
    assert (refusal.status, message in refusal.err, "line 1" in refusal.err) == (2, True, True)


@pytest.mark.parametrize("options", [["--rule", "lattice", "--points", 61], ["--points", 64]])
def test_a_vector_from_lattice_gives_the_same_run(cli, tmp_path, options):
    assert cli("lattice", *SMALL, *options, "--output", "z.txt").status == 0
    assert (tmp_path / "z.txt").read_text() == cli("lattice", *SMALL, *options).out
    own, given = (
        cli("run", *SMALL, *options, *more, "--json").json for more in ([], ["--vector", "z.txt"])
    )
    assert given["estimates"][0]["mean"] == own["estimates"][0]["mean"]


def test_lattice_reports_the_theory(cli):
    content = cli("lattice", *SMALL, "--rule", "lattice", "--json").json
    assert content["lambda"] == small_model().theory().lam
    assert content["log10_error_bound"] > content["log10_merit"] / 2


@pytest.mark.slow
def test_paper_reproduces_the_first_row_of_table_1_and_resumes(cli, tmp_path):
    arguments = ("paper", "--table", 1, "--points", 4001, 8009, "--repeats", 2)
    assert cli(*arguments, "--time-limit", 0).status == 3
    for column in cli(*arguments, "--json").json["columns"]:
        ratio = (
            np.array(column["computed"]["estimates"][0]["standard_error"])
            / np.array(column["errors"])[:, 0]
        )
        assert ((ratio > 1 / 1.5) & (ratio < 1.5)).all()
    text = cli(*arguments, "--time-limit", 0).out
    assert all(part in text for part in ("1.62e-05", "reduced model's alone", "0.99 [0.97, 1.01]"))
    assert "Not finished" not in text
    assert (tmp_path / "results" / "paper" / "table-1.png").stat().st_size > 10_000


def test_help_loads_no_numerical_library():
    job = python("-X", "importtime", "-m", "qmc_dolfinx.run", "--help")
    assert (job.returncode, "--total-tol" in job.stdout) == (0, True)
    assert not any(name in job.stderr for name in ("numpy", "mpi4py", "h5py"))


def test_a_study_may_follow_the_points_and_numbers_may_be_negative(cli, tmp_path):
    (tmp_path / "s.toml").write_text("[mesh]\ncells = 4")
    assert cli("run", "--points", 5, 7, "s.toml", "--dry-run", "--json").json["unknowns"] == 25
    assert "greater than 0" in cli("run", "--epsilon", "-1e-3").err


def test_a_misspelt_flag_gets_a_suggestion(cli):
    assert "did you mean '--shifts'" in cli("run", "--shift", 4).err


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_sparse_lines_in_a_log(monkeypatch, terminal):
    stream, clock = io.StringIO(), iter(range(10**6))
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    display = progress.Progress()
    display.begin("N = 5", 3600, 3600.0)
    for _ in range(3600):  # an hour
        display.advance(1, 1.0)
    display.end()
    text = stream.getvalue()
    assert "left" in text
    assert ("\r" in text) == terminal
    assert terminal or 5 < text.count("\n") < 20
