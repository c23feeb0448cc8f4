"""The direct engine beside the plain loop, in alternating rounds."""

import common  # isort: skip

import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from plain_loop import PlainLoop

import qmc_dolfinx as qmc

IN_PETSC = ("KSPSolve", "MatMult")  # the first holds the factorisation, the second is the residual


def timed(model: qmc.FiniteElementModel, seed: int) -> list[float]:
    """A sample's ms, and its % outside PETSc and outside the factorisation and solve alone.

    Through `estimate`, so that points, statistics and the ledger count too.
    """
    before = common.logged_seconds(IN_PETSC), common.logged_seconds()
    final = qmc.estimate(model, mesh_check=False, points=251, shifts=2, seed=seed).estimates[-1]
    inside = np.subtract((common.logged_seconds(IN_PETSC), common.logged_seconds()), before)
    return [1e3 * final.seconds / final.solves, *(100 - 100 * inside / final.seconds)]


def compare(stabilization: str) -> None:
    model = qmc.FiniteElementModel(qmc.Problem(stabilization=stabilization))
    plain, y = PlainLoop(stabilization == "supg"), np.random.default_rng(0).random((100, 200)) - 0.5
    np.testing.assert_allclose(model(y[:4]), plain(y[:4]), rtol=1e-9)
    rounds = []
    for seed in range(7):
        theirs = 1e3 * common.seconds(lambda: plain(y)) / len(y)
        ours = timed(model, seed)
        rounds.append([theirs, theirs / ours[0], *ours])
    common.row(stabilization, *np.median(rounds, axis=0))


def plume() -> None:
    """That of release 0.1.0, which has SUPG with a background velocity."""
    with tempfile.TemporaryDirectory() as name:
        model = qmc.FiniteElementModel(
            qmc.load_problem(common.release_in(Path(name)) / "demos/plume.toml")
        )
    qmc.estimate(model, mesh_check=False, points=2)
    common.row("the plume", "", "", *np.median([timed(model, seed) for seed in range(7)], axis=0))


if __name__ == "__main__":
    PETSc.Log.begin()
    common.header("case", "plain, ms", "ratio", "ours, ms", "% outside PETSc", "% outside LU")
    compare("none")
    compare("supg")
    plume()
