"""Functions with measurements whose posteriors are known by formula or by quadrature."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtri

from qmc_dolfinx import FunctionModel, Observation


@dataclass
class Known:
    """The model, and the posterior mean, deviation and P(G > threshold) of its first value."""

    model: FunctionModel
    mean: float
    std: float
    probability: float
    log_evidence: float


def model_of(function, dimension, values, std, threshold=None, log=False):
    """`function` gives the quantity of interest, and then what is measured.

    A value may be a limit, as ("below", 0.5).
    """
    names = ["G", *(f"m{i}" for i in range(len(values)))]
    observations = [
        Observation(name, std=std, log=log, **dict([outcome]))
        for name, outcome in zip(names[1:], map(_outcome, values), strict=True)
    ]
    exceed = {} if threshold is None else {"G": [threshold]}
    return FunctionModel(
        function, dimension, names=names, cost=1e-5, exceed=exceed, observations=observations
    )


def _outcome(value):
    return value if isinstance(value, tuple) else ("value", value)


def by_quadrature(function, dimension, values, std, threshold, side=1500, log=False):
    y = (np.indices([side] * dimension).reshape(dimension, -1).T + 0.5) / side - 0.5
    found = function(y)
    weights = np.ones(len(y))
    for exact, (key, value) in zip(found.T[1:], map(_outcome, values), strict=True):
        law = stats.lognorm(std, scale=exact) if log else stats.norm(exact, std)
        weights *= {"value": law.pdf, "below": law.cdf, "above": law.sf}[key](value)
    mean = np.average(found[:, 0], weights=weights)
    deviation = np.sqrt(np.average((found[:, 0] - mean) ** 2, weights=weights))
    probability = np.average(found[:, 0] > threshold, weights=weights)
    model = model_of(function, dimension, values, std, threshold, log)
    return Known(model, mean, deviation, probability, np.log(weights.mean()))


def linear_gaussian():
    """G is lognormal, so that the lattice's symmetry does not make its mean exact."""
    source = np.random.default_rng(0)
    rows = source.normal(size=(4, 12)) / np.arange(1, 13)
    values = rows[1:] @ source.normal(size=12)

    def function(y):
        linear = ndtri(y + 0.5) @ rows.T
        return np.column_stack([np.exp(linear[:, 0]), linear[:, 1:]])

    covariance = rows[1:] @ rows[1:].T + 0.05**2 * np.eye(3)
    gain = np.linalg.solve(covariance, rows[1:] @ rows[0])
    spread = np.sqrt(rows[0] @ rows[0] - gain @ rows[1:] @ rows[0])
    law = stats.lognorm(spread, scale=np.exp(gain @ values))
    evidence = stats.multivariate_normal(cov=covariance).logpdf(values)
    return Known(
        model_of(function, 12, values, 0.05, law.ppf(0.8)), law.mean(), law.std(), 0.2, evidence
    )


def curved():
    """A tracer's decay along a channel fixes one combination of the speed and the mixing."""

    def function(y):
        speed = np.exp(0.4 * ndtri(y[:, 0] + 0.5))
        mixing = 0.03 * 10 ** (y[:, 1] + 0.5)
        rate = (speed - np.sqrt(speed**2 + 4 * mixing * (0.5 + np.pi**2 * mixing))) / (2 * mixing)
        return np.column_stack([speed, np.exp(np.outer(rate, [0.3, 0.8]))])

    return by_quadrature(function, 2, [0.75, 0.46], 0.005, 1.3)


def bounded():
    """The data push a uniform parameter against its bound. Their errors are lognormal."""

    def function(y):
        return np.column_stack([y[:, 0], (1 + y[:, 0]) * (1 + 0.3 * y[:, 1])])

    return by_quadrature(function, 2, [1.65], 0.04, 0.45, log=True)


def cut_off():
    """One sharp limit leaves a part of the prior, with an edge that no Gaussian has."""

    def function(y):
        z = ndtri(y + 0.5)
        return np.column_stack([np.exp(0.5 * z[:, 0]), z[:, 0] + 0.5 * z[:, 1]])

    return by_quadrature(function, 2, [("below", -0.7)], 0.02, 0.8)


def mostly_non_detects():
    """A plume of unknown width and strength is seen at one well, and missed at five."""

    def function(y):
        z = ndtri(y + 0.5)
        strength, width = 20 * np.exp(0.8 * z[:, :1]), np.exp(0.4 * z[:, 1:])
        wells = np.array([1.6, 0.5, 2.2, 2.6, 3.0, 3.5, 5.0])
        return strength * np.exp(-np.minimum((wells / width) ** 2, 600))

    return by_quadrature(function, 2, [14, *[("below", 0.5)] * 5], 0.2, 1.5, side=700, log=True)


def between_limits():
    """A value is above one limit and below another, and a third limit says nothing."""

    def function(y):
        z = ndtri(y + 0.5)
        return np.column_stack([z[:, 0] ** 2 + 2 * y[:, 1], z[:, 0], z[:, 0], z[:, 1]])

    return by_quadrature(function, 2, [("above", 0.8), ("below", 1.3), ("below", 9)], 0.05, 1.5)


def two_modes():
    def function(y):
        a = 0.3 + ndtri(y[:, 0] + 0.5)
        return np.column_stack([a, a**2])

    return by_quadrature(function, 1, [1.44], 0.05, 0, side=10**6)


def ring():
    """The posterior goes all round a circle, though it has only one mode."""

    def function(y):
        z = ndtri(y + 0.5) + np.array([0.4, 0])
        return np.column_stack([z[:, 0], np.hypot(*z.T)])

    return by_quadrature(function, 2, [1.2], 0.03, 0)


def many_modes():
    def function(y):
        z = ndtri(y + 0.5)
        return np.column_stack([z[:, 0] + z[:, 1], np.sin(3 * z[:, 0]), np.sin(3 * z[:, 1])])

    return by_quadrature(function, 2, [0.5, 0.2], 0.02, 0.5)


def saturating():
    """The measurement is flat on one side, so the posterior has the prior's tail there."""

    def function(y):
        z = ndtri(y + 0.5)
        return np.column_stack([z[:, 0], np.tanh(3 * z[:, 0] + z[:, 1] ** 2)])

    return by_quadrature(function, 2, [0.97], 0.02, 1.0)


def switching():
    """The measurement has no slope anywhere."""

    def function(y):
        return np.column_stack([y[:, 0] + y[:, 1], np.floor(6 * y[:, 0]) + np.floor(3 * y[:, 1])])

    return by_quadrature(function, 2, [3], 0.1, 0.8, side=1200)
