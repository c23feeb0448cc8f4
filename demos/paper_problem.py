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
# # The paper's problem
#
# On the unit square, with $u = 0$ on the boundary,
#
# $$-\varepsilon \Delta u + b \cdot \nabla u = f, \qquad b = \operatorname{curl} \varphi,
# \qquad \varphi = \exp \sum_{j=1}^{200} y_j \psi_j,$$
#
# where each $y_j$ is uniform on $[-1/2, 1/2]$. We want the expected value of $u$ at two points.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qmc_dolfinx as qmc

model = qmc.FiniteElementModel(qmc.Problem(epsilon=0.1))
result = qmc.estimate(model, points=251, shifts=16)
result

# %% [markdown]
# Plain Monte Carlo would need billions of solves for these error bars.
#
# ## One realization
#
# The streamlines of $b$ are the contours of $\varphi$. The last panel shows what the flow adds to
# the solution without it.

# %%
y = np.random.default_rng(3).uniform(-0.5, 0.5, model.dimension)
y[0] = 0.05  # a weak first mode lets the others show
sample, still = model.solve(y), model.solve(0 * y)
mesh = (*sample.vertices.T, sample.cells)

figure, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
maps = [
    ("φ and its streamlines", sample.phi, "Blues"),
    ("u, with the points of G1 and G2", sample.u, "viridis"),
    ("u less its value without flow", sample.u - still.u, "RdBu_r"),
]
for axes, (title, values, colours) in zip(panels, maps, strict=True):
    figure.colorbar(axes.tripcolor(*mesh, values, shading="gouraud", cmap=colours))
    axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
panels[0].tricontour(*mesh, sample.phi, 12, colors="black", linewidths=0.6)
panels[1].plot([1 / 3, 1 / 4], [3 / 4, 2 / 3], "wo")
plt.show()

# %% [markdown]
# ## The same answer from fewer solves
#
# The reduced engine takes most samples from a small model, and corrects it with full solves.

# %%
fast = qmc.estimate(model, engine="reduced", tol=1e-6)
print(fast)
