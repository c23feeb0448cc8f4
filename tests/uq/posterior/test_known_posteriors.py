"""Posteriors of functions, against formulas and quadrature."""

import numpy as np
import observed_problems as problems
import pytest
from scipy import stats
from scipy.special import ndtri

import qmc_dolfinx as qmc
from qmc_dolfinx.uq.posterior import tuning
from qmc_dolfinx.uq.sampling.weights import is_heavy_tailed, pareto_shape

CENSORED = [problems.cut_off, problems.mostly_non_detects, problems.between_limits]
USUAL = [problems.linear_gaussian, problems.curved, problems.bounded, *CENSORED]
BEYOND_THE_MAP = [problems.many_modes, problems.switching]
HARD = [
    problems.two_modes,
    problems.ring,
    problems.many_modes,
    problems.saturating,
    problems.switching,
]


def holds(result, known, widening=1.0):
    """Whether the intervals of the mean and of the probability hold the exact values."""
    chance = result.probabilities[0]
    return (
        abs(result.mean[0] - known.mean) <= widening * result.estimates[-1].half_width[0],
        abs(chance.probability - known.probability) <= widening * chance.half_width,
    )


@pytest.mark.parametrize("problem", [*USUAL, problems.two_modes, problems.saturating])
def test_the_mean_deviation_probability_and_evidence(problem):
    known = problem()
    result = qmc.estimate(known.model, tol=0.02 * known.std)
    assert result.converged and all(holds(result, known, 1.6))
    assert np.sqrt(result.variance[0]) == pytest.approx(known.std, rel=0.06)
    assert result.posterior.log_evidence == pytest.approx(known.log_evidence, abs=0.03)
    assert not any("Warning" in remark for remark in result.remarks)


@pytest.mark.parametrize("problem", HARD)
@pytest.mark.parametrize("seeds", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_a_hard_posterior_is_solved_or_named_as_too_hard_and_never_wrong(problem, seeds):
    known = problem()
    results = [qmc.estimate(known.model, points=128, seed=seed) for seed in range(seeds)]
    claims = [result for result in results if result.converged]
    if problem in BEYOND_THE_MAP:  # the first seed shows that the run knows as much
        assert "Check the observations" in results[0].stop_reason
    else:
        assert len(claims) >= 0.75 * seeds
    assert all(all(holds(result, known, 2)) for result in claims)


@pytest.mark.slow
@pytest.mark.parametrize("problem", USUAL)
def test_intervals_cover_over_100_seeds(problem):
    known = problem()
    results = [qmc.estimate(known.model, points=64, seed=seed) for seed in range(100)]
    coverage = np.mean([holds(result, known) for result in results], axis=0)
    print(problem.__name__, coverage, sum(result.converged for result in results))
    assert (coverage >= 0.9).all() and sum(result.converged for result in results) >= 97


@pytest.mark.slow
def test_the_rank_of_a_truth_from_the_prior_is_uniform():
    def function(y):
        z = ndtri(y + 0.5)
        first = np.exp(0.5 * z[:, 0]) * (1 + y[:, 1])
        return np.column_stack([z[:, 0] + y[:, 2], first, first * y[:, 2] + 0.2 * z[:, 3] ** 2])

    source, ranks = np.random.default_rng(0), []
    for _ in range(150):
        truth, *exact = function(source.random((1, 4)) - 0.5)[0]
        model = problems.model_of(function, 4, exact + 0.05 * source.normal(size=2), 0.05, truth)
        ranks.append(qmc.estimate(model, points=64).probabilities[0].probability)
    print("p-value", stats.kstest(ranks, "uniform").pvalue)
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_linear_measurements_of_normal_inputs_have_even_weights_and_exact_quantiles():
    known = problems.linear_gaussian()
    result = qmc.estimate(known.model, points=64)
    assert result.posterior.effective_share == pytest.approx(1, abs=1e-9)
    assert result.posterior.log_evidence == pytest.approx(known.log_evidence, abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "poor_share"), [(problems.curved, 0.6), (problems.cut_off, 0.9)]
)
def test_tempering_mends_a_map_that_fails(monkeypatch, problem, poor_share):
    monkeypatch.setattr(tuning, "FITS", tuning.FITS[:1])
    monkeypatch.setattr(tuning, "POOR_SHARE", poor_share)
    monkeypatch.setattr(tuning, "TEMPERATURES", [16])
    known = problem()
    results = [qmc.estimate(known.model, points=128, seed=seed) for seed in range(3)]
    assert all(any("tempered" in remark for remark in result.remarks) for result in results)
    claims = [result for result in results if result.converged]
    assert len(claims) >= 2
    for result in claims:
        assert all(holds(result, known, 1.6))
        assert result.posterior.log_evidence == pytest.approx(known.log_evidence, abs=0.1)


def test_a_posterior_beyond_the_map_claims_nothing(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_COMPONENTS", 1)
    result = qmc.estimate(problems.two_modes().model, tol=1e-3)
    assert not result.converged and "more modes" in result.stop_reason


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ([0.0, 0.02, 1.0], "misses 'm2'"),
        ([0.0, 0.02, ("above", 1.0)], "misses 'm2'"),
        ([9.0, 9.0, 9.0], "far from what the prior"),
    ],
)
def test_measurements_that_contradict_each_other_or_the_prior_are_named(values, named):
    model = problems.model_of(lambda y: ndtri(y + 0.5).repeat(4, axis=1), 1, values, 0.1)
    result = qmc.estimate(model, points=16)
    (warning,) = [remark for remark in result.remarks if "does not explain" in remark]
    assert named in warning


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_the_shape_of_a_tail_is_recovered(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_shape(weights) == pytest.approx(shape, abs=0.12)


@pytest.mark.parametrize(("count", "is_heavy"), [(200, True), (20_000, False)])
def test_few_samples_bear_only_a_lighter_tail(count, is_heavy):
    weights = stats.genpareto(0.65).ppf((np.arange(count) + 0.5) / count)
    assert 1 - 1 / np.log10(200) < pareto_shape(weights) < 0.7
    assert is_heavy_tailed(weights) == is_heavy
