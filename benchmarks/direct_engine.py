"""The direct engine beside the plain loop, in alternating rounds."""

import common  # isort: skip

import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from plain_loop import PlainLoop

import qmc_dolfinx as qmc


def compare(stabilization: str) -> None:
    model = qmc.FiniteElementModel(qmc.Problem(stabilization=stabilization))
    plain, y = PlainLoop(stabilization == "supg"), np.random.default_rng(0).random((100, 200)) - 0.5
    np.testing.assert_allclose(model(y[:4]), plain(y[:4]), rtol=1e-9)
    rounds = []
    for seed in range(7):
        theirs, logged = (
            common.seconds(lambda: plain(y)) / len(y),
            common.factor_and_solve_seconds(),
        )
        # Through `estimate`, so that points, statistics and the ledger count too
        final = qmc.estimate(model, points=251, shifts=2, seed=seed).estimates[-1]
        outside = 1 - (common.factor_and_solve_seconds() - logged) / final.seconds
        ours = final.seconds / final.solves
        rounds.append([1e3 * theirs, 1e3 * ours, theirs / ours, 100 * outside])
    common.row(stabilization, *np.median(rounds, axis=0))


def plume() -> None:
    """That of release 0.1.0, which has SUPG with a background velocity."""
    with tempfile.TemporaryDirectory() as name:
        model = qmc.FiniteElementModel(
            qmc.load_problem(common.release_in(Path(name)) / "demos/plume.toml")
        )
    qmc.estimate(model, points=2)
    rounds = []
    for seed in range(7):
        logged = common.factor_and_solve_seconds()
        final = qmc.estimate(model, points=251, shifts=2, seed=seed).estimates[-1]
        outside = 1 - (common.factor_and_solve_seconds() - logged) / final.seconds
        rounds.append([1e3 * final.seconds / final.solves, 100 * outside])
    ours, outside = np.median(rounds, axis=0)
    common.row("the plume", "", ours, "", outside)


if __name__ == "__main__":
    PETSc.Log.begin()
    common.header("stabilization", "plain, ms", "ours, ms", "ratio", "% outside factor and solve")
    compare("none")
    compare("supg")
    plume()
