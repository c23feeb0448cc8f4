"""Every estimator at very small ε, against exact answers; and attempts to make them lie."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from exact_problems import generate, series, spill

from qmc_dolfinx import (
    Boundary,
    Field,
    FiniteElementModel,
    Functional,
    Problem,
    estimate,
    load_result,
)

STREAM = Field(mean="log(2 - y)", modes=["0.6"])
OUTFLOW = """
[mesh]
{mesh}
[equation]
epsilon = 1e-6
source = 0
{method}
[field]
mean = "log(2 - y)"
modes = ["0.6"]
[[boundary]]
where = "left"
value = "sin(pi*y)"
[[functional]]
name = "layer"
point = [0.999999, 0.5]
[[functional]]
name = "outflux"
kind = "flux"
boundary = "right"
"""
SUPG = 'degree = 2\nstabilization = "supg"'


def outflow_truth(epsilon):
    wave = {"waves": np.pi, "inflow": 1}
    return np.array([
        series(epsilon, along=1 - epsilon, across=1, **wave),
        series(epsilon, along="flux", across=2 / np.pi, **wave),
    ])  # fmt: skip


def outflow(epsilon, **keys):
    functionals = [
        Functional("layer", point=[1 - epsilon, 0.5]),
        Functional("outflux", kind="flux", boundary="x == 1"),
    ]
    settings = {"source": 0, "field": STREAM, "degree": 2, "stabilization": "supg", **keys}
    boundaries = [Boundary("x == 0", value="sin(pi*y)")]
    return FiniteElementModel(
        Problem(epsilon=epsilon, boundaries=boundaries, functionals=functionals, **settings)
    )


def small_spill():
    source = "exp(-((x - 0.217)^2 + (y - 0.431)^2)/0.0003^2) / (pi*0.0003^2)"
    problem = Problem(
        cells=16,
        epsilon=0.004,
        source=source,
        stabilization="supg",
        degree=2,
        field=STREAM,
        boundaries=[Boundary(["right", "bottom", "top"], flux=0)],
        functionals=[Functional("probe", point=[0.8, 0.47])],
    )
    return FiniteElementModel(problem)


def test_the_exact_answers_agree_with_independent_ones():
    np.testing.assert_allclose(
        outflow_truth(1e-6), [0.6320899789525907, 0.6462058498443519], rtol=1e-9
    )
    assert spill(0.004, 0.0003, (0.583, 0.039), 0.03) == pytest.approx(4.892268279796076, rel=1e-6)


@pytest.mark.slow
def test_with_no_help_a_run_resolves_a_layer_and_its_mesh_serves_again(cli, tmp_path):
    (tmp_path / "a.toml").write_text(OUTFLOW.format(mesh="cells = 16", method=""))
    run = cli("run", "a.toml", "--total-tol", 2e-3, "--output", "a.h5", "--json")
    assert (run.status, "Warning" in run.err) == (0, False)
    assert "degree 2 and stabilization supg" in run.err
    np.testing.assert_allclose(run.json["estimates"][-1]["mean"], outflow_truth(1e-6), atol=2e-3)
    cells = len(load_result("a.h5").mesh.cells)
    assert len(meshio.read("a-mesh.vtu").cells[0]) == cells < 5000
    assert "a-mesh.png" in cli("report", "a.h5").out

    (tmp_path / "b.toml").write_text(OUTFLOW.format(mesh='file = "a-mesh.msh"', method=SUPG))
    later = cli("run", "b.toml", "--points", 7, "--shifts", 4, "--json")
    assert "Warning" not in later.err
    np.testing.assert_allclose(later.json["estimates"][-1]["mean"], outflow_truth(1e-6), atol=4e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"points": 31, "error_budget": True},
        {"tol": 1e-4},
        {"tol": 1e-5, "engine": "reduced", "basis": 8},
    ],
)
def test_each_estimator_is_right_on_a_users_boundary_layer_mesh(options):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 32, 6)
    gaps = np.concatenate([np.linspace(0, 2e-8, 7), np.geomspace(2.7e-8, 1, 26)])
    mesh.geometry.x[:, 0] = 1 - gaps[32 - np.rint(32 * mesh.geometry.x[:, 0]).astype(int)]
    result = estimate(outflow(1e-8, mesh=mesh), shifts=8, **options)
    errors = np.abs(result.mean - outflow_truth(1e-8))
    assert (errors < 1e-2).all()  # this mesh's own error
    assert not any("Warning" in remark for remark in result.remarks)
    if budget := result.error_budget:
        assert (errors < 2 * (budget["mesh"] + budget["sampling"])).all()


def test_the_budget_and_an_ordinary_run_say_where_a_layer_is_not_resolved(cli, tmp_path):
    (tmp_path / "a.toml").write_text(OUTFLOW.format(mesh="cells = 8", method=SUPG))
    run = cli("run", "a.toml", "--points", 13, "--error-budget", "--output", "a.h5", "--json")
    assert "'layer' lies in a boundary layer about 7e-07 thick near (1, " in run.err
    assert "not resolved: 'layer' near (1, " in run.err
    assert "outflux" not in run.err
    unknown, known = run.json["error_budget"]["mesh"]
    assert unknown is None
    assert abs(run.json["estimates"][0]["mean"][1] - outflow_truth(1e-6)[1]) < 2 * known < 1e-2
    assert "not resolved" in cli("report", "a.h5").out


def test_a_source_that_the_mesh_cannot_see_is_warned_of_and_found():
    plain = estimate(small_spill(), points=3, shifts=4, error_budget=True)
    assert "too coarse to see the source near (0.2" in plain.remarks[0]
    assert np.isnan(plain.error_budget["mesh"]).all()
    adapted = estimate(small_spill(), total_tol=5e-3)
    assert adapted.converged
    assert adapted.mean[0] == pytest.approx(4.969879557603556, abs=1e-2)


def test_a_probe_in_a_front_is_warned_of():
    def warnings(height):
        boundaries = [Boundary("all", flux=0), Boundary("left", value="y > 0.37")]
        settings = {"cells": 16, "epsilon": 1e-6, "source": 0, "stabilization": "supg"}
        probe = [Functional("probe", point=[0.3, height])]
        problem = Problem(field=STREAM, boundaries=boundaries, functionals=probe, **settings)
        return FiniteElementModel(problem).mesh.warnings()

    assert "'probe' lies in a layer" in warnings(0.37)[0]
    assert not warnings(0.8)


def test_a_run_that_is_cut_short_claims_nothing(cli, tmp_path):
    (tmp_path / "a.toml").write_text(OUTFLOW.format(mesh="cells = 8", method=SUPG))
    run = cli("run", "a.toml", "--total-tol", 1e-3, "--max-solves", 290, "--json")
    assert (run.status, run.json["error_budget"]["mesh"]) == (3, [None, None])
    assert "not resolved: 'layer' near" in run.err


@pytest.mark.slow
def test_telemacs_point_discharge_from_250_cells():
    discs = [f"(x - 20)^2 + (y - {y})^2 < 0.25" for y in (5, 7.5)]
    problem = Problem(
        mesh=dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [50, 10]], [25, 5]),
        velocity=[1, 0],
        source="100*exp(-((x - 2)^2 + (y - 5)^2)/0.05606388^2)",
        field=Field(modes=["0"]),
        boundaries=[Boundary("x > 0", flux=0)],
        functionals=[Functional(disc, kind="integral", region=disc) for disc in discs],
    )
    result = estimate(FiniteElementModel(problem), total_tol=1e-4)
    assert result.converged
    np.testing.assert_allclose(result.mean, [0.1614102, 0.0688478], atol=1e-4)
    assert 2 * len(result.mesh.vertices) + len(result.mesh.cells) < 30_000  # the nodes of degree 2


@pytest.mark.parametrize("seed", [2, 10, 18, 23, 31, 33])
def test_generated_problems_get_no_false_claim(tmp_path, seed):
    case = generate(seed, tmp_path)
    result = estimate(FiniteElementModel(case.problem), total_tol=case.tolerance)
    assert result.converged
    assert abs(result.mean[0] - case.truth) < 2 * case.tolerance


@pytest.mark.slow
def test_a_layer_in_three_dimensions():
    problem = Problem(
        mesh="cube",
        cells=3,
        epsilon=1e-7,
        degree=1,
        source=0,
        velocity=[1, 0, 0],
        field=Field(modes=["0"]),
        boundaries=[
            Boundary("all", flux=0),
            Boundary("left", value="1 + y"),
            Boundary("right", value=0),
        ],
        functionals=[Functional("layer", point=[1 - 1e-7, 0.4, 0.45])],
    )
    result = estimate(FiniteElementModel(problem), total_tol=0.2)
    assert result.converged
    assert result.mean[0] == pytest.approx(1.4 * (1 - np.exp(-1)), abs=0.2)
