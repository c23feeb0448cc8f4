"""Error claims on generated problems with exact answers. Nothing is timed.

Under mpirun each rank takes its own problems.
Arguments: `layers`, `hard` or `fronts`, the first seed, and how many.
"""

import common  # isort: skip

import logging
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

import qmc_dolfinx as qmc

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact_problems import generate
from front_problems import generate_front
from hard_problems import generate_hard

SETS = {"layers": generate, "hard": generate_hard, "fronts": generate_front}
PATIENCE = 60  # seconds, after which a problem counts as not converged


def judge(kind: str, seed: int, folder: Path) -> tuple[float, float]:
    """The error of --total-tol in tolerances, and the true error over the budget's; NaN
    where nothing is claimed.
    """
    case, alone = SETS[kind](seed, folder), {"comm": MPI.COMM_SELF, "time_limit": PATIENCE}
    model = qmc.FiniteElementModel(case.problem)
    adapted, miss, ratio = qmc.estimate(model, total_tol=case.tolerance, **alone), np.nan, np.nan
    if adapted.converged:
        miss = abs(adapted.mean[0] - case.truth) / case.tolerance
    try:
        plain = qmc.estimate(model, points=8, shifts=8, error_budget=True, **alone)
        if budget := plain.error_budget:
            claimed = budget["mesh"] + budget["truncation"] + 2 * budget["sampling"]
            ratio = abs(plain.mean[0] - case.truth) / (claimed[0] + 1e-9 * abs(case.truth))
    except qmc.InputError as error:
        if "too small for the mesh" not in str(error):
            raise
    print(
        f"{case.name}: {miss:.2f} tolerances, {ratio:.2f} of the budget",
        file=sys.stderr,
        flush=True,
    )
    return miss, ratio


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    kind = sys.argv[1]
    first, count = map(int, sys.argv[2:] or (0, 200))
    world = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as name:
        own = [
            judge(kind, seed, Path(name))
            for seed in range(first, first + count)[world.rank :: world.size]
        ]
    misses, ratios = np.array(world.allreduce(own)).T
    if world.rank == 0:
        common.header("problems", "converged", "worst, tolerances", "RMS", "budgets", "worst ratio")
        common.row(
            *(count, np.isfinite(misses).sum(), np.nanmax(misses), np.nanmean(misses**2) ** 0.5),
            *(np.isfinite(ratios).sum(), np.nanmax(ratios)),
        )
