from functools import cache

import numpy as np
import pytest
import qmcpy
from helpers import exponential_model, gauss_rule, small_model
from reference import EXPECTATION, EXPECTATION_SMALL_EPSILON
from scipy import stats
from scipy.stats.qmc import Halton, LatinHypercube, Sobol

from qmc_dolfinx import (
    Field,
    FiniteElementModel,
    FunctionModel,
    InputError,
    Problem,
    RunError,
    estimate,
)


@pytest.mark.slow
def test_the_default_run_agrees_with_the_reference():
    result = estimate(FiniteElementModel(Problem()))
    assert result.solves == 251 * 16
    assert (result.standard_error < 3e-6).all()
    assert (np.abs(result.mean - EXPECTATION) < 4 * result.standard_error).all()


def test_the_reduced_engine_reaches_a_millionth_with_few_solves():
    result = estimate(FiniteElementModel(Problem()), engine="reduced", tol=1e-6)
    assert result.converged
    assert result.solves <= 1000
    assert (result.estimates[-1].half_width <= 1e-6).all()
    assert (np.abs(result.mean - EXPECTATION) < 4 * result.standard_error).all()


@pytest.mark.slow
def test_the_reduced_engine_agrees_at_a_smaller_epsilon():
    result = estimate(FiniteElementModel(Problem(epsilon=0.025)), engine="reduced", points=4001)
    both = np.hypot(result.standard_error, 2.2e-6)  # with the reference's own
    assert (np.abs(result.mean - EXPECTATION_SMALL_EPSILON) < 4 * both).all()
    assert (result.standard_error < 3e-4).all()


def test_the_statistics_are_those_of_the_stored_points():
    model, *_ = exponential_model()
    final = estimate(model, rule="lattice", points=101, shifts=5, repeats=3).estimates[-1]
    (term,) = final.terms
    y = (np.outer(np.arange(101), term.vector) / 101 + term.random_shifts[:, :, None]) % 1 - 0.5
    values = model(y)[..., 0]
    means = values.mean(axis=2)
    np.testing.assert_allclose(term.shift_means[..., 0], means, rtol=1e-12)
    assert final.mean[0] == pytest.approx(means.mean(), rel=1e-12)
    assert final.standard_error[0] == pytest.approx(stats.sem(means, axis=1).mean())
    assert final.half_width[0] == pytest.approx(stats.t.ppf(0.975, 14) * stats.sem(means.ravel()))
    assert final.variance[0] == pytest.approx(values.var() + stats.sem(means.ravel()) ** 2)


def test_a_small_variance_survives_a_large_mean():
    result = estimate(FunctionModel(lambda y: 1e9 + y[:, 0], 1))
    assert result.variance[0] == pytest.approx(1 / 12, rel=1e-3)


@pytest.mark.parametrize(("rule", "rate"), [("mc", 0.5), ("lattice", 1.0), ("tent", 2.0)])
def test_rules_converge_at_their_rates(rule, rate):
    model, mean, variance = exponential_model(2, cost=1e-6)
    result = estimate(model, rule=rule, points=[61, 251, 1009, 4001, 16001], repeats=5)
    assert result.rates[0, 0] == pytest.approx(rate, abs=0.1)
    assert abs(result.mean[0] - mean) < 4 * result.standard_error[0]
    assert abs(result.variance[0] - variance) < 4 * result.estimates[-1].variance_error[0]
    pairs = [(e.points, error) for e in result.estimates for error in e.repeat_errors[:, 0]]
    fit = stats.linregress(*np.log(pairs).T)
    reach = stats.t.ppf(0.95, 23) * fit.stderr
    np.testing.assert_allclose(result.rates[0], -fit.slope + np.array([0, -reach, reach]))


@cache
def coarse_pde():
    model = small_model(cells=4, epsilon=0.05, field=Field(nu=2, terms=3))
    y, weights = gauss_rule(3, 12)
    return model, weights @ model(y)


def kink():
    return FunctionModel(lambda y: np.abs(y[:, 0] + y[:, 1]), 2, names=["f"], cost=1e-6), 1 / 3


def smooth():
    return exponential_model(cost=1e-6)[:2]


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (smooth, {"points": 61}),
        (smooth, {"points": 61, "rule": "lattice"}),
        pytest.param(smooth, {"tol": 1e-4}, marks=pytest.mark.slow),
        pytest.param(smooth, {"rtol": 1e-2, "rule": "mc"}, marks=pytest.mark.slow),
        (kink, {"points": 61}),
        pytest.param(kink, {"tol": 2e-4}, marks=pytest.mark.slow),
        pytest.param(coarse_pde, {"points": 13}, marks=pytest.mark.slow),
        pytest.param(coarse_pde, {"tol": 0.05}, marks=pytest.mark.slow),
    ],
)
def test_intervals_cover_the_truth_over_200_seeds(case, options):
    model, truth = case()
    low, high = np.array(
        [estimate(model, seed=seed, **options).interval.T for seed in range(200)]
    ).transpose(1, 0, 2)
    coverage = ((low <= truth) & (truth <= high)).mean(axis=0)
    assert (coverage >= 0.9).all()
    assert (coverage < 1).any()  # nor are they needlessly wide


@pytest.mark.slow
def test_a_basis_far_too_small_is_still_unbiased():
    model, truth = coarse_pde()
    results = [estimate(model, engine="reduced", basis=1, points=31, seed=s) for s in range(100)]
    corrections = np.array([result.estimates[-1].terms[1].mean for result in results])
    low, high = np.array([result.interval.T for result in results]).transpose(1, 0, 2)
    assert (((low <= truth) & (truth <= high)).mean(axis=0) >= 0.9).all()
    assert (np.abs(corrections).mean(axis=0) > (high - low).mean(axis=0)).all()  # it was needed


