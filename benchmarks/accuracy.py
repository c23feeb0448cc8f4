"""Tolerances against the known answers, over seeds. Nothing is timed; run it under mpirun.

An argument skips so many of the cases.
"""

import common  # isort: skip

import sys

from mpi4py import MPI

import numpy as np

import qmc_dolfinx as qmc

# The request, its answer, and the number of seeds
CASES = [
    ({"tol": 1e-6}, common.DISCRETE, 5),
    ({"tol": 1e-6, "engine": "auto"}, common.DISCRETE, 100),
    ({"total_tol": 1e-3}, common.CONTINUUM, 10),
    ({"total_tol": 1e-5, "engine": "auto"}, common.CONTINUUM, 10),
]

if __name__ == "__main__":
    speaks = MPI.COMM_WORLD.rank == 0
    if speaks:
        common.header("request", "seeds", "RMS error", "share within the claim", "full solves")
    for options, truth, seeds in CASES[int(sys.argv[1]) if sys.argv[1:] else 0 :]:
        model = qmc.FiniteElementModel(qmc.Problem())
        results = [
            qmc.estimate(model, mesh_check=False, seed=seed, **options) for seed in range(seeds)
        ]
        errors = np.array([result.mean - truth for result in results])
        claims = [options.get("total_tol") or result.estimates[-1].half_width for result in results]
        within = np.mean([np.abs(e) <= claim for e, claim in zip(errors, claims, strict=True)], 0)
        if speaks:
            solves = np.percentile([result.solves for result in results], [0, 50, 100])
            rms = np.sqrt(np.mean(errors**2, axis=0)).max()
            common.row(options, seeds, f"{rms:.1e}", within.min(), solves.astype(int).tolist())
