"""The commands that a newcomer meets first: init, check, and a run that ends with its answer."""

import pytest
from matplotlib.image import imread

from qmc_dolfinx.cli.init_command import EXAMPLES


def test_init_lists_the_examples_and_writes_nothing(cli, tmp_path):
    listing = cli("init")
    assert listing.status == 0 and all(name in listing.out for name in EXAMPLES)
    assert not list(tmp_path.iterdir())
    assert "did you mean 'spill'" in cli("init", "spil").err


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_complete_and_can_be_drawn(cli, name):
    assert cli("init", name, "--output", "new").status == 0
    outcome = cli("check", f"new/{name}.toml", "--json")
    assert outcome.status == 0, outcome.err
    warnings = [remark for remark in outcome.json["remarks"] if remark.startswith("Warning")]
    assert ["--total-tol" in warning for warning in warnings] == [True] * (name == "plume")
    assert imread(outcome.json["picture"]).std() > 0.05


def test_init_overwrites_nothing_and_then_writes_nothing(cli, tmp_path):
    assert cli("init", "aquifer").status == cli("init", "aquifer").status == 0
    (tmp_path / "aquifer.msh").write_text("mine")
    outcome = cli("init", "wells")
    assert outcome.status == 2 and "overwrites nothing" in outcome.err
    assert (tmp_path / "aquifer.msh").read_text() == "mine"
    assert not (tmp_path / "wells.toml").exists()


def test_check_draws_a_cube_and_refuses_a_bad_study(cli, tmp_path):
    study = tmp_path / "s.toml"
    study.write_text(
        '[mesh]\nshape = "cube"\ncells = 4\n[[functional]]\nname = "$a"\npoint = [0, 0, 0]'
    )
    assert "left, right" in cli("check", study).out and (tmp_path / "s-check.png").exists()
    study.write_text("[sampling]\nshifts = 1")
    assert cli("check", study).status == 2


def test_a_run_ends_with_its_answer_and_the_next_command(cli, tmp_path):
    small = ["run", "--cells", 8, "--terms", 4]
    brief = cli(*small, "--tol", 1e-4, "--output", "r.h5").out
    assert "Convergence" not in brief and "sampling only" in brief.splitlines()[-4]
    assert brief.endswith("qmc-dolfinx report r.h5\n")
    assert "Convergence" in cli(*small, "--tol", 1e-4, "--output", "r.h5", "--verbose").out
    several = cli(*small, "--points", 7, 13, "--output", "s.h5", "--report").out
    assert "Convergence" in several and several.endswith("--total-rtol 0.02\n")
    assert "total error" not in (tmp_path / "s.html").read_text()
