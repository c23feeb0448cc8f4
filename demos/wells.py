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
# # What do the monitoring wells say?
#
# `wells.toml` is the aquifer of the groundwater notebook, with seven measured heads and two
# measured concentrations. They were made from one synthetic aquifer, whose supply well has 5.78
# mg/l.

# %%
from dataclasses import replace

import qmc_dolfinx as qmc

problem = qmc.load_problem("wells.toml")

# %% [markdown]
# ## With the measurements
#
# Every figure below is of the posterior. The head in the hills is now well known, while the data
# say little of the pumping.

# %%
after = qmc.estimate(qmc.FiniteElementModel(problem), points=32)
after

# %% [markdown]
# ## How the risk has changed

# %%
before = qmc.estimate(qmc.FiniteElementModel(replace(problem, observations=[])), points=64)
for label, result in (("Before", before), ("After", after)):
    chance, high = result.probabilities[0], result.quantiles[1]
    print(
        f"{label}: P(more than 10 mg/l) = {chance.probability:.1%} ± {chance.half_width:.1%}, "
        f"and 95% of the aquifers stay below {high.value:.1f} mg/l."
    )
