"""A field with all its terms beside GSTools and beside Monte Carlo, and Darcy flow in large cubes.

It needs `pip install gstools`. Arguments name the parts to run: field, mean, cube, growth.
"""

import json
import logging
import re
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import common
import numpy as np

import qmc_dolfinx as qmc

SCRIPT = Path(__file__).resolve()
RELEASE = "d1e55d0"


def aquifer(field: qmc.Field, **keys: object) -> qmc.Problem:
    sides = [qmc.DarcyBoundary("left", head=1), qmc.DarcyBoundary("right", head=0)]
    boundaries = [qmc.Boundary("all", flux=0), qmc.Boundary("left", value=0)]
    darcy = qmc.Darcy(boundaries=sides)
    return qmc.Problem(source=1, field=field, darcy=darcy, boundaries=boundaries, **keys)


def rough() -> qmc.Field:
    return qmc.Field(kind="exponential", correlation_length=0.1, terms="all")


def field() -> None:
    import gstools

    start = time.perf_counter()
    model = qmc.FiniteElementModel(qmc.Problem(cells=256, field=rough()))
    at_nodes = model.discretisation.flow.at_nodes(model.terms)
    set_up = time.perf_counter() - start
    nodes = model.discretisation.lagrange.nodes
    y = np.random.default_rng(0).random((1000, model.dimension)) - 0.5
    draw, order = model.on_mesh.inputs.draw(y), np.lexsort(nodes.T)
    lags, sums = np.array([1, 8, 26, 100]), np.zeros(5)
    for i in range(len(y)):
        a = at_nodes.exponent(draw[i : i + 1])[0, order].reshape(257, 257)
        sums += [(a**2).mean(), *(((a[k:] - a[:-k]) ** 2).mean() / 2 for k in lags)]
    ratios = sums / len(y) / [1, *(1 - np.exp(-lags / 25.6))]
    theirs = gstools.SRF(gstools.Exponential(dim=2, var=1, len_scale=0.1))
    times = [
        (
            common.seconds(lambda i=i: at_nodes.exponent(draw[i : i + 1])),
            common.seconds(lambda i=i: theirs(nodes.T, seed=i)),
        )
        for i in range(common.SEEDS)
    ]
    common.header("set-up, s", "variance", "worst variogram", "ours, s", "GSTools, s", "ratio")
    worst = ratios[1:][np.abs(ratios[1:] - 1).argmax()]
    gain = median(b / a for a, b in times)
    common.row(set_up, f"{ratios[0]:.3f}", f"{worst:.3f}", *np.median(times, axis=0), gain)


def mean() -> None:
    """Monte Carlo is projected, on the coarsest even mesh whose bias is 0.7 of the tolerance."""
    keys = {"epsilon": 0.02, "functionals": [qmc.Functional("mass", kind="integral")]}
    size = qmc.estimate(qmc.FiniteElementModel(aquifer(rough(), cells=16, **keys)), points=16).mean[
        0
    ]
    runs = []
    for seed in range(common.SEEDS):
        start = time.perf_counter()
        model = qmc.FiniteElementModel(aquifer(rough(), cells=16, **keys))
        result = qmc.estimate(model, total_tol=0.01 * size, seed=seed, time_limit=120)
        runs.append((time.perf_counter() - start, result.mean[0], result.converged))
    model = qmc.FiniteElementModel(aquifer(rough(), cells=16, stabilization="supg", **keys))
    y = np.random.default_rng(0).random((48, model.dimension)) - 0.5
    levels = list(map(model.refined().level, range(5)))
    values = np.array([level(y)[:, 0] for level in levels])
    biases = np.abs((values - (2 * values[-1] - values[-2])).mean(axis=1)) / size
    needed = int(np.append(biases <= 0.007, True).argmax().clip(max=len(levels) - 1))
    samples = result.variance[0] / (0.01**2 - min(biases[needed], 0.007) ** 2) / size**2
    projected = samples * common.seconds(lambda: levels[needed](y[:8])) / 8
    seconds, means, converged = np.array(runs).T
    common.header("converged", "scatter", "ours, s", "its cells", "its samples", "its s", "ratio")
    scatter = float(means.std(ddof=1) / size)
    ours = float(np.median(seconds))
    common.row(converged.sum(), scatter, ours, 16 << needed, samples, projected, projected / ours)
    print("Relative biases of the even meshes:", biases.round(4))


def job(cells: int, is_iterative: int, seed: int) -> None:
    smooth = qmc.Field(kind="gaussian", terms=30, distribution="normal", correlation_length=0.3)
    problem = aquifer(smooth, mesh="cube", cells=cells, epsilon=0.01, stabilization="supg")
    options = {"ksp_type": "bcgs", "pc_type": "bjacobi"} if is_iterative else None
    model = qmc.FiniteElementModel(problem, petsc_options=options)
    y = np.random.default_rng(seed).random((3, 30)) - 0.5
    model(y[:1])
    seconds = common.seconds(lambda: model(y[1:])) / 2
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6
    print(json.dumps({"sample": seconds, "GB": peak, "projected": model.size.bytes / 1e9}))


def cube() -> None:
    with tempfile.TemporaryDirectory() as name:
        release, times = common.release_in(Path(name), RELEASE), []
        for seed in range(common.SEEDS):
            with common.importing_from(release):
                before = common.process(SCRIPT, "job", 24, 0, seed)["sample"]
            times.append((before, common.process(SCRIPT, "job", 24, 0, seed)["sample"]))
    common.header("0.2.0, s", "now, s", "ratio")
    common.row(*np.median(times, axis=0), median(a / b for a, b in times))


def growth() -> None:
    common.header("cells a side", "a sample, s", "GB", "projected GB")
    for cells in (16, 48):
        runs = [common.process(SCRIPT, "job", cells, 1, seed) for seed in range(3)]
        common.row(cells, *(median(r[key] for r in runs) for key in ("sample", "GB", "projected")))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if sys.argv[1:2] == ["job"]:
        job(*map(int, sys.argv[2:]))
    else:
        for part in sys.argv[1:] or ("field", "mean", "cube", "growth"):
            globals()[part]()
