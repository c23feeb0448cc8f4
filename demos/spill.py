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
# # When does a spill reach the well?
#
# In `spill.toml` a tank leaks for a year, 330 m upstream of a supply well. The conductivity, the
# size of the leak and the sorption are uncertain. We want the chance that the well has 0.1 mg/l
# within ten years.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qmc_dolfinx as qmc

model = qmc.FiniteElementModel(qmc.load_problem("spill.toml"))

# %% [markdown]
# ## One possible aquifer
#
# One factorisation gives a sample's whole history. There is no time step to choose.

# %%
sample = model.solve(np.random.default_rng(3).uniform(-0.5, 0.5, model.dimension))
figure, panels = plt.subplots(1, 3, figsize=(10, 2), sharey=True, layout="constrained")
for axes, year in zip(panels, (2, 5, 10), strict=True):
    u = sample.history[np.searchsorted(sample.times, year)]
    image = axes.tripcolor(*sample.vertices.T, sample.cells, u, shading="gouraud", vmin=0)
    axes.plot(450, 150, "wo")
    axes.set(title=f"mg/l after {year} years", aspect="equal")
    axes.margins(0)
    figure.colorbar(image, shrink=0.7)
plt.show()

# %% [markdown]
# ## All of them
#
# The first picture is the breakthrough curve at the well. Its band holds 90% of the aquifers.

# %%
result = qmc.estimate(model, points=64)
result

# %%
(arrival,) = result.arrivals
print(f"The chance of an arrival is {arrival.probability:.0%} ± {arrival.half_width:.0%}.")
