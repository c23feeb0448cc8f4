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
# # From a landfill to a well
#
# `groundwater.toml` describes an aquifer on the gmsh mesh `aquifer.msh`. Water runs from the hills
# to a river, through a lognormal conductivity, and a well pumps some of it. Five parameters are
# uncertain too: the leak, its decay, the dispersivity, the head and the pumping.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qmc_dolfinx as qmc

model = qmc.FiniteElementModel(qmc.load_problem("groundwater.toml"))

# %% [markdown]
# ## One possible aquifer
#
# Each sample solves for the water first. It gathers where the conductivity is high.

# %%
y = np.random.default_rng(1).uniform(-0.5, 0.5, model.dimension)
sample = model.solve(y, leak=20)
figure, panels = plt.subplots(2, figsize=(8, 7), layout="constrained")
maps = {"log₁₀ of the conductivity, and the flow": np.log10(sample.phi), "mg/l": sample.u}
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    figure.colorbar(axes.tripcolor(*sample.vertices.T, sample.cells, values, shading="gouraud"))
    axes.set(title=title, aspect="equal")
    axes.margins(0)
centres = sample.vertices[sample.cells].mean(axis=1)
panels[0].quiver(*centres[::6].T, *sample.b[::6].T, color="white")
plt.show()
sample.parameters

# %% [markdown]
# ## Will the well pass its limit?
#
# The study asks for the chance of more than 10 mg/l. `engine="auto"` trains a reduced model, and
# spends its full solves on the samples near that limit.

# %%
result = qmc.estimate(model, engine="auto", tol=0.03, sensitivity=True)
result

# %%
chance, indices = result.probabilities[0], result.sensitivity
print(
    f"The well passes 10 mg/l with a chance of {chance.probability:.1%} ± {chance.half_width:.1%}."
)
print(f"The input that matters most is {indices.inputs[indices.total[0].argmax()]!r}.")
