"""Real jobs under mpirun."""

import json
import shutil
import sysconfig

import numpy as np
import pytest
from helpers import SMALL, numbers_of, python

from qmc_dolfinx import load_result
from qmc_dolfinx.jobs.result_file import read

EVERY_ESTIMATOR = """
import qmc_dolfinx as qmc
sines = qmc.FiniteElementModel(qmc.Problem(cells=8, field=qmc.Field(terms=10)))
field = qmc.Field(kind="gaussian", terms=5, variance=0.01, correlation_length=1)
gaussian = qmc.FiniteElementModel(qmc.Problem(cells=8, field=field))
for i, (model, options) in enumerate([
    (sines, dict(points=[601, 31], shifts=3, repeats=2, fields=True, error_budget=True)),
    (sines, dict(points=2, shifts=2, rule="mc")),  # fewer blocks than ranks
    (sines, dict(tol=1e-5, engine="reduced")),
    (sines, dict(total_tol=0.1)),
    (gaussian, dict(points=31, rule="lattice")),
]):
    assert qmc.estimate(model, output=f"{i}.h5", **options).mean.shape == (2,)
"""


@pytest.mark.parametrize("sizes", [(1, 3), pytest.param((1, 2, 8), marks=pytest.mark.slow)])
def test_results_are_the_same_to_the_last_bit_on_any_number_of_ranks(tmp_path, sizes):
    outcomes = []
    for ranks in sizes:
        (folder := tmp_path / str(ranks)).mkdir()
        job = python("-c", EVERY_ESTIMATOR, ranks=ranks, cwd=folder)
        assert job.returncode == 0, job.stderr
        results = [load_result(folder / f"{i}.h5") for i in range(5)]
        extras = results[0].fields.standard_deviation, results[0].error_budget["mesh"]
        outcomes.append([*map(numbers_of, results), *map(np.ndarray.tolist, extras)])
    assert outcomes[1:] == outcomes[:-1]


@pytest.mark.slow
def test_eight_ranks_compile_each_form_once_and_speak_once(tmp_path):
    compiler = tmp_path / "cc"
    real = shutil.which(sysconfig.get_config_var("CC").split()[0])
    compiler.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\nexec {real} "$@"\n')
    compiler.chmod(0o755)
    env = {"XDG_CACHE_HOME": str(tmp_path), "CC": str(compiler)}
    job = python("-m", "qmc_dolfinx.run", *SMALL, "--json", ranks=8, cwd=tmp_path, env=env)
    assert job.returncode == 0, job.stderr
    assert json.loads(job.stdout)["converged"]
    calls = (tmp_path / "calls").read_text().splitlines()
    compiled = [line for line in calls if " -c " in line or "routine.c" in line]
    assert len(compiled) == len(list((tmp_path / "fenics" / "qmc_dolfinx").iterdir())) > 2


FAILING = """
import sys, time
from mpi4py import MPI
import qmc_dolfinx as qmc
failing, good_blocks, seconds, blocks = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), []
def function(y):
    if len(y) > 2:  # not the two points that identify the function
        blocks.append(len(y))
        is_failing = MPI.COMM_WORLD.rank == failing
        time.sleep(0.5 if is_failing else seconds)
        if is_failing and len(blocks) > good_blocks:
            raise ZeroDivisionError("the model's own mistake")
    return y
qmc.estimate(qmc.FunctionModel(function, 1), points=4001, output="r.h5")
"""


@pytest.mark.parametrize("failing", [0, 2])
def test_an_exception_on_one_rank_ends_the_job_with_one_message(tmp_path, failing):
    job = python("-c", FAILING, failing, 1, 0.1, ranks=3, cwd=tmp_path)
    assert job.returncode == 1
    assert job.stderr.count("RunError") == 1
    result, ledger = read(tmp_path / "r.h5")
    assert "the model's own mistake" in result.stop_reason
    assert ledger.has_solves()


@pytest.mark.parametrize("failing", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_ranks_too_busy_to_hear_of_a_failure_are_aborted(tmp_path, failing):
    job = python("-c", FAILING, failing, 0, 1000, ranks=2, cwd=tmp_path)
    assert job.returncode != 0
    assert job.stderr.count("the model's own mistake") == 1
    assert not load_result(tmp_path / "r.h5").converged


COUNTING = """
import sys, time
from mpi4py import MPI
import qmc_dolfinx as qmc
from threadpoolctl import threadpool_info
blocks, threads = 0, set()
def function(y):
    global blocks
    if len(y) == 2:  # the points by which the ranks compare their functions
        return y
    if not blocks:
        threads.update(pool["num_threads"] for pool in threadpool_info())
    blocks += 1
    time.sleep(0.2 if MPI.COMM_WORLD.rank == int(sys.argv[1]) else 0.005)
    return y
qmc.estimate(qmc.FunctionModel(function, 1, names=["y"]))
counts = MPI.COMM_WORLD.gather(blocks)
assert threads == {1}
if counts:
    print(counts)
"""


@pytest.mark.parametrize("slow", [0, 1])
def test_a_slow_rank_gets_little_work_and_each_uses_one_thread(slow):
    job = python("-c", COUNTING, slow, ranks=3, env={"OPENBLAS_NUM_THREADS": "2"})
    assert job.returncode == 0, job.stderr
    counts = json.loads(job.stdout)
    assert sum(counts) == 128
    assert 0 < counts[slow] < 128 / 8


def test_a_waiting_rank_sleeps_and_communicators_are_freed():
    script = """
import time
from mpi4py import MPI
from qmc_dolfinx.core.mpi.team import Team
naps, sleep = [], time.sleep
with Team(MPI.COMM_WORLD) as team:
    time.sleep = lambda seconds: (naps.append(seconds), sleep(seconds))
    team.on_root(lambda: sleep(1))
    assert team.is_root or sum(naps) > 0.5
assert team.comm == MPI.COMM_NULL
"""
    job = python("-c", script, ranks=2)
    assert job.returncode == 0, job.stderr


def test_another_mpis_launcher_is_diagnosed_once(tmp_path):
    copies = [
        python(
            *("-m", "qmc_dolfinx.run"),
            cwd=tmp_path,
            env={"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": rank},
        )
        for rank in "01"
    ]
    assert [copy.returncode for copy in copies] == [2, 2]
    assert "belongs to another MPI" in copies[0].stderr
    assert not copies[1].stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments", [["--epsilon", "0"], ["--epsilom", "1"], ["study.toml"], ["--max-solves", "1"]]
)
def test_bad_input_gives_one_message_on_three_ranks(tmp_path, arguments):
    (tmp_path / "study.toml").write_text('[[functional]]\nkind = "average"\nregion = "x > 2"')
    job = python("-m", "qmc_dolfinx.run", *SMALL, *arguments, ranks=3, cwd=tmp_path)
    assert job.returncode == 2
    assert job.stderr.startswith("error: ")
    assert job.stderr.count("\n") == 1