def test_where_reduction_does_not_pay_it_says_so():
    model = small_model()
    result = estimate(model, engine="reduced", points=5)
    assert "Using the direct engine" in result.remarks[0]
    assert np.array_equal(result.mean, estimate(model, points=5).mean)
    wild = small_model(cells=24, epsilon=1e-4, stabilization="supg", field=Field(nu=0.1))
    assert "the best reduced model misses" in estimate(wild, engine="reduced", points=13).remarks[0]


def test_a_field_that_does_not_vary_has_no_error():
    model = small_model(field=Field(modes=["0"]))
    for engine in ("direct", "reduced"):
        result = estimate(model, tol=1e-9, engine=engine)
        np.testing.assert_allclose(result.mean, model([0]), rtol=1e-13)


def test_a_tolerance_throws_no_solve_away():
    seen = []
    model = FunctionModel(lambda y: (seen.append(y), np.exp(y.sum(axis=1)))[1], 3, names=["f"])
    result = estimate(model, tol=1e-5)
    assert len(result.estimates) > 3
    assert len(np.unique(np.vstack(seen), axis=0)) == sum(map(len, seen)) == result.solves
    assert result.estimates[-1].half_width[0] <= 1e-5 < result.estimates[-2].half_width[0]


@pytest.mark.parametrize("cap", [40, 1000])
def test_a_cap_gives_the_best_estimate_unconverged(cap):
    model, mean, _ = exponential_model()
    result = estimate(model, tol=1e-12, max_solves=cap)
    assert not result.converged
    assert cap / 2 < result.solves <= cap
    assert abs(result.mean[0] - mean) < 4 * result.standard_error[0]


def test_fields_agree_with_gauss_quadrature():
    model = coarse_pde()[0]
    y, weights = gauss_rule(3, 6)
    u = np.array([model.solve(row).u for row in y])
    mean = weights @ u
    for engine in ("direct", "reduced"):
        fields = estimate(
            model, fields=True, engine=engine, basis=9 if engine == "reduced" else None
        ).fields
        np.testing.assert_allclose(fields.mean, mean, rtol=1e-4)
        np.testing.assert_allclose(
            fields.standard_deviation, np.sqrt(weights @ (u - mean) ** 2), rtol=1e-2
        )


@pytest.mark.parametrize("generator", [qmcpy.DigitalNetB2, qmcpy.Lattice])
def test_qmcpys_generators_can_be_the_rule(generator):
    model, truth = coarse_pde()
    result = estimate(model, rule=lambda s, seed: generator(s, seed=seed), tol=0.05)
    assert result.converged
    assert (np.abs(result.mean - truth) < 4 * result.standard_error).all()


def test_our_model_can_be_qmcpys_integrand():
    model, truth = coarse_pde()
    uniform = qmcpy.Uniform(qmcpy.DigitalNetB2(model.dimension, seed=1), -0.5, 0.5)
    mean, _ = qmcpy.CubQMCNetG(
        qmcpy.CustomFun(uniform, lambda y: model(y)[..., 0]), 1e-2
    ).integrate()
    assert mean == pytest.approx(truth[0], abs=1e-2)


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (
            lambda y: np.where(y[:, 0] > 0.4, np.nan, 1),
            {},
            RunError,
            r"sample \d+ of shift 1 .*y = 0.4",
        ),
        (lambda y: y.sum(), {}, InputError, "a row for each row"),
        (np.sin, {"point": 5}, InputError, "did you mean 'points'"),
        (np.sin, {"shifts": 1}, InputError, "shifts must be from 2"),
        (np.sin, {"engine": "reduced"}, InputError, "cannot be used with a function"),
        (np.sin, {"rule": lambda s, seed: lambda a, b: np.ones((1, 1))}, InputError, "shape"),
    ],
)
def test_misuse_is_explained(function, options, error, message):
    with pytest.raises(error, match=message):
        estimate(FunctionModel(function, 2), **options)


@pytest.mark.parametrize(
    "rule", [Sobol, Halton, Sobol(1, seed=3), lambda s, seed: Sobol(s, seed=seed), LatinHypercube]
)
def test_scipys_engines_are_rules(rule):
    model, mean, variance = exponential_model()
    result = estimate(model, rule=rule, points=256)
    assert abs(result.mean[0] - mean) < 4 * result.standard_error[0] < (variance / 4096) ** 0.5


@pytest.mark.parametrize(
    "rule",
    [
        Sobol(6, scramble=False),
        lambda s, seed: Sobol(s, seed=0),
        lambda s, _: Halton(s, scramble=False),
    ],
)
def test_a_rule_that_repeats_its_points_is_refused(rule):
    with pytest.raises(InputError, match="every shift the same points"):
        estimate(exponential_model()[0], rule=rule, tol=1e-9)


@pytest.mark.parametrize(("cells", "points", "terms"), [(4, 31, 1), (40, 1021, 2)])
def test_auto_reduces_only_where_that_pays(cells, points, terms):
    result = estimate(small_model(cells=cells), engine="auto", points=points)
    assert len(result.estimates[-1].terms) == terms and result.solves < 500
    assert estimate(exponential_model()[0], engine="auto").solves == 251 * 16


def test_auto_changes_over_when_a_tolerance_turns_out_dear():
    model = small_model(cells=12)
    result, direct = estimate(model, engine="auto", tol=1e-7), estimate(model, points=61)
    assert [len(result.estimates[i].terms) for i in (0, -1)] == [1, 2]
    assert result.converged and (abs(result.mean - direct.mean) < 4 * direct.standard_error).all()


def test_a_long_direct_run_points_to_auto():
    result = estimate(small_model(), points=100_003, time_limit=0)
    assert any("--engine auto" in remark for remark in result.remarks)
