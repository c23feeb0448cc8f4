"""Tolerances against the known answers, over ten seeds. Nothing is timed; run it under mpirun."""

import common  # isort: skip

from mpi4py import MPI

import numpy as np

import qmc_dolfinx as qmc

CASES = [
    (1, {"tol": 1e-6}, common.DISCRETE),
    (1, {"tol": 1e-6, "engine": "reduced"}, common.DISCRETE),
    (1, {"total_tol": 1e-3}, common.CONTINUUM),
    (2, {"total_tol": 1e-5}, common.CONTINUUM),
]

if __name__ == "__main__":
    speaks = MPI.COMM_WORLD.rank == 0
    if speaks:
        common.header(
            "degree", "request", "RMS error, G1", "RMS error, G2", "solves", "finest level"
        )
    for degree, options, truth in CASES:
        model = qmc.FiniteElementModel(qmc.Problem(degree=degree))
        results = [qmc.estimate(model, seed=seed, **options) for seed in range(10)]
        errors = np.sqrt(np.mean([(result.mean - truth) ** 2 for result in results], axis=0))
        finest = {result.estimates[-1].terms[-1].label for result in results}
        if speaks:
            solves = sorted(result.solves for result in results)
            common.row(degree, options, *(f"{error:.1e}" for error in errors), solves, finest)
