"""Transient studies as users meet them: files, commands, bad input, ranks and restarts."""

import json
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from front_problems import step_response
from helpers import python

import qmc_dolfinx as qmc

STUDY = """
[mesh]
bounds = [[0, 2], [0, 0.2]]
cells = [40, 2]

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
distribution = "uniform"
lower = 0.8
upper = 1.2

[[boundary]]
where = "all"
flux = 0

[[boundary]]
where = "left"
value = 1

[[functional]]
name = "=well"
point = [0.9, 0.1]
time = "arrival"
level = 0.5
"""
FEW = ["--points", 8, "--shifts", 4]
DARCY = '[darcy]\n[[darcy.boundary]]\nwhere = "left"\n'


@pytest.fixture
def study(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    return tmp_path / "s.toml"


def test_curves_and_maps_reach_the_json_the_file_and_the_report(cli, study, tmp_path):
    outcome = cli("run", study, *FEW, "--field-times", 0.25, 1, "--output", "r.h5", "--json")
    (curve,) = outcome.json["curves"]
    assert curve.keys() == {"functional", "times", "mean", "half_width", "bands"}
    assert list(curve["bands"]) == ["0.05", "0.5", "0.95"]
    assert 0 < outcome.json["not_arrived"]["=well"] < 0.3
    stored = qmc.load_result("r.h5")
    assert stored.curves[0].mean.tolist() == curve["mean"]
    for fields, time in zip(stored.field_series, (0.25, 1), strict=True):
        exact = step_response(fields.vertices[:, :1], time, np.linspace(0.8, 1.2, 99), 0.02)
        assert fields.time == time and fields.mean == pytest.approx(exact.mean(axis=1), abs=0.02)
    assert cli("report", "r.h5").status == 0
    assert "The curve that =well" in (tmp_path / "r.html").read_text().split("<figcaption>")[1]
    assert (tmp_path / "r-curves.csv").read_text().splitlines()[1].startswith("'=well,0.0,")
    for step in ElementTree.parse("r-fields.pvd").iter("DataSet"):
        assert meshio.read(step.get("file")).point_data["mean"].max() == pytest.approx(1, abs=0.01)


def test_solve_writes_a_series_in_time(cli, study):
    assert cli("solve", study, "--set", "speed=1", "--output", "u.xdmf").status == 0
    with h5py.File("u.h5") as file:
        x = file["Mesh/mesh/geometry"][:, 0]
        assert len(file["Function/u"]) == 101
        halfway = file["Function/u/0_5"][:, 0]
    assert halfway == pytest.approx(step_response(x, 0.5, 1, 0.02), abs=5e-3)


def test_the_budget_has_the_error_in_time_and_auto_stays_direct(cli, study):
    outcome = cli("run", study, "--tol", 0.01, "--error-budget", "--engine", "auto", "--json").json
    assert outcome["converged"] and 0 < outcome["error_budget"]["time"][0] < 1e-4
    assert len(outcome["estimates"][-1]["levels"]) == 1


def test_stored_curves_do_not_grow_with_the_samples(cli, study):
    sizes = []
    for points in (64, 256):
        cli("run", study, "--points", points, "--shifts", 2, "--output", f"{points}.h5")
        with h5py.File(f"{points}.h5") as file:
            sizes.append(file["work/series/0/curves"].size)
    assert sizes[0] == sizes[1]


@pytest.mark.mesh_check
def test_ranks_and_a_restart_change_no_bit(cli, study, tmp_path):
    options = [study, "--tol", 2e-4, "--json", "--output"]
    alone = cli("run", *options, "alone.h5").json
    assert cli("run", *options, "shared.h5", "--max-solves", 300).status == 3
    job = python("-m", "qmc_dolfinx.run", *options, "shared.h5", ranks=3, cwd=tmp_path)
    shared = json.loads(job.stdout)
    assert shared["curves"] == alone["curves"]
    assert shared["estimates"][-1]["mean"] == alone["estimates"][-1]["mean"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("end = 1", "end = 0", "end must be"),
        ("end = 1", "", "needs end"),
        ("[time]\nend = 1", "", "add [time]"),
        ('time = "arrival"\nlevel = 0.5', "time = 3", "not between 0 and the end"),
        ("level = 0.5", "", "go together"),
        ('"arrival"', '"arival"', "did you mean 'arrival'"),
        ('["speed", 0]', '["speed * t", 0]', "velocity cannot depend on t"),
        ("diffusivity = 0.02", 'diffusivity = "1 + t"', "diffusivity cannot depend on t"),
        ("degree = 2", 'reaction = "t"', "reaction cannot depend on t"),
        ("degree = 2", "retardation = 0", "retardation must be positive"),
        ("value = 1", 'value = { series = "back.csv" }', "line 4: the time 0.2 is out of order"),
        ("value = 1", 'value = { series = "short.csv" }', "add a row for t = 1"),
        ("value = 1", 'value = { series = "gap.csv" }', "line 3: the value is missing"),
        ("[time]", "[[source]]\npoint = [5, 0]\nrate = 1\n[time]", "source 1 is outside the mesh"),
        (
            "[time]",
            f"{DARCY}head = 1\n[[darcy.well]]\npoint = [1, 7]\nrate = 1\n[time]",
            "well 1 is outside the mesh",
        ),
        ("[time]", f"{DARCY}inflow = 1\n[time]", "nowhere to go"),
        ('time = "arrival"\nlevel = 0.5', 'of = "head"', "needs [darcy]"),
        ("[[0, 2], [0, 0.2]]", "[[2, 0], [0, 0.2]]", "must rise"),
    ],
)
def test_bad_input_names_its_cause(cli, tmp_path, old, new, message):
    tables = {"back": "0,1\n0.5,1\n0.2,1\n1,1", "short": "0,1\n0.5,1", "gap": "0,1\n0.5,\n1,1"}
    for name, rows in tables.items():
        (tmp_path / f"{name}.csv").write_text(f"time,value\n{rows}\n")
    (tmp_path / "s.toml").write_text(STUDY.replace(old, new))
    outcome = cli("run", "s.toml", *FEW)
    assert outcome.status == 2 and message in outcome.err, outcome.err
