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
    """Monte Carlo is projected, on the even mesh and the degree that are fastest for it."""
    keys = {"epsilon": 0.02, "functionals": [qmc.Functional("mass", kind="integral")]}

    def model_of(**scheme: object) -> qmc.FiniteElementModel:
        return qmc.FiniteElementModel(aquifer(rough(), cells=16, **keys, **scheme))

    coarse = qmc.estimate(model_of(degree=2, stabilization="supg"), points=32)
    levels = {
        (degree, 16 << i): model_of(degree=degree, stabilization="supg").refined().level(i)
        for degree in (1, 2)
        for i in range(3)
    }
    y = np.random.default_rng(0).random((20, levels[1, 16].dimension)) - 0.5
    means = {key: level(np.vstack([y, -y])).mean() for key, level in levels.items()}
    limit = 2 * means[2, 64] - means[2, 32]  # a rough field's mesh error is of first order
    truth = coarse.mean[0] + limit - means[2, 16]
    tolerance = 0.01 * truth
    peers = []
    for key, level in levels.items():
        if (room := tolerance**2 - (means[key] - limit) ** 2) > 0:
            samples = coarse.variance[0] / room
            seconds = samples * common.seconds(lambda level=level: level(y)) / len(y)
            peers.append((seconds, samples, *key))
    runs = []
    for seed in range(common.SEEDS):
        start = time.perf_counter()
        result = qmc.estimate(model_of(), total_tol=tolerance, seed=seed, time_limit=120)
        runs.append((time.perf_counter() - start, result.mean[0] - truth, result.converged))
    seconds, errors, converged = np.array(runs).T
    ours = float(np.median(seconds))
    common.header(
        "converged", "RMS, in tolerances", "ours, s", "its s", "samples", "degree", "cells", "ratio"
    )
    error = float(np.sqrt((errors**2).mean()) / tolerance)
    common.row(converged.sum(), error, ours, *min(peers), min(peers)[0] / ours)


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
