"""A transient sample beside a steady one and beside OpenGeoSys, and its growth with the problem.

The aquifer is 2 × 1 with a Darcy flow of unit speed, and its well is at a Péclet number of 100. The
inflow sin(πy) starts at t = 0, so the well's curve is known exactly.
"""

import logging
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import common
import numpy as np
import opengeosys

import qmc_dolfinx as qmc

sys.path.append(str(common.ROOT / "tests"))
from front_problems import step_response

DIFFUSIVITY, END = 0.01, 1.5
EXACT = step_response(1, np.linspace(0, END, 26), 1, DIFFUSIVITY, 1, DIFFUSIVITY * np.pi**2)


def aquifer(across: int, degree: int, end: float = END) -> qmc.Problem:
    heads = [qmc.DarcyBoundary("left", head=2), qmc.DarcyBoundary("right", head=0)]
    return qmc.Problem(
        bounds=[[0, 2], [0, 1]],
        cells=[2 * across, across],
        degree=degree,
        stabilization="supg",
        source=0,
        epsilon=DIFFUSIVITY,
        time=qmc.Time(end),
        field=qmc.Field(
            kind="matern", distribution="normal", variance=0.5, correlation_length=0.4, terms=30
        ),
        darcy=qmc.Darcy(boundaries=heads),
        boundaries=[qmc.Boundary("left", value="sin(pi*y)"), qmc.Boundary("right", flux=0)],
        functionals=[qmc.Functional("well", point=[1, 0.5])],
    )


def sample_seconds(model: qmc.FiniteElementModel, seed: int, count: int = 8) -> float:
    y = np.random.default_rng(seed).random((count + 1, model.dimension)) - 0.5
    model(y[:1])
    return common.seconds(lambda: model(y[1:])) / count


def error_of(model: qmc.FiniteElementModel) -> float:
    return float(np.abs(model(np.zeros(model.dimension))[1::4] - EXACT).max())


def beside_steady() -> None:
    common.header("flow", "degree", "cells across", "steady, ms", "transient, ms", "ratio")
    for degree, across in ((1, 50), (2, 25), (2, 50)):
        darcy = aquifer(across, degree)
        eddies = replace(darcy, darcy=None, velocity=[1, 0], field=replace(darcy.field, mean=-3))
        for flow, problem in (("Darcy", darcy), ("eddies", eddies)):
            models = [qmc.FiniteElementModel(p) for p in (replace(problem, time=None), problem)]
            times = np.array([[sample_seconds(m, s) for m in models] for s in range(common.SEEDS)])
            ratio = np.median(times[:, 1] / times[:, 0])
            common.row(flow, degree, across, *1e3 * np.median(times, axis=0), ratio)


def beside_opengeosys() -> None:
    """For each of its settings, ours is the cheapest of a few meshes with no larger error."""
    models = [qmc.FiniteElementModel(aquifer(across, 2)) for across in (6, 8, 12, 16, 24, 32)]
    errors = list(map(error_of, models))
    common.header("its cells", "steps", "s", "error", "our cells", "s", "error", "times as fast")
    for across, steps in ((20, 200), (50, 100), (30, 400), (50, 1600)):
        times = []
        for seed in range(common.SEEDS):
            with tempfile.TemporaryDirectory() as folder:
                theirs, curve = opengeosys.realization(
                    Path(folder), across, steps, DIFFUSIVITY, END
                )
            error = float(np.abs(curve - EXACT).max())
            best = next(i for i, own in enumerate(errors) if own <= error)
            times.append((theirs, sample_seconds(models[best], seed)))
        theirs, ours = np.median(times, axis=0)
        ratio = np.median([a / b for a, b in times])
        cells = models[best].on_mesh.problem.cells[1]
        common.row(across, steps, theirs, error, cells, ours, errors[best], ratio)
    mean_curve(models[best], theirs)


def mean_curve(model: qmc.FiniteElementModel, their_seconds: float) -> None:
    """The 95% interval of the whole mean curve within 1% of its peak."""
    runs = []
    for seed in range(common.SEEDS):
        for points in 2 ** np.arange(4, 14):
            start = time.perf_counter()
            result = qmc.estimate(model, mesh_check=False, points=int(points), shifts=8, seed=seed)
            if result.curves[0].half_width.max() <= 0.01 * result.curves[0].mean.max():
                break
        runs.append((result.solves, time.perf_counter() - start))
    curves = model(np.random.default_rng(0).random((1000, model.dimension)) - 0.5)[:, 1:]
    samples = (1.96 * curves.std(axis=0).max() / (0.01 * curves.mean(axis=0).max())) ** 2
    common.header("a mean curve to ±1%", "samples", "seconds")
    common.row("ours", *np.median(runs, axis=0))
    common.row("Monte Carlo on OpenGeoSys, projected", samples, samples * their_seconds)


GROWTH = """
import json, re, sys
sys.path.insert(0, sys.argv[1])
import transient
model = transient.qmc.FiniteElementModel(transient.aquifer(int(sys.argv[2]), 2, float(sys.argv[3])))
seconds = transient.np.median([transient.sample_seconds(model, seed, 2) for seed in range(5)])
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps({"seconds": seconds, "kb": int(peak)}))
"""


def growth() -> None:
    common.header("unknowns", "end", "a sample, s", "peak MB")
    for across, end in ((32, END), (32, 10 * END), (101, END)):
        found = common.process("-c", GROWTH, Path(__file__).parent, across, end)
        common.row((4 * across + 1) * (2 * across + 1), end, found["seconds"], found["kb"] // 1000)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or ("beside_steady", "beside_opengeosys", "growth"):
        globals()[part]()
