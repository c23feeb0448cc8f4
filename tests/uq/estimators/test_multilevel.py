from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import gauss_rule, gmsh_text, grid, small_model, without_randomness
from reference import CONTINUUM, EXPECTATION

from qmc_dolfinx import Field, FiniteElementModel, Functional, Problem, estimate
from qmc_dolfinx.fem.discretisation import sizing
from qmc_dolfinx.uq.estimators import engines
from qmc_dolfinx.uq.estimators.budget import remaining_bias
from qmc_dolfinx.uq.sampling.options import Sampling
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.training import training_cost


@cache
def paper(degree=1):
    return FiniteElementModel(Problem(degree=degree))


@pytest.mark.slow
def test_the_budget_finds_the_papers_mesh_error():
    result = estimate(paper(), points=13, error_budget=True)
    ratio = result.error_budget["mesh"] / (CONTINUUM - EXPECTATION)
    assert ((ratio > 0.5) & (ratio < 2)).all()
    assert (result.error_budget["truncation"] < 1e-8).all()
    assert "The mesh error dominates for G1, G2" in str(result)


def test_the_budget_finds_a_known_truncation_error():
    modes = ["0.1*x*y", "0.5*sin(3*x)*y", "0.3*x*x"]
    short, whole = (small_model(field=Field(modes=modes, terms=terms)) for terms in (1, 3))
    means = [w @ model(y) for model in (short, whole) for y, w in [gauss_rule(model.dimension, 8)]]
    budget = estimate(short, points=13, error_budget=True).error_budget
    np.testing.assert_allclose(budget["truncation"], np.abs(means[1] - means[0]), rtol=0.3)
    assert not estimate(whole, points=13, error_budget=True).error_budget["truncation"].any()


@pytest.mark.slow
def test_the_bias_estimate_survives_irregular_point_values():
    points = 0.1 + 0.8 * np.random.default_rng(0).random((300, 2))
    model = without_randomness(
        cells=7,
        epsilon=1,
        functionals=[Functional(str(i), point=point) for i, point in enumerate(points)],
    )
    values = np.array([model.refined().level(k)([0]) for k in range(4)])
    errors, steps = (
        np.abs(values[-1] - np.sin(np.pi * points).prod(axis=1)),
        np.diff(values, axis=0),
    )
    # The bias may take 0.7 of the tolerance, so below that ratio the tolerance could be missed.
    assert np.mean(np.abs(steps[-1]) / 3 < 0.7 * errors) > 0.1  # by the last difference alone
    ratio = remaining_bias(list(steps), order=2) / errors
    assert np.mean(ratio < 0.7) <= 0.01
    assert np.median(ratio) < 3


@pytest.mark.parametrize(
    ("degree", "tolerance", "engine"),
    [(1, 5e-2, "direct"), (2, 1e-3, "direct"), (3, 1e-4, "reduced")],
)
def test_the_total_error_meets_the_tolerance(degree, tolerance, engine):
    results = [
        estimate(paper(degree), total_tol=tolerance, engine=engine, seed=s) for s in range(3)
    ]
    assert all(result.converged for result in results)
    errors = np.array([result.mean - CONTINUUM for result in results])
    assert (np.sqrt((errors**2).mean(axis=0)) < tolerance).all()
    assert f"cells, degree {degree}" in results[0].estimates[-1].terms[-1].label


def test_a_users_mesh_is_refined_and_fields_come_along(tmp_path):
    (tmp_path / "m.msh").write_text(gmsh_text(*grid(6)))
    result = estimate(small_model(mesh=tmp_path / "m.msh", cells=None), total_tol=0.03, fields=True)
    assert np.abs(result.mean - CONTINUUM).max() < 0.03
    assert result.estimates[-1].terms[0].label == "72 cells, degree 1"
    sines = np.sin(np.pi * result.fields.vertices).prod(axis=1)
    np.testing.assert_allclose(result.fields.mean, 100 * sines, atol=0.2)


def test_a_finest_level_too_large_for_memory_suggests_a_higher_degree(monkeypatch):
    monkeypatch.setattr(sizing, "memory_per_rank", lambda: 3e8)
    result = estimate(paper(), total_tol=1e-7)
    assert not result.converged
    assert "does not fit in memory" in result.stop_reason
    assert "--degree 2" in result.stop_reason
    assert (np.abs(result.mean - CONTINUUM) < 2 * result.error_budget["mesh"]).all()


def test_auto_reduces_a_level_where_that_pays():
    result = estimate(paper(2), total_tol=2e-5, engine="auto")
    assert result.converged and np.abs(result.mean - CONTINUUM).max() < 4e-5
    assert result.estimates[-1].terms[0].label.endswith("reduced")


@pytest.mark.parametrize(("earlier_miss", "trains"), [(0.01, True), (0.2, False)])
def test_auto_is_slower_to_train_after_a_level_that_was_hard(monkeypatch, earlier_miss, trains):
    monkeypatch.setattr(engines.Engines, "_reduced", lambda *_: ["trained"])
    sampler = SimpleNamespace(sampling=Sampling(engine="auto"), may_use=lambda *_: True)
    chooser = engines.Engines(sampler)
    chooser._misses["below"] = earlier_miss
    summand = Summand("level", paper(), None, 16, 8, 1)
    cost = 3 * training_cost(paper())
    assert bool(chooser._reconsidered(summand, cost)) == trains
    assert chooser._reconsidered(summand, 10 * cost)
