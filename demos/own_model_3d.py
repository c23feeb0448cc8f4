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
# # Your own model in 3D
#
# A problem can be built from your own DOLFINx mesh, UFL coefficients, modes and linear forms.
# Here a heat source sits in a duct, in a flow with three random swirls. Each rank needs the whole
# mesh, so it is made on `COMM_SELF`.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl

import qmc_dolfinx as qmc

duct = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [2, 1, 1]], [16, 8, 8])
x = ufl.SpatialCoordinate(duct)
section = ufl.sin(ufl.pi * x[1]) * ufl.sin(ufl.pi * x[2])

problem = qmc.Problem(
    mesh=duct,
    epsilon=0.02,
    stabilization="supg",
    source=ufl.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 + (x[2] - 0.5) ** 2)),
    velocity=[section, 0, 0],
    field=qmc.Field(
        modes=[0.2 / k**2 * ufl.sin(k * ufl.pi * x[0] / 2) * section for k in (1, 2, 3)]
    ),
    boundaries=[qmc.Boundary("x == 2", flux=0)],
    functionals=[
        qmc.Functional("heat", form=lambda v: v * ufl.dx),
        qmc.Functional("outlet", kind="average", boundary="x == 2"),
    ],
)
model = qmc.FiniteElementModel(problem)
result = qmc.estimate(model, rtol=1e-4, fields=True)
result

# %%
fields = result.fields
plane = np.isclose(fields.vertices[:, 2], 0.5)
figure, panels = plt.subplots(1, 2, figsize=(11, 2.8), layout="constrained")
maps = {"Mean of u": fields.mean, "Standard deviation": fields.standard_deviation}
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    figure.colorbar(axes.tricontourf(*fields.vertices[plane, :2].T, values[plane], 14))
    axes.set(title=f"{title} at z = 0.5", aspect="equal")
plt.show()

# %% [markdown]
# ## Any function of y
#
# A function from an array $(n, s)$ to $(n, q)$ gets the same rules, ranks and results. This one is
# not linear in $u$: the chance that the outlet is warmer than its mean. It jumps, so it converges
# more slowly.

# %%
warm = qmc.FunctionModel(lambda y: model(y)[:, 1] > result.mean[1], 3, names=["warm"])
chance = qmc.estimate(warm, points=61)
chance
