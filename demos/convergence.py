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
# # Monte Carlo, lattice and tent
#
# With $N$ points in a shift, the standard error falls like $N^{-1/2}$ for Monte Carlo and like
# $N^{-1}$ for the paper's shifted lattice. Folding the lattice with the tent transform makes a
# smooth integrand periodic, and the rate nears $N^{-2}$.
#
# The rates do not depend on the mesh, so a coarse one will do.

# %%
import matplotlib.pyplot as plt

import qmc_dolfinx as qmc

model = qmc.FiniteElementModel(qmc.Problem(cells=12))
points = [31, 61, 127, 251, 509, 1021]
results = {
    rule: qmc.estimate(model, rule=rule, points=points, shifts=8, repeats=2)
    for rule in ("mc", "lattice", "tent")
}
results["tent"]

# %%
figure, axes = plt.subplots(layout="constrained")
for rule, result in results.items():
    rate, low, high = result.rates[0]
    errors = [estimate.standard_error[0] for estimate in result.estimates]
    axes.loglog(points, errors, "o-", label=f"{rule}: rate {rate:.2f} [{low:.2f}, {high:.2f}]")
axes.set(xlabel="points N in a shift", ylabel="standard error of E[G1]")
axes.legend()
plt.show()
