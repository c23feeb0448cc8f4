"""Throughput, memory, checkpoints and rank 0's overhead, with a projection to many ranks."""

import common  # isort: skip

import json
import resource
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

SCRIPT = Path(__file__).resolve()
POINTS, SHIFTS = 120011, 32


def time_calls(owner: type, name: str, log: list[float]) -> None:
    method = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        try:
            return method(*arguments)
        finally:
            log.append(time.perf_counter() - start)

    setattr(owner, name, timed)


def job(kind: str, size: int) -> None:
    from mpi4py import MPI

    import qmc_dolfinx as qmc
    from qmc_dolfinx.core.mpi.dispatch import _Dispatcher
    from qmc_dolfinx.jobs.job import Job

    log: list[float] = []
    if kind == "dispatch":  # rank 1 answers at once, so rank 0 handles as many blocks as it can
        own: list[None] = []

        def function(y: Any) -> Any:
            if MPI.COMM_WORLD.rank == 0:
                own.append(time.sleep(0.01))
            return y

        for name in ("_collect", "_top_up"):
            time_calls(_Dispatcher, name, log)
        model = qmc.FunctionModel(function, 2, names=["a", "b"], cost=1.0)  # a point a block
        qmc.estimate(model, rule="mc", points=size // 2, shifts=2, output="r.h5")
        figures = {"a block": sum(log) / (size - len(own))}
    else:
        time_calls(Job, "save", log)
        options: dict[str, Any] = {"points": 251, "shifts": size // 251 + 1}
        if kind == "checkpoints":
            options = {
                "points": POINTS,
                "shifts": SHIFTS,
                "time_limit": size,
                "checkpoint_seconds": 1,
            }
        qmc.estimate(
            qmc.FiniteElementModel(qmc.Problem()), mesh_check=False, output="r.h5", **options
        )
        peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
        figures = {"MB": peak * 1024 / 1e6, "a checkpoint": statistics.mean(log or [0])}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def throughput() -> tuple[float, float]:
    """Two ranks over two independent processes, and the seconds of a solve."""
    ratios = []
    for _ in range(3):
        with ThreadPoolExecutor() as pool:
            alone = list(pool.map(lambda seed: common.run("--shifts", 8, "--seed", seed), (1, 2)))
        together = common.run(ranks=2)
        rate = sum(each["solves"] / each["seconds"] for each in alone)
        ratios.append(together["solves"] / together["seconds"] / rate)
    return statistics.median(ratios), 2 / rate


def main() -> None:
    common.run("--points", 2)  # compiles the forms
    ratio, solve = throughput()
    memory = [common.process(SCRIPT, "memory", n, ranks=2)["MB"] for n in (1000, 10000)]
    checkpoint = common.process(SCRIPT, "checkpoints", 10, ranks=2)["a checkpoint"]
    dispatch = [common.process(SCRIPT, "dispatch", n, ranks=2)["a block"] for n in (6000, 60000)]
    start_up = common.process("-m", "qmc_dolfinx", "lattice", "--points", POINTS, "--json")["wall"]
    common.header("measure", "value")
    common.row("two ranks over two independent processes", ratio)
    common.row("a rank's peak MB at 1,000 and 10,000 solves", f"{memory[0]:.0f}, {memory[1]:.0f}")
    common.row("ms a checkpoint", 1e3 * checkpoint)
    common.row("% of a run, at one a minute", 100 * checkpoint / 60)
    common.row(
        "rank 0's µs a block, of 6,000 and 60,000",
        f"{1e6 * dispatch[0]:.0f}, {1e6 * dispatch[1]:.0f}",
    )
    common.row("ms a solve", 1e3 * solve)
    common.row("seconds to start and build the vector", start_up)

    block = 64  # solves, for this N on the paper's mesh
    work, handling = POINTS * SHIFTS * solve, POINTS * SHIFTS / block * max(dispatch)
    common.header("ranks (projection)", "seconds", "% efficiency of sampling", "% of the whole job")
    for ranks in (128, 1024):
        # Rank 0's handling is shared work until it fills that rank; the last block runs alone.
        sampling = max((work + handling) / ranks, handling) + block * solve
        total = sampling * (1 + checkpoint / 60) + start_up
        common.row(ranks, total, 100 * work / ranks / sampling, 100 * work / ranks / total)


if __name__ == "__main__":
    job(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main()
