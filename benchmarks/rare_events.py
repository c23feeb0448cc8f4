"""--total-tol on a mean that a heavy tail carries, over many seeds. Nothing is timed.

The probe is 1/k for a diffusivity k with log k ~ N(2, 2²), so its mean is exactly 1.
Under mpirun each rank takes its own seeds. The argument is the number of seeds.
"""

import common  # isort: skip

import logging
import sys

from mpi4py import MPI

import numpy as np

import qmc_dolfinx as qmc

TOLERANCE = 0.05

PROBLEM = qmc.Problem(
    cells=4,
    source=8,
    diffusivity="exp(log_k)",
    field=qmc.Field(kind="none"),
    parameters=[qmc.Parameter("log_k", "normal", mean=2, std=2)],
    boundaries=[qmc.Boundary(["bottom", "top"], flux=0)],
    functionals=[qmc.Functional("probe", point=[0.5, 0.5])],
)


def miss(model: qmc.FiniteElementModel, seed: int) -> float:
    """The error in tolerances, or NaN if the run claims nothing."""
    result = qmc.estimate(model, total_tol=TOLERANCE, seed=seed, comm=MPI.COMM_SELF)
    return abs(result.mean[0] - 1) / TOLERANCE if result.converged else np.nan


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    world = MPI.COMM_WORLD
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    model = qmc.FiniteElementModel(PROBLEM)
    own = [miss(model, seed) for seed in range(world.rank, count, world.size)]
    misses = np.array(world.allreduce(own))
    if world.rank == 0:
        common.header("seeds", "converged", "RMS error, tolerances", "worst")
        rms = np.nanmean(misses**2) ** 0.5
        common.row(count, np.isfinite(misses).sum(), rms, np.nanmax(misses))
