"""How a sample's time and a rank's memory grow from 4,000 to 40,000 unknowns, beside the
factorisation's own time and size. Each size runs in a process of its own.
"""

import common  # isort: skip

import json
import resource
import sys
from pathlib import Path


def measure(shape: str, cells: int, degree: int) -> None:
    from mpi4py import MPI  # noqa: F401

    import numpy as np
    from petsc4py import PETSc

    import qmc_dolfinx as qmc

    PETSc.Log.begin()
    qmc.FiniteElementModel(qmc.Problem(mesh=shape, cells=3))(np.zeros(200))  # loads all code
    # One package at both sizes, so that the factors compare like with like
    options = {"pc_factor_mat_solver_type": "mumps"}
    idle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    stabilization = "supg" if degree > 1 else "none"
    problem = qmc.Problem(mesh=shape, cells=cells, degree=degree, stabilization=stabilization)
    model = qmc.FiniteElementModel(problem, petsc_options=options)
    model.build()
    y = np.random.default_rng(0).random((max(4, int(3 / model.cost)), 200)) - 0.5
    logged, total = common.logged_seconds(), common.seconds(lambda: model(y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    factors = model.discretisation.solver._ksp.getPC().getFactorMatrix().getInfo()["nz_used"]
    figures = {
        "unknowns": len(model.discretisation.lagrange.nodes),
        "ms a sample": 1e3 * total / len(y),
        "ms to factor and solve": 1e3 * (common.logged_seconds() - logged) / len(y),
        "MB above the libraries": (peak - idle) / 1e3,
        "MB of factors": 8 * factors / 1e6,
        "peak over projected memory": 1e3 * peak / model.size.bytes,
    }
    print(json.dumps({"figures": figures}))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
        sys.exit()
    # The last has the largest table of forms.
    for shape, degree, *sizes in (
        ("square", 1, 63, 199),
        ("cube", 1, 15, 33),
        ("square", 2, 32, 78),
    ):
        small, large = (
            common.process(Path(__file__).resolve(), shape, n, degree)["figures"] for n in sizes
        )
        common.header(f"{shape}, degree {degree}", "small", "large", "growth")
        for name in small:
            common.row(name, small[name], large[name], large[name] / small[name])
