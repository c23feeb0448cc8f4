"""A tensor diffusivity and the vertical dispersivity, against exact solutions."""

import numpy as np
import pytest
import ufl
from scipy.stats import multivariate_normal

import qmc_dolfinx as qmc
from qmc_dolfinx.physics.keys import coefficients_of
from qmc_dolfinx.physics.stages import Diffusion, tensor_entries
from qmc_dolfinx.problem.translation import transport_of
from qmc_dolfinx.space.coefficients.misfit import Scale

NO_FIELD = qmc.Field(kind="none")
TENSOR = [[2, 1], [1, 3]]


def burnett_frind(along, across, vertical, b):
    x, y, z = b
    rows = [
        [
            along * x * x + across * y * y + vertical * z * z,
            (along - across) * x * y,
            (along - vertical) * x * z,
        ],
        [0, along * y * y + across * x * x + vertical * z * z, (along - vertical) * y * z],
        [0, 0, along * z * z + vertical * (x * x + y * y)],
    ]
    return (np.array(rows) + np.triu(rows, 1).T) / np.linalg.norm(b)


def laws_of(dimension, **keys):
    stage = transport_of(qmc.Problem(**keys), dimension)
    return [term.coefficient for term in stage.terms_with(Diffusion)]


def estimate(problem, **options):
    return qmc.estimate(qmc.FiniteElementModel(problem), **options)


def value_of(problem):
    return np.ravel(qmc.FiniteElementModel(problem)([0.0]))


@pytest.mark.parametrize("seed", range(20))
def test_each_law_agrees_with_its_own_tensor(seed):
    rng = np.random.default_rng(seed)
    b = rng.normal(size=3)
    lengths = rng.uniform(0, 1, 3)
    root = rng.normal(size=(3, 3))
    given = root @ np.diag(lengths) @ root.T  # symmetric only to rounding
    stated, dispersion = laws_of(3, diffusivity=given, dispersivity=lengths)
    pairs = tensor_entries(3)
    cases = [
        (stated, [given[pair] for pair in pairs], given),
        (dispersion, lengths, burnett_frind(*lengths, b)),
    ]
    across = np.linalg.svd(b[None])[2][1:]
    for law, values, tensor in cases:
        assert law.entries(values, b) == pytest.approx([tensor[pair] for pair in pairs])
        assert law.along_flow(values, b) == pytest.approx(b @ tensor @ b / (b @ b))
        assert 0 < law.least(values, b) <= np.linalg.eigvalsh(across @ tensor @ across.T)[0] + 1e-12


@pytest.mark.parametrize("stabilization", ["none", "supg"])
def test_a_quadratic_solution_under_a_varying_tensor_is_exact(stabilization):
    # u = xy + x² has K∇u = ((2 + x)(y + 2x) − xy/2, −y(y + 2x)/2 + 3x).
    divergence = "(y + 2*x + 2*(2 + x) - y/2) + (-y - x)"
    problem = qmc.Problem(
        cells=4,
        degree=2,
        stabilization=stabilization,
        diffusivity=[["2 + x", "-y/2"], ["-y / 2", 3]],
        velocity=[40, 20],
        source=f"40*(y + 2*x) + 20*x - ({divergence})",
        field=NO_FIELD,
        boundaries=[qmc.Boundary("all", value="x*y + x^2")],
        functionals=[
            qmc.Functional("u", point=[0.3, 0.6]),
            qmc.Functional("out", kind="flux", boundary="right"),
        ],
    )
    assert value_of(problem) == pytest.approx([0.27, -7.25], rel=1e-9)


def puff(spread, flow, covariance, time, points):
    """u at points, from a Gaussian of height 1 at the origin."""
    start = multivariate_normal(cov=covariance).pdf(np.zeros(len(flow)))
    later = multivariate_normal(time * np.array(flow), covariance + 2 * time * np.array(spread))
    return later.pdf(points) / start


def tensor_puff(diffusivity, **keys):
    return qmc.Problem(
        bounds=[[-14, 18], [-16, 16]],
        source=0,
        velocity=[2, 0],
        diffusivity=diffusivity,
        time=qmc.Time(1.5, initial="exp(-(x^2 + y^2) / 8)"),
        field=NO_FIELD,
        boundaries=[qmc.Boundary("all", value=0)],
        functionals=[qmc.Functional("up", point=[5, 3]), qmc.Functional("down", point=[5, -3])],
        **keys,
    )


def test_a_tensor_in_time_meets_a_total_tolerance():
    result = estimate(tensor_puff(TENSOR, cells=8), total_tol=1e-3)
    exact = puff(TENSOR, [2, 0], 4 * np.eye(2), 1.5, [[5, 3], [5, -3]])
    assert exact[0] > 1.3 * exact[1]  # so the entry off the diagonal matters
    assert result.converged
    assert np.abs(result.mean - exact).max() < 1e-3


