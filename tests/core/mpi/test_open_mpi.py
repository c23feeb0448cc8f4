"""Dispatch, signals and checkpoints under Debian's Open MPI. mpi4py's wheel loads either MPI, and a
FunctionModel needs no DOLFINx, which is built for MPICH.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from helpers import python

from qmc_dolfinx.jobs.result_file import read

LAUNCHER = shutil.which("mpirun.openmpi")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not LAUNCHER, reason="Open MPI is absent")]
MPIRUN = [LAUNCHER, "--allow-run-as-root", "--oversubscribe", "-n"]
ITS_LIBRARY = {"MPI4PY_MPIABI": "openmpi", "MPI4PY_LIBMPI": "libmpi.so.40"}

SCRIPT = """
import json, os, sys, time
from mpi4py import MPI
import numpy as np
import qmc_dolfinx as qmc
options, nap, failing = json.loads(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
def function(y):
    time.sleep(nap * (len(y) > 2))
    if MPI.COMM_WORLD.rank == failing and len(y) > 2:
        raise ValueError("no such sample")
    return np.exp(y[:, :, None] / np.arange(1, 101)).prod(axis=1)
result = qmc.estimate(qmc.FunctionModel(function, 6), **options)
if MPI.COMM_WORLD.rank == 0:
    numbers = [result.mean.tolist(), result.standard_error.tolist(), result.variance.tolist()]
    print(json.dumps([MPI.get_vendor()[0], numbers]))
"""


def start(ranks, options, cwd, nap=0.0, failing=-1):
    return subprocess.Popen(
        [
            *MPIRUN,
            str(ranks),
            sys.executable,
            "-c",
            SCRIPT,
            json.dumps(options),
            str(nap),
            str(failing),
        ],
        cwd=cwd,
        env=os.environ | ITS_LIBRARY,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def under_open_mpi(ranks, options, cwd):
    out, err = start(ranks, options, cwd).communicate(timeout=200)
    assert out, err
    vendor, numbers = json.loads(out)
    assert vendor == "Open MPI"
    return numbers


def under_mpich(options):
    vendor, numbers = json.loads(python("-c", SCRIPT, json.dumps(options), 0, -1, ranks=2).stdout)
    assert vendor == "MPICH"
    return numbers


@pytest.mark.parametrize(
    "options", [{"points": [251, 1024]}, {"tol": 1e-4}, {"points": 127, "sensitivity": True}]
)
def test_one_and_four_ranks_give_mpichs_bits(tmp_path, options):
    assert under_open_mpi(1, options, tmp_path) == under_mpich(options)
    assert under_open_mpi(4, options, tmp_path) == under_mpich(options)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGUSR1", "a killed rank", "all killed"])
def test_a_stopped_or_killed_job_resumes_to_the_same_bits(tmp_path, name):
    request, path = {"points": 251, "shifts": 400}, tmp_path / "r.h5"
    # A signal must store the work by itself. A kill leaves only the checkpoints.
    options = request | {"output": "r.h5", "checkpoint_seconds": 600 if "SIG" in name else 0.1}
    with start(4, options, tmp_path, nap=0.1) as job:
        while not path.exists():
            assert job.poll() is None, job.stderr.read()
            time.sleep(0.05)
        time.sleep(1.5)
        ranks = psutil.Process(job.pid).children()
        if "SIG" in name:
            job.send_signal(getattr(signal, name))
        else:
            for process in ranks[-1:] if name == "a killed rank" else [job, *ranks]:
                process.kill()
        out, _ = job.communicate(timeout=60)
    psutil.wait_procs(ranks, timeout=10)
    result, ledger = read(path)
    assert not out and not result.converged and ledger.has_solves()
    assert under_open_mpi(3, options, tmp_path) == under_mpich(request)


@pytest.mark.parametrize("failing", [0, 2])
def test_an_error_on_one_rank_ends_the_job_and_is_said_once(tmp_path, failing):
    job = start(4, {"shifts": 400}, tmp_path, nap=0.01, failing=failing)
    err = job.communicate(timeout=60)[1]
    assert job.returncode and err.count("RunError: ") == 1 and "no such sample" in err, err


def test_its_launcher_with_mpichs_library_is_diagnosed(tmp_path):
    command = [*MPIRUN, "2", sys.executable, "-m", "qmc_dolfinx.run"]
    job = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert job.returncode == 2 and job.stderr.count("belongs to another MPI") == 1, job.stderr
