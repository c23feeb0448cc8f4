"""Tolerances against the known answers, over ten seeds. Nothing is timed; run it under mpirun.

An argument skips so many of the cases.
"""

import common  # isort: skip

import sys

from mpi4py import MPI

import numpy as np

import qmc_dolfinx as qmc

CASES = [
    ({"tol": 1e-6}, common.DISCRETE),
    ({"tol": 1e-6, "engine": "reduced"}, common.DISCRETE),
    ({"total_tol": 1e-3}, common.CONTINUUM),
    ({"total_tol": 1e-5}, common.CONTINUUM),
]

if __name__ == "__main__":
    speaks = MPI.COMM_WORLD.rank == 0
    if speaks:
        common.header("request", "RMS error, G1", "RMS error, G2", "solves", "finest level")
    for options, truth in CASES[int(sys.argv[1]) if sys.argv[1:] else 0 :]:
        model = qmc.FiniteElementModel(qmc.Problem())
        results = [qmc.estimate(model, seed=seed, **options) for seed in range(10)]
        errors = np.sqrt(np.mean([(result.mean - truth) ** 2 for result in results], axis=0))
        finest = {result.estimates[-1].terms[-1].label for result in results}
        if speaks:
            solves = sorted(result.solves for result in results)
            common.row(options, *(f"{error:.1e}" for error in errors), solves, finest)