def test_observations_in_time_tell_an_uncertain_entry_of_a_tensor():
    problem = tensor_puff(
        [[2, "skew"], ["skew", 3]],
        cells=16,
        degree=3,
        parameters=[qmc.Parameter("skew", "uniform", lower=-1.5, upper=1.5)],
        observations=[qmc.Observation(point=[5, 3], time=1.5, value=0.2, std=0.01)],
    )
    nodes, weights = np.polynomial.legendre.leggauss(60)
    tensors = [[[2, skew], [skew, 3]] for skew in 1.5 * nodes]
    u = np.array([puff(k, [2, 0], 4 * np.eye(2), 1.5, [[5, 3], [5, -3]]) for k in tensors])
    weights = weights * np.exp(-0.5 * ((u[:, 0] - 0.2) / 0.01) ** 2)
    result = estimate(problem, points=16, shifts=2, mesh_check=False)
    assert result.mean == pytest.approx(weights @ u / weights.sum(), abs=1.5e-3)


def vertical_puff(dispersivity, **keys):
    return qmc.Problem(
        bounds=[[-60, 180], [-60, 60], [-12, 12]],
        cells=[20, 10, 8],
        source=0,
        velocity=[1, 0, 0],
        diffusivity=1e-9,
        dispersivity=dispersivity,
        time=qmc.Time(60, initial="exp(-(x^2 / 12^2 + y^2 / 8^2 + z^2 / 2^2) / 2)"),
        field=NO_FIELD,
        boundaries=[qmc.Boundary("all", flux=0)],
        functionals=[
            qmc.Functional("centre", point=[60, 0, 0]),
            qmc.Functional("above", point=[60, 0, 3]),
        ],
        **keys,
    )


@pytest.mark.slow
def test_a_puff_with_a_vertical_dispersivity_meets_a_total_tolerance():
    result = estimate(vertical_puff([3, 0.6, 0.06]), total_tol=5e-3)
    spread = np.diag([3, 0.6, 0.06])
    exact = puff(spread, [1, 0, 0], np.diag([144, 64, 4]), 60, [[60, 0, 0], [60, 0, 3]])
    assert result.converged
    assert np.abs(result.mean - exact).max() < 5e-3


def test_three_dispersivities_equal_their_tensor_in_an_oblique_flow():
    b = [1.0, -0.5, 0.7]
    lengths = [0.2, 0.05, 0.004]
    keys = {"mesh": "cube", "cells": 3, "degree": 2, "stabilization": "supg", "field": NO_FIELD}
    keys |= {"velocity": b, "time": qmc.Time(0.5), "source": "x * z"}
    tensor = burnett_frind(*lengths, b) + 1e-3 * np.eye(3)
    dispersed = value_of(qmc.Problem(diffusivity=1e-3, dispersivity=lengths, **keys))
    assert dispersed == pytest.approx(value_of(qmc.Problem(diffusivity=tensor, **keys)), rel=1e-6)
    two = value_of(qmc.Problem(diffusivity=1e-3, dispersivity=lengths[:2], **keys))
    assert dispersed != pytest.approx(two, rel=1e-2)


@pytest.mark.slow
def test_observations_tell_an_uncertain_vertical_dispersivity():
    # The flow is along x, so u = z² + 2 α_V x, which elements of degree 2 hold exactly.
    problem = qmc.Problem(
        mesh="cube",
        cells=2,
        degree=2,
        source=0,
        velocity=[1, 0, 0],
        diffusivity=1e-12,
        dispersivity=[1, 0.5, "vertical"],
        field=NO_FIELD,
        parameters=[qmc.Parameter("vertical", "uniform", lower=0.01, upper=0.39)],
        boundaries=[qmc.Boundary("all", value="z^2 + 2 * vertical * x")],
        observations=[qmc.Observation(point=[0.5, 0.5, 0.5], value=0.4, std=0.02)],
        functionals=[qmc.Functional("u", point=[0.75, 0.5, 0.3])],
    )
    result = estimate(problem, total_tol=1e-3)
    assert result.mean == pytest.approx(0.09 + 1.5 * 0.15, abs=1e-3)


def test_a_ufl_tensor_and_a_multiple_of_the_identity_give_what_numbers_give():
    keys = {"cells": 6, "velocity": [30, 10], "stabilization": "supg", "field": NO_FIELD}
    assert value_of(qmc.Problem(diffusivity=ufl.as_matrix(TENSOR), **keys)) == pytest.approx(
        value_of(qmc.Problem(diffusivity=TENSOR, **keys)), rel=1e-10
    )
    assert value_of(qmc.Problem(diffusivity=0.3 * np.eye(2), **keys)) == pytest.approx(
        value_of(qmc.Problem(diffusivity=0.3, **keys)), rel=1e-10
    )


