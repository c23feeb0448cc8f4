"""What the benchmarks share. Import it first: it gives every library one thread."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

RELEASE, ROOT = "444cbc2", Path(__file__).resolve().parents[1]
SEEDS = int(os.environ.get("SEEDS", "5"))
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
# E[G1] and E[G2] of the paper's problem: on its mesh, and without finite element error
DISCRETE = (61.205061216, 61.205116470)
SMALL_EPSILON = (978.6711561, 978.6742976)  # at ε = 0.025, by a sparse grid of 1,287 points
CONTINUUM = (61.2345239, 61.2345918)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def process(*arguments: object, ranks: int = 1) -> dict[str, Any]:
    """The JSON that a new Python process prints, with the wall time of the whole process."""
    command = [MPIRUN, "-n", ranks] * (ranks > 1) + [sys.executable, *arguments]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        output = subprocess.check_output(list(map(str, command)), cwd=folder, text=True)
        return {"wall": time.perf_counter() - start, **json.loads(output)}


def run(*options: object, ranks: int = 1, plainly: bool = False) -> dict[str, Any]:
    """The final estimate of `qmc_dolfinx.run`.

    No peer checks its mesh, so neither does this, unless it runs `plainly`. Old releases must.
    """
    options += ("--no-mesh-check",) * (not plainly)
    result = process("-m", "qmc_dolfinx.run", "--json", "--quiet", *options, ranks=ranks)
    return {**result, **result["estimates"][-1]}


def release_in(folder: Path, commit: str = RELEASE) -> Path:
    """A release from git; by default 0.1.0."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """For the processes started meanwhile."""
    before = os.environ.get("PYTHONPATH", "")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(folder), before]))
    try:
        yield
    finally:
        os.environ["PYTHONPATH"] = before


def row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def logged_seconds(events: tuple[str, ...] = ("MatLUFactorNum", "MatSolve")) -> float:
    """The time that PETSc has logged so far; by default in factorisations and their solves."""
    from petsc4py import PETSc

    return sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in events)
