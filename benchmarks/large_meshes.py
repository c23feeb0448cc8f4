"""Large cubes: memory with shared solves, growth, and a million unknowns.

Arguments name the parts to run: shared, growth, million. Each takes minutes.
"""

import common  # isort: skip

import json
import resource
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

SCRIPT = Path(__file__).resolve()
ITERATIVE = {"ksp_type": "bcgs", "pc_type": "bjacobi"}


def job(cells: int, ranks: int, is_iterative: bool, seed: int) -> None:
    """Two samples, through `estimate`, so that warnings and the vector count as set-up."""
    from mpi4py import MPI

    from petsc4py import PETSc

    import qmc_dolfinx as qmc

    PETSc.Log.begin()
    start, field = time.perf_counter(), qmc.Field(kind="gaussian", terms=30, variance=0.1)
    problem = qmc.Problem(
        mesh="cube",
        cells=cells,
        epsilon=1e-3,
        stabilization="supg",
        velocity=[1, 0.5, 0.25],
        source=1,
        field=field,
    )
    model = qmc.FiniteElementModel(problem, petsc_options=ITERATIVE if is_iterative else None)
    options = {"ranks_per_solve": ranks} if ranks > 1 else {}
    final = qmc.estimate(model, rule="mc", points=1, shifts=2, seed=seed, **options).estimates[-1]
    whole, solves = time.perf_counter() - start, PETSc.Log.Event("KSPSolve").getPerfInfo()
    peak = MPI.COMM_WORLD.allreduce(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, MPI.MAX
    )
    if MPI.COMM_WORLD.rank == 0:
        found = {"setup": whole - final.seconds, "sample": final.seconds / 2, "GB": peak * 1.024}
        projected = model.size.bytes / 1e9
        print(
            json.dumps(
                found
                | {"solver": solves["time"] / 3, "projected": projected, "mean": final.mean[0]}
            )
        )


def measured(cells: int, ranks: int = 1, is_iterative: bool = False, seed: int = 0) -> dict:
    return common.process(SCRIPT, "job", cells, ranks, int(is_iterative), seed, ranks=ranks)


def million() -> None:
    """A million unknowns, beside release 0.2.0. A small cube first compiles the forms."""
    common.header("release", "set-up, s", "a sample, s", "in PETSc, s", "GB", "projected")
    with tempfile.TemporaryDirectory() as name:
        packages = {"this": common.ROOT, "0.2.0": common.release_in(Path(name), "d1e55d0")}
        for label, package in packages.items():
            with common.importing_from(package):
                measured(22, is_iterative=True)
                runs = [
                    measured(99, is_iterative=True, seed=s) for s in range(min(common.SEEDS, 3))
                ]
            common.row(label, *medians(runs, "setup", "sample", "solver", "GB", "projected"))


def medians(runs: list[dict], *keys: str) -> list[float]:
    return [median(run[key] for run in runs) for key in keys]


def shared() -> None:
    common.header("ranks a solve", "set-up, s", "a sample, s", "GB a rank")
    pairs = [[measured(40, ranks, seed=seed) for ranks in (1, 2)] for seed in range(common.SEEDS)]
    for ranks, runs in enumerate(zip(*pairs, strict=True), 1):
        common.row(ranks, *medians(list(runs), "setup", "sample", "GB"))


def growth(cells: int, seeds: int) -> None:
    common.header("unknowns", "set-up, s", "a sample, s", "in PETSc, s", "GB", "projected")
    runs = [measured(cells, is_iterative=True, seed=seed) for seed in range(seeds)]
    common.row((cells + 1) ** 3, *medians(runs, "setup", "sample", "solver", "GB", "projected"))


if __name__ == "__main__":
    if sys.argv[1:2] == ["job"]:
        job(*map(int, sys.argv[2:]))
    else:
        parts = {
            "shared": shared,
            "growth": lambda: growth(46, common.SEEDS),
            "million": million,
        }
        for part in sys.argv[1:] or parts:
            parts[part]()