def test_entries_off_the_diagonal_may_change_their_sign():
    problem = qmc.Problem(diffusivity=[["1 + x", "x - y"], ["x - y", 2]])
    scales = [key.scale for key, _ in coefficients_of(problem) if key.name == "diffusivity"]
    assert scales == [Scale.POSITIVE, Scale.SIGNED, Scale.SIGNED, Scale.POSITIVE]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusivity": [2, 3]}, r"as \[\[2, 0\], \[0, 3\]\]"),
        ({"diffusivity": [[2, 1], [1]]}, "2 or 3 rows"),
        ({"diffusivity": [[2, 1], [0, 3]]}, "must be symmetric"),
        ({"diffusivity": [[2, "x"], ["y", 3]]}, "symmetric"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "least eigenvalue is -1.*Kxy²"),
        ({"diffusivity": [[1, "3 * x"], ["3 * x", 1]]}, "least eigenvalue is -2"),
        ({"diffusivity": "[[2, 1], [1, 3]]"}, "no quotes"),
        ({"diffusivity": lambda x: np.ones((2, 2, x.shape[1]))}, "as a list of functions"),
        ({"diffusivity": np.eye(3)}, "the mesh is 2D"),
        ({"dispersivity": [1, 1, 1, 1]}, "a third may follow"),
        ({"mesh": "cube", "cells": 2, "dispersivity": [1, 1, -1]}, "must not be negative"),
    ],
)
def test_a_bad_tensor_is_refused(keys, message):
    with pytest.raises(qmc.InputError, match=message):
        value_of(qmc.Problem(field=NO_FIELD, **keys))


def test_a_third_dispersivity_in_2d_warns_and_changes_nothing():
    keys = {"cells": 4, "velocity": [1, 0.5], "diffusivity": 0.1, "field": NO_FIELD}
    three = estimate(qmc.Problem(dispersivity=[0.2, 0.1, 0.01], **keys), mesh_check=False)
    two = estimate(qmc.Problem(dispersivity=[0.2, 0.1], **keys), mesh_check=False)
    assert np.array_equal(three.mean, two.mean)
    assert ["third dispersivity" in str(each.remarks) for each in (three, two)] == [True, False]


def test_observations_go_with_a_coefficient_that_is_a_function():
    def posterior_mean(source):
        problem = qmc.Problem(
            cells=4,
            source=source,
            diffusivity=[["k", 0.2], [0.2, 1]],
            field=NO_FIELD,
            parameters=[qmc.Parameter("k", "uniform", lower=1, upper=3)],
            observations=[qmc.Observation(point=[0.5, 0.5], value=0.025, std=0.002)],
        )
        return estimate(problem, points=16, shifts=4, mesh_check=True).mean

    assert posterior_mean(lambda x: x[0]) == pytest.approx(posterior_mean("x"), rel=1e-6)


def test_symmetry_is_judged_by_values_and_not_by_text():
    def with_skews(upper, lower):
        parameters = [qmc.Parameter("k", "uniform", lower=0, upper=1)]
        keys = {"cells": 4, "field": NO_FIELD, "parameters": parameters}
        return value_of(qmc.Problem(diffusivity=[[2, upper], [lower, 3]], **keys))

    assert np.array_equal(with_skews("k*x/2", "0.5*x*k"), with_skews("k*x/2", "k*x/2"))
    with pytest.raises(qmc.InputError, match=r"must be symmetric.* for k = "):
        with_skews("k", "k^2")


def test_a_thin_strip_that_the_mesh_hides_must_be_definite_too():
    skew = "2 * (abs(x - 0.4) < 0.005)"
    problem = qmc.Problem(cells=4, source=1, field=NO_FIELD, diffusivity=[[1, skew], [skew, 1]])
    with pytest.raises(qmc.InputError, match="least eigenvalue is -1"):
        estimate(problem, total_rtol=0.02)
    assert "least eigenvalue is -1" in str(estimate(problem, mesh_check=True).remarks)


def test_fluxes_at_corners_are_exact_under_an_uncertain_tensor():
    problem = qmc.Problem(
        cells=4,
        source=0,
        diffusivity=[["10 * k", 0.5], [0.5, "0.1 * k + 1"]],
        field=NO_FIELD,
        parameters=[qmc.Parameter("k", "uniform", lower=1, upper=3)],
        boundaries=[qmc.Boundary("all", value="x + y")],
        functionals=[qmc.Functional(side, kind="flux", boundary=side) for side in ("left", "top")],
    )
    values = qmc.FiniteElementModel(problem)([[-0.5], [0.25]])
    assert values == pytest.approx(np.array([[10.5, -1.6], [25.5, -1.75]]), rel=1e-10)
