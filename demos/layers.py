# ---
# jupyter:
#   jupytext:
#     formats: py:percent,ipynb
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Thin layers: uniform beside adapted meshes
#
# A profile sin(πy) is carried across the square at a random speed, and must fall to 0 within a
# distance of about ε from the right side. We ask for u inside that layer, where the exact answer
# is known.

# %%
import time

import matplotlib.pyplot as plt
import numpy as np

import qmc_dolfinx as qmc


def model(epsilon, **keys):
    problem = qmc.Problem(
        epsilon=epsilon,
        source=0,
        field=qmc.Field(mean="log(2 - y)", modes=["0.6"]),  # the flow is (exp(0.6 y_1), 0)
        boundaries=[qmc.Boundary("left", value="sin(pi*y)")],
        functionals=[qmc.Functional("layer", point=[1 - epsilon, 0.5])],
        **keys,
    )
    return qmc.FiniteElementModel(problem)


def exact(epsilon):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    speed = np.exp(0.3 * nodes)
    root = np.hypot(speed, 2 * np.pi * epsilon)
    slow = -2 * np.pi**2 * epsilon / (speed + root)
    return (
        weights / 2 @ (np.exp(slow * (1 - epsilon)) * np.expm1(-root) / np.expm1(-root / epsilon))
    )


# %% [markdown]
# On a uniform mesh the run's own check warns that the mesh is too coarse.
# `total_tol` grades the mesh towards the wall by itself, and chooses the degree and SUPG.

# %%
epsilons, tolerance = [1e-2, 1e-4, 1e-6, 1e-8], 2e-3
runs = {
    "uniform, 48 × 48, degree 2": (
        {"cells": 48, "degree": 2, "stabilization": "supg"},
        {"points": 5, "shifts": 6},
    ),
    "adapted, total_tol = 0.002": ({}, {"total_tol": tolerance}),
}
errors, seconds = ({name: [] for name in runs} for _ in range(2))
for name, (keys, options) in runs.items():
    for epsilon in epsilons:
        start = time.perf_counter()
        result = qmc.estimate(model(epsilon, **keys), **options)
        seconds[name].append(time.perf_counter() - start)
        errors[name].append(abs(result.mean[0] - exact(epsilon)))
result

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, marker in zip(runs, "so", strict=True):
    left.loglog(epsilons, errors[name], marker=marker, label=name)
    right.semilogx(epsilons, seconds[name], marker=marker)
left.axhline(tolerance, color="grey", linestyle=":", label="the tolerance")
left.set(xlabel="ε", ylabel="error of E[u] in the layer", xlim=(3e-2, 3e-9))
right.set(xlabel="ε", ylabel="seconds", xlim=(3e-2, 3e-9), ylim=(0, None))
left.legend(fontsize="small")
plt.show()
