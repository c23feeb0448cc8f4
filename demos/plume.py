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
# # A pollutant plume past a pier
#
# `plume.toml` describes a river on the gmsh mesh `channel.msh`: a steady flow round a pier, random
# eddies from a Matérn field that keep off the pier and the banks, and a release of uncertain size
# and place. Diffusion is weak, $\varepsilon = 10^{-4}$.
# How much of the pollutant reaches a water intake downstream?

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import qmc_dolfinx as qmc

problem = qmc.load_problem("plume.toml")
supg = qmc.FiniteElementModel(problem)
galerkin = qmc.FiniteElementModel(replace(problem, stabilization="none"))


def draw(mesh, maps):
    figure, panels = plt.subplots(len(maps), figsize=(8, 2.9 * len(maps)), layout="constrained")
    for axes, (title, (values, style)) in zip(panels, maps.items(), strict=True):
        image = axes.tripcolor(*mesh.vertices.T, mesh.cells, values, shading="gouraud", **style)
        axes.add_patch(plt.Circle((3, 0.2), 0.15, fill=False, color="grey"))  # the intake
        axes.set(title=title, aspect="equal")
        axes.margins(0)
        figure.colorbar(image)
    plt.show()


# %% [markdown]
# ## SUPG beside Galerkin
#
# The mesh cannot resolve the layer at the pier. Galerkin's solution oscillates there, and goes
# far below zero; SUPG stays smooth.

# %%
y = np.random.default_rng(3).uniform(-0.5, 0.5, supg.dimension)
stable, wiggly = supg.solve(y, load=5, place=0.08), galerkin.solve(y, load=5, place=0.08)
style = {"cmap": "RdBu_r", "vmin": -1.6, "vmax": 1.6}
draw(
    stable,
    {
        f"Galerkin: the least value is {wiggly.u.min():.2f}": (wiggly.u, style),
        f"SUPG: the least value is {stable.u.min():.2f}": (stable.u, style),
    },
)

# %% [markdown]
# ## Mean and standard deviation
#
# The eddies swing the plume from side to side, so it is least certain along its flanks.

# %%
result = qmc.estimate(supg, points=127, fields=True)
print(*result.remarks)
result

# %%
fields = result.fields
draw(
    fields,
    {
        "Mean concentration": (fields.mean, {"cmap": "viridis"}),
        "Standard deviation": (fields.standard_deviation, {"cmap": "magma"}),
    },
)
