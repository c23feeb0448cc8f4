"""[[data]] in expressions, against the same problems written without files."""

from dataclasses import replace

import numpy as np
import pytest
import vtk_files as vtk
from helpers import python

from qmc_dolfinx import (
    Boundary,
    Darcy,
    DarcyBoundary,
    Data,
    Field,
    FiniteElementModel,
    Functional,
    InputError,
    Parameter,
    Problem,
    estimate,
)

NONE = Field(kind="none")
HEADS = Darcy(boundaries=[DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)])
ACROSS = [Boundary("all", flux=0), Boundary("left", value=1), Boundary("right", value=0)]
OUTFLOW = [Functional("out", kind="flux", boundary="right")]


@pytest.fixture
def file(tmp_path):
    data = vtk.image((5, 5, 1), (0.25, 0.25, 1))
    x, y, _ = vtk.nodes_of(data).T
    zone = np.where(vtk.centres_of(data)[:, 0] < 0.5, 1, 2)
    vtk.with_arrays(data, k=1 + x + y / 2, U=np.column_stack([1 + y, x / 2, 0 * x]), zone=zone)
    return vtk.save(vtk.with_arrays(data, nut=y * (1 - y)), tmp_path / "a.vti")


def problem_with(k, zone, u_x, u_y, **keys):
    """Every key that takes an expression, with and without parameters."""
    heads = [DarcyBoundary("left", head=k), DarcyBoundary("right", head=0)]
    return Problem(
        cells=8,
        stabilization="supg",
        source=f"{k} * (1 + x)",
        diffusivity=f"0.05 * {k}^p",
        reaction=f"where({zone} == 1, p, 0.3)",
        velocity=[f"p * {u_x}", u_y],
        field=Field(mean=f"log({k})", modes=[f"p * ({zone} - 1)"]),
        darcy=Darcy(porosity=f"0.1 * {zone}", boundaries=heads),
        boundaries=[Boundary("left", value=f"sin(p * {k})"), Boundary("top", flux=k)],
        parameters=[Parameter("p", "uniform", lower=0.5, upper=1.5)],
        functionals=[
            Functional("mass", kind="integral", weight=k, region=f"{zone} == 2"),
            Functional("peak", kind="max", region=f"{zone} == 2 and y > 0.5"),
            Functional("least", kind="min", region=f"{zone} == 2"),
            *OUTFLOW,
        ],
        **keys,
    )


