"""How often intervals hold the truth over 200 seeds, with each engine, on a real model.

u = load · sin(πy) X(x) decays along a channel at a lognormal rate. On the mesh, the functional is
load times a falling function of that rate, so one-dimensional quadrature gives every statistic.
"""

import common  # isort: skip

import sys

import numpy as np
from scipy import optimize, stats

import qmc_dolfinx as qmc

CHANCES, LEVELS = [0.5, 0.1, 1e-2, 1e-3, 1e-4], [0.05, 0.5, 0.99]
LOAD = stats.norm(2, 0.3)


def model(**asked: object) -> qmc.FiniteElementModel:
    problem = qmc.Problem(
        cells=6,
        source=0,
        velocity=[1, 0],
        reaction="decay",
        field=qmc.Field(kind="none"),
        parameters=[
            qmc.Parameter("load", LOAD),
            qmc.Parameter("decay", "lognormal", mean=1, std=0.7),
        ],
        boundaries=[qmc.Boundary("left", value="load * sin(pi*y)")],
        functionals=[qmc.Functional("probe", point=[0.6, 0.5], **asked)],
    )
    return qmc.FiniteElementModel(problem)


if __name__ == "__main__":
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    z, weights = z[abs(z) < 5], weights[abs(z) < 5] / weights.sum()
    shape = model()(np.column_stack([0 * z, stats.norm.cdf(z) - 0.5]))[:, 0] / 2

    def passed(chance: float) -> float:
        return optimize.brentq(lambda t: weights @ LOAD.sf(t / abs(shape)) - chance, 1e-3, 10)

    mean, square = weights @ shape, weights @ shape**2
    first = np.array([LOAD.var() * mean**2, 4 * (square - mean**2)]) / (
        LOAD.moment(2) * square - 4 * mean**2
    )
    truths = np.array(
        [2 * mean, *CHANCES, *(passed(1 - p) for p in LEVELS), *first, *(1 - first[::-1])]
    )
    asked = model(exceed=list(map(passed, CHANCES)), quantiles=LEVELS)
    common.header("engine", "mean", *map(str, CHANCES + LEVELS), "first", "first", "total", "total")
    engines = {
        "direct": {"points": 32},
        "reduced": {"points": 512, "engine": "reduced", "basis": 4},
    }
    for name in sys.argv[1:] or engines:
        hits = []
        for seed in range(200):
            result = qmc.estimate(
                asked, mesh_check=False, sensitivity=True, seed=seed, **engines[name]
            )
            found = result.sensitivity
            indices, reach = (
                np.append(found.first, found.total),
                np.append(found.first_half_width, found.total_half_width),
            )
            intervals = [each.interval for each in result.probabilities + result.quantiles]
            low, high = np.vstack(
                [result.interval, intervals, np.column_stack([indices - reach, indices + reach])]
            ).T
            hits.append((low <= truths) & (truths <= high))
        common.row(name, *np.mean(hits, axis=0))
