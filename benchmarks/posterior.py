"""A posterior mean beside a tuned pCN chain and beside ES-MDA, and the cost of many measurements.

It needs `pip install iterative_ensemble_smoother`. The aquifer has 100 terms, and 20 heads from a
synthetic truth. The aim is a standard error of 2% of the concentration's posterior deviation.
"""

import logging
import re
import sys
import time
from dataclasses import replace
from pathlib import Path

import common
import numpy as np
from scipy.special import ndtr

import qmc_dolfinx as qmc

AIM = 0.02
NOISE = 0.005  # of the heads, whose range is 1


def aquifer(terms: int, wells: int, cells: int, noise: float = NOISE) -> qmc.FiniteElementModel:
    source = np.random.default_rng(0)
    points = source.uniform(0.05, 0.95, (wells, 2)).tolist()
    sides = [qmc.DarcyBoundary("left", head=1), qmc.DarcyBoundary("right", head=0)]
    problem = qmc.Problem(
        cells=cells,
        source="50 * exp(-((x - 0.2)^2 + (y - 0.5)^2) / 0.01)",
        epsilon=0.02,
        stabilization="supg",
        field=qmc.Field(kind="matern", distribution="normal", correlation_length=0.3, terms=terms),
        darcy=qmc.Darcy(boundaries=sides),
        boundaries=[qmc.Boundary("all", flux=0), qmc.Boundary("left", value=0)],
        functionals=[qmc.Functional(f"h{i}", of="head", point=p) for i, p in enumerate(points)],
    )
    heads = qmc.FiniteElementModel(problem)(source.random(terms) - 0.5)
    observations = [
        qmc.Observation(of="head", point=point, value=value, std=noise)
        for point, value in zip(points, heads + noise * source.normal(size=wells), strict=True)
    ]
    probe = qmc.Functional("u", point=[0.7, 0.5])
    return qmc.FiniteElementModel(replace(problem, functionals=[probe], observations=observations))


def ours(model: qmc.FiniteElementModel, deviation: float, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    result = qmc.estimate(model, mesh_check=False, tol=2.13 * AIM * deviation, seed=seed)
    assert result.converged, result.stop_reason
    return time.perf_counter() - start, result.mean[0]


def chain(model: qmc.FiniteElementModel, seed: int, seconds: float) -> tuple[float, np.ndarray]:
    """The seconds of a step, and u along a chain after its tuning.

    The chain starts at the mode, its step is tuned to accept a quarter, and it solves for the flow
    alone except at every 50th step.
    """
    from qmc_dolfinx.uq.posterior.fitting import fit

    observed, source = model.observed(), np.random.default_rng(seed)
    z = fit(observed, np.zeros(model.dimension), np.zeros(len(observed.columns))).z
    misfit, length, values, tuning = np.inf, 0.02, [], 3000
    for step in range(10**9):
        if step == tuning:
            start = time.perf_counter()
        trial = np.sqrt(1 - length**2) * z + length * source.normal(size=len(z))
        own = (observed.data.residuals(observed.predicted(trial[None])) ** 2).sum() / 2
        if is_taken := own < misfit + source.exponential():
            z, misfit = trial, own
        if step < tuning:
            length *= np.exp(0.02 * (is_taken - 0.25))
        elif step % 50 == 0:
            values.append(model(ndtr(z) - 0.5)[0])
            if time.perf_counter() - start > seconds:
                break
    return (time.perf_counter() - start) / len(values), np.array(values)


def smoother(model: qmc.FiniteElementModel, seed: int, seconds: float) -> float:
    """The mean by ES-MDA with eight assimilations, and as many members as the time allows."""
    from iterative_ensemble_smoother import ESMDA

    observed, source = model.observed(), np.random.default_rng(seed)
    z = source.normal(size=(200, model.dimension))
    each = 8 * common.seconds(lambda: observed.predicted(z)) + common.seconds(
        lambda: model(ndtr(z) - 0.5)
    )
    z = source.normal(size=(int(200 * seconds / each), model.dimension)).T
    method = ESMDA(observed.data.stds**2, observed.data.values, alpha=8, seed=seed)
    for _ in range(method.num_assimilations()):
        method.prepare_assimilation(Y=observed.predicted(z.T).T)
        z = method.assimilate_batch(X=z)
    return float(model(ndtr(z.T) - 0.5).mean())


def beside_peers() -> None:
    """The chain's time is projected, from the scatter of short chains about the true mean."""
    model = aquifer(100, 20, 16)
    truth = qmc.estimate(model, mesh_check=False, points=512, seed=99)
    mean, deviation = truth.mean[0], np.sqrt(truth.variance[0])
    times, means = np.array([ours(model, deviation, seed) for seed in range(common.SEEDS)]).T
    seconds = float(np.median(times))
    chains = [chain(model, seed, 2 * seconds) for seed in range(common.SEEDS)]
    # A chain's integrated autocorrelation, summed until it first turns negative (Geyer)
    count = min(len(values) for _, values in chains)
    gaps = np.array([values[:count] for _, values in chains]) - mean
    lags = np.array([(gaps[:, k:] * gaps[:, : count - k]).mean() for k in range(count // 2)])
    lags = lags[: np.append(lags <= 0, True).argmax()] / deviation**2
    projected = np.median([step for step, _ in chains]) * (2 * lags.sum() - lags[0]) / AIM**2
    smoothed = np.array([smoother(model, seed, seconds) for seed in range(common.SEEDS)])

    def error(found: np.ndarray) -> float:
        return float(np.sqrt(np.mean((found - mean) ** 2)) / deviation)

    common.header("method", "seconds", "RMS error, in posterior deviations")
    common.row("the truth's own standard error", "", float(truth.standard_error[0] / deviation))
    common.row("ours", seconds, error(means))
    common.row("pCN, as run", 2 * seconds, error(gaps.mean(axis=1) + mean))
    common.row("pCN, projected", float(projected), AIM)
    common.row("ES-MDA", seconds, error(smoothed))


def many() -> None:
    model = aquifer(1000, 200, 32, 0.02)
    start = time.perf_counter()
    result = qmc.estimate(model, mesh_check=False, points=64)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) // 1000
    common.header("converged", "effective share", "solves", "seconds", "peak MB")
    share = result.posterior.effective_share
    common.row(result.converged, share, result.solves, time.perf_counter() - start, peak)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or ("beside_peers", "many"):
        globals()[part]()
