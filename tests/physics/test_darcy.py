from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, gmsh_text, grid, numbers_of

import qmc_dolfinx as qmc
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
from qmc_dolfinx.fem.flows import darcy_solver
from qmc_dolfinx.space.solvers import multigrid

ACROSS = Darcy(boundaries=[DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)])


def lognormal(**keys):
    return Field(
        **{"kind": "gaussian", "correlation_length": 0.3, "terms": 20, "distribution": "normal"}
        | keys
    )


def velocity_error(mesh, cells, degree):
    """With K = exp(x + y), the head exp(−x) + exp(−y) + z drives q = (exp y, exp x, −K)."""
    is_cube = mesh == "cube"
    boundaries = [
        DarcyBoundary("all", head="1000 + exp(-x) + exp(-y)" + " + z" * is_cube),
        DarcyBoundary("left", inflow="exp(y)"),
    ]
    field, darcy = Field(kind="none", mean="x + y"), Darcy(porosity=0.5, boundaries=boundaries)
    discrete = FiniteElementModel(
        Problem(mesh=mesh, cells=cells, degree=degree, field=field, darcy=darcy)
    ).discretisation
    point = np.array([[0.2, 0.1, 0.3][: 2 + is_cube]])
    b = np.squeeze(discrete.flow.medium(point).velocity(discrete.flow.typical(0)[1], {}))
    x, y = discrete.domain.points_in(point)[:, 0].T[:2]
    return np.sqrt(np.mean((b / 2 - [np.exp(y), np.exp(x), -np.exp(x + y)][: len(b)]) ** 2))


@pytest.mark.parametrize(
    ("mesh", "degree"), [("square", 1), ("square", 2), ("square", 3), ("cube", 2)]
)
def test_the_velocity_converges_at_the_elements_order(mesh, degree):
    cells = 4 if mesh == "square" else 2
    assert (
        np.log2(velocity_error(mesh, cells, degree) / velocity_error(mesh, 2 * cells, degree))
        > degree - 0.25
    )


@pytest.mark.parametrize(("mesh", "degree"), [("square", 1), ("square", 2), ("cube", 2)])
def test_each_samples_water_balances_through_every_section(mesh, degree):
    field = Field(modes=["9 * sin(7*x*y)", "9 * (y < 0.5)", "cos(5*x)"], distribution="normal")
    model = FiniteElementModel(
        Problem(mesh=mesh, cells=4, degree=degree, field=field, darcy=ACROSS)
    )
    for y in np.random.default_rng(0).random((3, 3)) - 0.5:
        sample = model.solve(y)
        slabs = (4 * sample.vertices[sample.cells].mean(axis=1)[:, 0]).astype(int)
        discharges = np.bincount(slabs, sample.b[:, 0]) / np.bincount(slabs)
        np.testing.assert_allclose(discharges, discharges[0], rtol=1e-10)


def test_layers_give_the_arithmetic_and_the_harmonic_mean():
    def conductivity(mean):
        problem = Problem(cells=4, field=Field(kind="none", mean=mean), darcy=ACROSS)
        return FiniteElementModel(problem).solve().b[:, 0].mean()

    assert conductivity("log(100) * (y < 0.5)") == pytest.approx(50.5, rel=1e-12)
    assert conductivity("log(100) * (x < 0.5)") == pytest.approx(2 / 1.01, rel=1e-12)


def test_the_mean_log_of_the_effective_conductivity_tends_to_zero():
    """K across and 1/K upwards are reciprocal, and the field has both symmetries."""

    def mean_log(cells, degree):
        discrete = FiniteElementModel(
            Problem(cells=cells, degree=degree, field=lognormal(), darcy=ACROSS)
        ).discretisation
        across, medium = discrete.flow.unknowns(20), discrete.flow.medium(np.full((1, 2), 1 / 3))
        upwards = Darcy(boundaries=[DarcyBoundary("bottom", head=1), DarcyBoundary("top", head=0)])
        turned = FiniteElementModel(
            replace(discrete.problem, darcy=upwards)
        ).discretisation.flow.unknowns(20)
        y = np.random.default_rng(0).random((4, 20)) - 0.5
        draws = [discrete.on_mesh.inputs.draw(sign * y) for sign in (1, -1)]
        flows = [
            medium.velocity(f.at(d), {})[i]
            for i, (f, d) in enumerate(zip((across, turned), draws, strict=True))
        ]
        return abs(np.log(np.mean(flows, axis=(1, 2))).mean())

    errors = [mean_log(6, 1), mean_log(12, 1), mean_log(12, 2)]
    assert errors[1] < errors[0] / 3 and errors[2] < 1e-4


