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
# # The error budget and multilevel QMC
#
# A confidence interval covers the sampling error only. The mesh and the truncated field add errors
# of their own, which `error_budget` measures from the same samples on finer meshes and with more
# terms.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qmc_dolfinx as qmc

model = qmc.FiniteElementModel(qmc.Problem())
one_level = qmc.estimate(model, points=31, error_budget=True)
one_level

# %% [markdown]
# The mesh error is hundreds of times the standard error, so more points would be wasted.
# `total_tol` asks for an accuracy against the exact expectation instead. It takes many samples on
# coarse meshes and a few on fine ones, which it adapts to the functionals.

# %%
multilevel = qmc.estimate(model, total_tol=1e-4)
multilevel

# %%
exact = 61.2345239  # E[G1], from quartic elements
figure, axes = plt.subplots(layout="constrained")
kinds = ["sampling", "mesh", "truncation"]
for offset, name, result in ((-0.2, "one level", one_level), (0.2, "multilevel", multilevel)):
    errors = [result.error_budget[kind][0] for kind in kinds] + [abs(result.mean[0] - exact)]
    axes.bar(np.arange(4) + offset, errors, 0.4, log=True, label=name)
axes.set_xticks(range(4), [*kinds, "true total error"])
axes.set_ylabel("error in E[G1]")
axes.legend()
plt.show()
