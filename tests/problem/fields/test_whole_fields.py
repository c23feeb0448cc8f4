"""Fields with all their terms, against their covariances' formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, Darcy, DarcyBoundary, Field, Functional, Observation
from qmc_dolfinx.problem.fields import covariance, mode_cache

HEADS = [DarcyBoundary("left", head=1), DarcyBoundary("right", head=0)]
FORMULAS = {
    "exponential": lambda r: np.exp(-r),
    "spherical": lambda r: (1 - 1.5 * r + 0.5 * r**3) * (r < 1),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
}


def at_points(field, points, **keys):
    functionals = [Functional(f"a{i}", of="field", point=p) for i, p in enumerate(points)]
    keys = {"cells": 2, "mesh": "square" if len(points[0]) == 2 else "cube", **keys}
    return qmc.FiniteElementModel(qmc.Problem(field=field, functionals=functionals, **keys))


@pytest.mark.parametrize(
    ("kind", "keys", "dimension"),
    [
        ("exponential", {"correlation_length": 0.3, "nugget": 0.5}, 2),
        ("spherical", {"correlation_length": [1.2, 0.4], "angle": 30}, 2),
        ("gaussian", {"correlation_length": 0.6}, 2),
        ("exponential", {"correlation_length": [0.6, 0.3, 0.3], "angle": [30, 0, 0]}, 3),
        ("exponential", {"correlation_length": [0.8, 0.2], "angle": 30, "terms": 100}, 2),
    ],
)
def test_the_covariance_is_that_of_the_formula_between_any_points(kind, keys, dimension):
    points = np.array(
        [[0.21, 0.3, 0.5], [0.47, 0.45, 0.5], [0.33, 0.13, 0.6], [1, 1, 1], [0, 0, 0]]
    )
    points = points[:, :dimension]
    keys = {"terms": "all", "distribution": "normal", **keys}
    model = at_points(
        Field(kind=kind, variance=2, **keys), points, cells=2 if keys["terms"] == "all" else 50
    )
    values = model(stats.qmc.Sobol(model.dimension, seed=1).random(2048) - 0.5)
    angle = np.radians(np.ravel(keys.get("angle", 0))[0])
    axes = np.eye(dimension)
    axes[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    distances = np.linalg.norm(
        (points[:, None] - points) @ axes / keys["correlation_length"], axis=2
    )
    exact = 2 * FORMULAS[kind](distances) + keys.get("nugget", 0) * np.eye(len(points))
    assert values.T @ values / len(values) == pytest.approx(exact, abs=0.3)


def test_the_variogram_and_the_variance_of_a_rough_field_on_a_mesh():
    field = Field(kind="exponential", correlation_length=0.1, terms="all")
    model = qmc.FiniteElementModel(qmc.Problem(cells=64, field=field))
    samples = model.mesh.field_at(np.random.default_rng(0).random((200, model.dimension)) - 0.5)
    x, y = model.mesh.picture()[0].T
    on_grid = samples[:, np.lexsort((y, x))].reshape(-1, 65, 65)
    assert (on_grid**2).mean() == pytest.approx(1, abs=0.03)
    for lag in (1, 4, 16):
        variogram = ((on_grid[:, lag:] - on_grid[:, :-lag]) ** 2).mean() / 2
        assert variogram == pytest.approx(1 - np.exp(-lag / 6.4), rel=0.03)


def test_cores_of_a_rough_field_are_honoured_exactly():
    points = np.array([[0.31, 0.4], [0.36, 0.43], [0.33, 0.47]])
    field = Field(kind="exponential", correlation_length=0.2, terms="all")
    cores = [
        Observation(of="field", point=p, value=v, std=0.05)
        for p, v in zip(points[:2], (1.5, 0.4), strict=True)
    ]
    result = qmc.estimate(at_points(field, points[2:], observations=cores), points=64)
    exact = np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.2)
    gain = np.linalg.solve(exact[:2, :2] + 0.05**2 * np.eye(2), exact[:2, 2])
    assert result.posterior.effective_share > 1 - 1e-6
    assert result.mean[0] == pytest.approx(gain @ [1.5, 0.4], abs=0.02)
    assert result.variance[0] == pytest.approx(1 - gain @ exact[:2, 2], rel=0.15)


def discharge(field, **keys):
    """The water that crosses the square, as minus a flux of u."""
    return qmc.Problem(
        source=0,
        epsilon=2e-3,
        field=field,
        darcy=Darcy(boundaries=HEADS),
        boundaries=[Boundary("all", flux=0), Boundary("left", value=0), Boundary("right", value=1)],
        functionals=[Functional("out", kind="flux", boundary="right")],
        **keys,
    )


def test_thin_strata_keep_their_mean_discharge():
    """It is exp(σ²/2), of which 200 modes would miss much."""
    field = Field(kind="exponential", correlation_length=[1e6, 0.05], variance=0.5, terms="all")
    result = qmc.estimate(
        qmc.FiniteElementModel(discharge(field, cells=[12, 60], stabilization="supg")), points=64
    )
    assert -result.mean[0] == pytest.approx(np.exp(0.25), abs=0.04)


def test_it_composes_with_time_walls_and_measured_heads():
    field = Field(kind="spherical", correlation_length=0.5, variance=0.3, terms="all")
    well = Functional("head", of="head", point=[0.4, 0.5])
    measured = Observation(of="head", point=[0.4, 0.5], value=0.7, std=0.02)
    problem = replace(discharge(field, cells=6), epsilon=0.1, time=qmc.Time(1))
    model = qmc.FiniteElementModel(replace(problem, functionals=[well], observations=[measured]))
    result = qmc.estimate(model, points=16)
    assert result.converged and 0.67 < result.mean[0] < 0.7 and result.variance[0] < 0.022**2
    walled = qmc.FiniteElementModel(qmc.Problem(cells=6, field=replace(field, walls="top")))
    sample = walled.solve(np.full(walled.dimension, 0.2))
    assert sample.phi[sample.vertices[:, 1] == 1] == pytest.approx(1) and sample.phi.std() > 0.1


def test_a_truncation_that_drops_much_variance_names_the_remedy():
    field = Field(kind="exponential", correlation_length=0.1, terms=20)
    assert 'terms = "all"' in qmc.FiniteElementModel(qmc.Problem(cells=4, field=field)).remarks()[0]


def test_a_slow_expansion_is_made_once(monkeypatch, tmp_path):
    monkeypatch.setattr(mode_cache, "_SLOW", 0.0)
    monkeypatch.setattr(mode_cache, "cache_folder", lambda: tmp_path)
    field, y = Field(kind="gaussian", terms=5), np.full(5, 0.3)
    first = at_points(field, [[0.5, 0.5]])(y)
    assert at_points(replace(field, variance=4), [[0.5, 0.5]])(y) == pytest.approx(2 * first)
    with monkeypatch.context() as patch:
        patch.setattr(covariance, "expand_covariance", lambda *_: 1 / 0)
        assert at_points(field, [[0.5, 0.5]])(y) == first
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:1000])
    assert at_points(field, [[0.5, 0.5]])(y) == first


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"terms": "all"}, "is for a covariance"),
        ({"kind": "exponential", "nugget": 0.1}, 'add terms = "all"'),
        ({"kind": "exponential", "nugget": -1, "terms": "all"}, "must not be negative"),
        ({"kind": "exponential", "terms": "all", "distribution": "uniform"}, "one normal field"),
        ({"kind": "spherical", "angle": [1, 2, 3]}, "give one angle"),
        ({"angle": 3}, "has no angle"),
    ],
)
def test_a_bad_field_is_refused(keys, message):
    with pytest.raises(qmc.InputError, match=message):
        qmc.FiniteElementModel(qmc.Problem(cells=2, field=Field(**keys)))


@pytest.mark.slow
@pytest.mark.parametrize("thickness", [0.002, 0.03])
def test_strata_that_the_first_meshes_average_out_are_solved(thickness):
    field = Field(kind="exponential", correlation_length=[1e6, thickness], terms="all")
    result = qmc.estimate(qmc.FiniteElementModel(discharge(field)), total_tol=0.1, time_limit=600)
    assert result.converged, result.stop_reason
    assert -result.mean[0] == pytest.approx(np.exp(0.5), abs=0.15)