def test_data_act_in_every_key_as_their_expressions_do(file):
    data = [Data(name, file, array=name) for name in ("K", "zone", "U")]
    named = problem_with("k", "zone", "U_x", "u_y", data=data)
    plain = problem_with("(1 + x + y/2)", "(1 + (x >= 0.5))", "(1 + y)", "x/2")
    y = [[0.3, -0.4], [-0.2, 0.1]]
    found, expected = (FiniteElementModel(each)(y) for each in (named, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_one_boundary_serves_problems_with_different_data(file):
    first = Problem(
        cells=4,
        field=NONE,
        source=0,
        data=[Data("a", file, array="k")],
        boundaries=[Boundary("all", value="a")],
        functionals=[Functional("u", point=[0.5, 0.5])],
    )
    second = replace(first, data=[Data("a", file, array="nut")])
    assert FiniteElementModel(second)([0])[0] < 0.25
    assert FiniteElementModel(first)([0])[0] == pytest.approx(1.75)


@pytest.mark.parametrize(
    ("diffusivity", "exact"),
    [
        ("k", 1 / 3),
        ("exp(p * log(k))", 1 / 3),
        ("min(k, 1 - 0.999 * (abs(x - 0.8) < 0.001))", 1 / 5),
    ],
)
def test_a_liner_in_a_raster_or_beside_one_is_resolved(tmp_path, diffusivity, exact):
    """Layers in series: the outflow is the harmonic mean of the diffusivity."""
    data = vtk.image((501, 3, 1), (0.002, 0.5, 1))
    vtk.with_arrays(data, k=np.tile(np.where(np.arange(500) == 213, 1e-3, 1.0), 2))
    about_one = Parameter("p", "uniform", lower=0.9999, upper=1.0001)
    problem = Problem(
        cells=4,
        source=0,
        field=NONE,
        diffusivity=diffusivity,
        data=[Data("k", vtk.save(data, tmp_path / "k.vti"))],
        parameters=[about_one] * ("p" in diffusivity),
        boundaries=ACROSS,
        functionals=OUTFLOW,
    )
    result = estimate(FiniteElementModel(problem), total_tol=0.005)
    assert result.converged and result.mean[0] == pytest.approx(exact, abs=0.005)


def test_a_diffusivity_may_vanish_on_a_closed_wall_and_else_its_remedy_works(file):
    def model(diffusivity, boundaries, **keys):
        probe = [Functional("u", point=[0.25, 0.5])]
        keys |= {"diffusivity": diffusivity, "boundaries": boundaries, "functionals": probe}
        return FiniteElementModel(Problem(cells=4, source=0, field=NONE, **keys))

    inline = {"file": file, "array": "nut"}
    assert model(inline, ACROSS)([0])[0] == pytest.approx(0.75)
    held = [Boundary("all", value="1 - x")]
    with pytest.raises(InputError, match=r'\[\[data\]\].*diffusivity = "max\(a, 1e-9\)"'):
        model(inline, held)
    assert model("max(a, 1e-9)", held, data=[Data("a", **inline)])([0])[0] == pytest.approx(0.75)


def test_a_conductivity_in_place_of_its_logarithm_gets_a_warning_whose_remedy_works(file):
    def model(mean):
        keys = {"data": [Data("k", file, array="k")], "field": Field(kind="none", mean=mean)}
        return FiniteElementModel(Problem(cells=4, darcy=HEADS, **keys))

    for mean in ("k", "1e-5 * k", "30 * k"):
        assert 'write mean = "log(k)"' in " ".join(model(mean).remarks())
    assert not model("log(k)").remarks()


def test_a_small_value_is_compared_exactly(file):
    problem = Problem(
        cells=4,
        field=NONE,
        source=0,
        data=[Data("zone", file, array="zone")],
        boundaries=[Boundary("all", value=1)],
        functionals=[Functional("area", kind="integral", weight="1e-12 * zone <= 1e-12")],
    )
    assert FiniteElementModel(problem)([0])[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("names", "source", "message"),
    [
        (["k", "K"], "k", r"two \[\[data\]\] are named"),
        (["x"], "x", "cannot name data"),
        (["k"], "kk", r"did you mean 'k'.*needs a \[\[parameter\]\]"),
        (["U"], "U", "write u_x, u_y or u_z"),
        (["k"], "k_x", "write k, or"),
        (["k"], "log(k - 2)", r"source is not finite at \("),
    ],
)
def test_wrong_names_are_refused(file, names, source, message):
    with pytest.raises(InputError, match=message):
        data = [Data(name, file, array=name) for name in names]
        FiniteElementModel(Problem(cells=4, source=source, data=data))


def test_a_study_finds_its_data_beside_itself_and_notices_a_change(cli, tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/k.csv").write_text("x,y,hk\n0,0,1\n1,0,2\n0,1,1\n1,1,2\n")
    (tmp_path / "case/s.toml").write_text(
        '[mesh]\ncells = 4\n[[data]]\nname = "k"\nfile = "k.csv"\n[equation]\nsource = "k"\n'
    )
    assert '[[data]]\nname = "k"\nfile = "case/k.csv"' in cli("run", "case/s.toml", "--dry-run").out
    run = ["run", "case/s.toml", "--points", 2, "--shifts", 2, "--output", "r.h5"]
    assert cli(*run).status == 0
    assert cli("report", "r.h5").status == 0
    (tmp_path / "case/k.csv").write_text("x,y,hk\n0,0,1\n1,0,2\n0,1,1\n1,1,3\n")
    assert "data.1.file was" in cli(*run).err


def test_an_empty_study_and_one_in_shift_jis_are_named(cli, tmp_path):
    (tmp_path / "s.toml").write_text("\n")
    assert "has no settings" in cli("run", "s.toml", "--dry-run").out
    study = '[mesh]\ncells = 4\n[[functional]]\nname = "{}"\npoint = [0.5, 0.5]\n'
    (tmp_path / "s.toml").write_bytes(study.format("地表").encode("shift_jis"))
    printed = cli("run", "s.toml", "--dry-run").out
    assert 'name = "地表"' in printed and "read as Shift-JIS" in printed
    (tmp_path / "s.toml").write_bytes(study.format("功").encode("big5"))
    assert "Big5 as UTF-8" in cli("run", "s.toml", "--dry-run").err


def test_no_reader_is_loaded_without_such_a_file():
    code = (
        "import sys, qmc_dolfinx as q; q.FiniteElementModel(q.Problem(cells=2));"
        "print(sorted({'vtkmodules', 'rasterio', 'meshio'} & sys.modules.keys()))"
    )
    assert python("-c", code).stdout.strip() == "[]"
