"""Scripts and launchers that do not do what the package would like."""

import signal
import subprocess
import time

import pytest
from helpers import command, python

from qmc_dolfinx.jobs.result_file import read

DISAGREEING = """
from mpi4py import MPI
import numpy as np
import qmc_dolfinx as qmc
rank = MPI.COMM_WORLD.rank
def model(**keys):
    return qmc.FiniteElementModel(qmc.Problem(cells=4, field=qmc.Field(terms=1), **keys))
if rank == 0:  # the first use, on this rank alone
    model()([0.0])
MPI.COMM_WORLD.barrier()
for each, options, word in [
    (model(epsilon=1 + rank), {}, "equation.epsilon is 1.0 and 2.0"),
    (model(), {"seed": rank}, "sampling.seed"),
    (model(), {"points": [5, 7][rank]}, "sampling.points"),
    (qmc.FunctionModel(lambda y: y + rank, 1, names=["f"]), {}, "the function's values"),
]:
    try:
        qmc.estimate(each, **options)
    except qmc.InputError as error:
        assert word in str(error) and "comm=MPI.COMM_SELF" in str(error), error
    else:
        raise SystemExit(word)
assert qmc.estimate(qmc.FunctionModel(lambda y: y + np.random.rand(), 1), points=5).converged
from petsc4py import PETSc
assert PETSc.Vec().createMPI(6).getLocalSize() == 3 and PETSc.COMM_WORLD.size == 2
"""


def test_ranks_may_start_alone_but_must_estimate_the_same():
    job = python("-c", DISAGREEING, ranks=2)
    assert job.returncode == 0, job.stderr


STUCK = """
import os, pathlib, sys, time
from mpi4py import MPI
import qmc_dolfinx as qmc
stuck, good, blocks = int(sys.argv[1]), int(sys.argv[2]), []
def function(y):
    blocks.extend([1] * (len(y) > 2))
    if MPI.COMM_WORLD.rank == stuck and len(blocks) > good:
        pathlib.Path("stuck").touch()
        time.sleep(100)
    return y
qmc.estimate(qmc.FunctionModel(function, 1), output="r.h5")
"""


@pytest.mark.parametrize(("ranks", "stuck", "good"), [(2, 1, 0), (1, 0, 3)])
def test_work_is_stored_before_a_long_wait_and_at_once_on_a_signal(tmp_path, ranks, stuck, good):
    with subprocess.Popen(
        command("-c", STUCK, stuck, good, ranks=ranks), cwd=tmp_path, stdin=subprocess.DEVNULL
    ) as job:
        try:
            while not (tmp_path / "stuck").exists():
                assert job.poll() is None
                time.sleep(0.05)
            if ranks == 1:  # in the middle of a block
                job.send_signal(signal.SIGTERM)
            for _ in range(400):
                if is_stored := read(tmp_path / "r.h5")[1].has_solves():
                    break
                time.sleep(0.05)
        finally:
            job.kill()
    assert is_stored


def test_a_job_ends_though_only_one_rank_ever_used_a_model():
    job = python("-c", DISAGREEING.partition("for each")[0], ranks=2)
    assert job.returncode == 0, job.stderr
