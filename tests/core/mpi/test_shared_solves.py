"""Groups of ranks that share each solve."""

import json

import numpy as np
import pytest
from helpers import SMALL, numbers_of, python, small_model

from qmc_dolfinx import FiniteElementModel, estimate, load_problem, load_result
from qmc_dolfinx.fem.discretisation import sizing

STUDY = """
[mesh]
shape = "cube"
cells = 4
[equation]
degree = 2
stabilization = "supg"
velocity = ["speed", 0, 0]
source = "exp(-9 * (y - speed / 2)^2)"
[field]
terms = 4
[[parameter]]
name = "speed"
distribution = "uniform"
lower = 0.5
upper = 1.5
[[boundary]]
where = "left"
value = "speed * y"
[[boundary]]
where = "right"
value = 1
transfer = 2
[[functional]]
kind = "flux"
boundary = ["top", "right"]
exceed = [-0.2]
[[functional]]
kind = "max"
region = "x > 0.5"
[sampling]
points = 5
shifts = 4
fields = true
"""


def run(folder, *arguments, ranks):
    return python("-m", "qmc_dolfinx.run", *arguments, ranks=ranks, cwd=folder)


NOISY = """
import sys
import numpy as np
from qmc_dolfinx.cli.main import main
from qmc_dolfinx.space.solvers.shared import SharedSolver
apply, source = SharedSolver._apply, np.random.default_rng(0)
def noisy(self, rhs):
    return apply(self, rhs) * (1 + 1e-13 * source.standard_normal(len(rhs)))
SharedSolver._apply = noisy
sys.exit(main(["run", *sys.argv[1:]]))
"""


@pytest.mark.parametrize(
    ("size", "groups"), [(2, 1), *(pytest.param(n, 2, marks=pytest.mark.slow) for n in (2, 3))]
)
def test_shared_solves_agree_with_one_rank_and_keep_their_bits(tmp_path, size, groups):
    """The second job's solver has other last digits, as MUMPS has when messages overtake."""
    (tmp_path / "s.toml").write_text(STUDY)
    model = FiniteElementModel(load_problem(tmp_path / "s.toml"))
    alone = estimate(model, points=5, shifts=4, fields=True)
    options = ["s.toml", "--ranks-per-solve", size, "--output"]
    first = run(tmp_path, *options, "1.h5", ranks=size)
    second = python("-c", NOISY, *options, "2.h5", ranks=size * groups, cwd=tmp_path)
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
    one, two = load_result(tmp_path / "1.h5"), load_result(tmp_path / "2.h5")
    np.testing.assert_allclose(one.mean, alone.mean, rtol=1e-11)
    np.testing.assert_allclose(one.fields.mean, alone.fields.mean, atol=1e-11)
    assert one.probabilities == alone.probabilities
    assert "The mesh check cannot be used with ranks_per_solve" in str(one.remarks)
    assert numbers_of(one) == numbers_of(two)
    assert np.array_equal(one.fields.mean, two.fields.mean)


SIGNAL = """
import os, signal, sys
from mpi4py import MPI
import qmc_dolfinx as qmc
from qmc_dolfinx.cli.main import main
from qmc_dolfinx.fem.discretisation import shared
solve, count = shared._Part.solve, iter(range(10**6))
def troubled(*arguments):
    if MPI.COMM_WORLD.rank == 1 and next(count) == 40:
        os.kill(os.getpid(), signal.SIGUSR1) if sys.argv[1] == "signal" else 1 / 0
    return solve(*arguments)
shared._Part.solve = troubled
sys.exit(main(["run", *sys.argv[2:]]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "message"), [("signal", "SIGUSR1"), ("failure", "ZeroDivision")]
)
def test_trouble_on_a_rank_that_does_not_lead_ends_the_job_which_resumes(
    tmp_path, trouble, message
):
    options = [*SMALL, "--ranks-per-solve", 2, "--points", 31, "--json", "--checkpoint-seconds", 0]
    stopped = python("-c", SIGNAL, trouble, *options, ranks=2, cwd=tmp_path)
    assert stopped.returncode == (3 if trouble == "signal" else 1) and message in stopped.stderr
    resumed = run(tmp_path, *options, ranks=4)
    assert "Reusing" in resumed.stderr
    mean = json.loads(resumed.stdout)["estimates"][-1]["mean"]
    np.testing.assert_allclose(mean, estimate(small_model(), points=31).mean, rtol=1e-12)


@pytest.mark.slow
def test_a_failed_solve_is_reported_once(tmp_path):
    (tmp_path / "s.toml").write_text('[mesh]\ncells = 8\n[field]\nmodes = ["3000 * x"]\n')
    job = run(tmp_path, "s.toml", "--ranks-per-solve", 2, ranks=4)
    assert job.returncode == 1 and job.stderr.count("error:") == 1 and "sample" in job.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "mpirun -n 2"),
        (["--total-tol", 1], "a total tolerance cannot be used"),
        (["--engine", "reduced"], "reduced engine cannot be used"),
    ],
)
def test_what_ranks_cannot_share_is_refused_by_name(cli, options, message):
    refused = cli("run", *SMALL, "--ranks-per-solve", 2, *options)
    assert refused.status == 2 and message in refused.err


def test_a_refusal_for_memory_suggests_ranks_and_an_iterative_solver(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "memory_per_rank", lambda: 16e9)
    (tmp_path / "s.toml").write_text('[mesh]\nshape = "cube"\ncells = 100\n[field]\nterms = 30\n')
    refused = cli("run", "s.toml", "--dry-run")
    assert "--ranks-per-solve 4" in refused.err and sizing.ITERATIVE in refused.err


def test_the_iterative_setting_agrees_with_the_direct_solver_at_a_high_peclet_number():
    direct = small_model(
        mesh="cube", cells=8, epsilon=1e-6, velocity=[1, 0.5, 0], stabilization="supg", source=1
    )
    options = dict(option.split("=") for option in sizing.ITERATIVE.split()[1::2])
    iterative = FiniteElementModel(direct.on_mesh.problem, petsc_options=options)
    y = np.random.default_rng(0).random((3, 10)) - 0.5
    np.testing.assert_allclose(iterative(y), direct(y), rtol=1e-9)