def test_a_well_takes_what_its_inflow_says():
    boundaries = [DarcyBoundary("inlet", head=0), DarcyBoundary("pier", inflow="-rate")]
    problem = Problem(
        mesh=ROOT / "demos/channel.msh",
        field=Field(modes=["x * y"]),
        darcy=Darcy(porosity=0.25, boundaries=boundaries),
        parameters=[Parameter("rate", "uniform", lower=1, upper=2)],
        functionals=[Functional("g", point=[1, 0])],
    )
    model = FiniteElementModel(problem)
    domain, b = model.on_mesh.domain, model.solve([0, 0.3], rate=1.5).b
    inlet, pier = (domain.facet_groups[name] for name in ("inlet", "pier"))
    supplied = 0.25 * b[domain.cells_at(inlet)[0], 0] @ domain.facet_areas(inlet)
    assert supplied == pytest.approx(1.5 * domain.facet_areas(pier).sum(), rel=1e-11)


def test_a_part_of_the_mesh_without_a_head_is_refused(tmp_path):
    nodes, cells = grid(2)
    (tmp_path / "two.msh").write_text(
        gmsh_text(np.vstack([nodes, nodes + 2]), np.vstack([cells, cells + 9]))
    )
    darcy = Darcy(boundaries=[DarcyBoundary("x == 0", head=1)])
    with pytest.raises(InputError, match=r"no head in the part of the mesh at \(2"):
        FiniteElementModel(Problem(mesh=tmp_path / "two.msh", darcy=darcy))


def test_the_reduced_engine_reduces_the_flow_too_and_resumes(tmp_path):
    boundaries = [
        DarcyBoundary("left", inflow="rate * (1 + y)"),
        DarcyBoundary("right", head="y / 4"),
    ]
    model = FiniteElementModel(
        Problem(
            cells=16,
            field=lognormal(terms=4, variance=0.2, correlation_length=0.6),
            darcy=Darcy(boundaries=boundaries),
            dispersivity=[0.1, 0.01],
            source=1,
            parameters=[Parameter("rate", "lognormal", mean=1, std=0.1)],
            boundaries=[Boundary("right", flux=0)],
        )
    )
    options = {"points": 64, "shifts": 8, "engine": "reduced", "output": tmp_path / "r.h5"}
    result, direct = estimate(model, **options), estimate(model, points=31, shifts=8)
    correction = result.estimates[-1].terms[1]
    assert (np.sqrt(correction.variance_of_mean) < 1e-3 * np.sqrt(result.variance)).all()
    assert (
        abs(result.mean - direct.mean) < 4 * np.hypot(direct.standard_error, result.standard_error)
    ).all()
    assert numbers_of(estimate(model, **options)) == numbers_of(result)


@pytest.mark.parametrize(("mesh", "cells", "degree"), [("square", 12, 2), ("cube", 5, 1)])
@pytest.mark.parametrize("stalls", [False, True])
def test_multigrid_gives_the_direct_flow_whatever_came_before(
    monkeypatch, mesh, cells, degree, stalls
):
    sides = [qmc.DarcyBoundary("left", head=1), qmc.DarcyBoundary("right", head=0)]
    problem = qmc.Problem(
        mesh=mesh,
        cells=cells,
        degree=degree,
        field=qmc.Field(modes=["4 * sin(7*x) * cos(5*y)", "3 * (y > 0.5)"], distribution="normal"),
        darcy=qmc.Darcy(boundaries=sides),
    )
    y = np.array([[0.3, -0.4], [-0.2, 0.45]])
    direct = qmc.FiniteElementModel(problem)(y)
    monkeypatch.setattr(darcy_solver, "LARGE", {2: 0, 3: 0})
    monkeypatch.setitem(multigrid._OPTIONS, "ksp_max_it", 1 if stalls else 200)
    model = qmc.FiniteElementModel(problem)
    iterated = model(y)
    assert iterated == pytest.approx(direct, rel=1e-7)
    assert (qmc.FiniteElementModel(problem)(y[::-1])[::-1] == iterated).all()
    assert model.discretisation.flow._solver._solver._has_stalled == stalls
