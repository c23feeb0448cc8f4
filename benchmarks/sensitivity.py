"""Sobol' indices of the groundwater demo to ±0.01, beside SALib and OpenTURNS, on one core.

It needs `pip install SALib openturns`. The peers would take hours of solves, so their times are
projected. Each samples our reduced model to find the size at which its own intervals are ±0.01, and
is charged the measured time of our direct engine for each of those samples.
"""

import common  # isort: skip

import time
from dataclasses import replace

import numpy as np
import openturns as ot
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as design

import qmc_dolfinx as qmc
from qmc_dolfinx.fem.reduced.model import ReducedModel
from qmc_dolfinx.fem.reduced.projection import project
from qmc_dolfinx.fem.reduced.snapshots import take_snapshots, training_points

TOLERANCE, INPUTS, DIMENSION = 0.01, 6, 35
GROUPS = [[j] for j in range(5)] + [list(range(5, DIMENSION))]


def groundwater() -> qmc.FiniteElementModel:
    problem = qmc.load_problem(common.ROOT / "demos" / "groundwater.toml")
    well = replace(problem.functionals[0], exceed=(), quantiles=())
    return qmc.FiniteElementModel(replace(problem, functionals=[well]))


def salib(model: ReducedModel, size: int, seed: int) -> tuple[np.ndarray, float]:
    names = [f"y{j}" for j in range(DIMENSION)]
    problem = {
        "num_vars": DIMENSION,
        "names": names,
        "bounds": [[-0.5, 0.5]] * DIMENSION,
        "groups": names[:5] + ["field"] * 30,
    }
    values = evaluated(model, design.sample(problem, size, calc_second_order=False, seed=seed))
    found = analysis.analyze(
        problem, values, calc_second_order=False, num_resamples=40, seed=seed + 1
    )
    return np.append(found["S1"], found["ST"]), max(found["S1_conf"].max(), found["ST_conf"].max())


def openturns(model: ReducedModel, size: int, seed: int) -> tuple[np.ndarray, float]:
    """Martinez's estimator, with asymptotic intervals on a design by groups."""
    a, b = np.random.default_rng(seed).random((2, size, DIMENSION)) - 0.5
    y = np.vstack([a, b, *(np.where(np.isin(range(DIMENSION), group), b, a) for group in GROUPS)])
    ot.ResourceMap.SetAsBool("SobolIndicesAlgorithm-DefaultUseAsymptoticDistribution", True)
    found = ot.MartinezSensitivityAlgorithm(y[:, :INPUTS], evaluated(model, y)[:, None], size)
    intervals = found.getFirstOrderIndicesInterval(), found.getTotalOrderIndicesInterval()
    reach = max(np.subtract(each.getUpperBound(), each.getLowerBound()).max() for each in intervals)
    return np.append(found.getFirstOrderIndices(), found.getTotalOrderIndices()), reach / 2


def evaluated(model: ReducedModel, y: np.ndarray) -> np.ndarray:
    return np.concatenate([model(y[i : i + 256])[:, 0] for i in range(0, len(y), 256)])


if __name__ == "__main__":
    full, source = groundwater(), np.random.default_rng(0)
    snapshots = take_snapshots(full, training_points(full, source, 96))
    reduction = project(full, snapshots, training_points(full, source, 200), np.ones(1), 32)
    stand_in, y = (
        ReducedModel(full, reduction.truncated(32, 64)),
        source.random((64, DIMENSION)) - 0.5,
    )
    solve, ours = common.seconds(lambda: full(y)) / len(y), []
    for seed in range(common.SEEDS):
        start = time.perf_counter()
        result = qmc.estimate(
            groundwater(),
            engine="auto",
            rtol=TOLERANCE,
            sensitivity=True,
            seed=seed,
            mesh_check=False,
        )
        indices = np.append(result.sensitivity.first, result.sensitivity.total)
        ours.append([result.solves, time.perf_counter() - start, *indices])
    solves, seconds, *indices = np.median(ours, axis=0)
    common.header("method", "full solves", "seconds", "times ours", "largest difference from ours")
    common.row("`--engine auto --sensitivity`", int(solves), seconds, 1, "")
    for name, method in (("SALib", salib), ("OpenTURNS", openturns)):
        # Their half-widths fall as one over the root of the size.
        pilots = [method(stand_in, 1024, seed) for seed in range(common.SEEDS)]
        needed = int(np.median([1024 * (reach / TOLERANCE) ** 2 for _, reach in pilots])) * (
            INPUTS + 2
        )
        gap = np.abs(np.mean([found for found, _ in pilots], axis=0) - indices).max()
        common.row(name, needed, needed * solve, needed * solve / seconds, gap)
