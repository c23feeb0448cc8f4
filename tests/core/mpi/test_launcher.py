import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from helpers import command, python

from qmc_dolfinx.core.mpi.launcher import launched, launched_on_node, shared_memory_warning


def test_dockers_default_shared_memory_is_diagnosed_above_16_ranks(monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=64 << 20))
    monkeypatch.setenv("MPI_LOCALNRANKS", "16")
    assert shared_memory_warning(tmp_path) is None
    monkeypatch.setenv("MPI_LOCALNRANKS", "17")
    assert "--shm-size" in shared_memory_warning(tmp_path)


def test_ranks_share_their_nodes_memory_whatever_the_launcher_says():
    script = """
import os, resource
from mpi4py import MPI
from qmc_dolfinx.core.mpi.memory import memory_per_rank
from qmc_dolfinx.core.mpi.team import Team
os.environ["MPI_LOCALNRANKS"] = "64"
resource.setrlimit(resource.RLIMIT_AS, 2 * resource.getrlimit(resource.RLIMIT_AS)[1:])
alone = memory_per_rank()
with Team(MPI.COMM_WORLD) as team:
    if team.is_root:
        print(alone / memory_per_rank())
"""
    assert float(python("-c", script, ranks=3).stdout) == pytest.approx(3)


@pytest.mark.parametrize("terminal", [True, False])
def test_ranks_know_whether_mpirun_writes_to_a_terminal(terminal):
    script = "from qmc_dolfinx.core.mpi.launcher import *; print(int(launcher_has_terminal()))"
    controller, screen = os.openpty()
    errors = screen if terminal else subprocess.DEVNULL
    output = subprocess.check_output(
        command("-c", script, ranks=2), stdin=subprocess.DEVNULL, stderr=errors
    )
    os.close(controller)
    os.close(screen)
    assert output.count(b"1") == 2 * terminal


@pytest.mark.parametrize(
    ("tasks", "node", "ranks"),
    [("4,1", "1", 1), ("64(x2),4", "1", 64), ("64(x2),4", "2", 4), ("1,4", "", 4)],
)
def test_each_node_counts_its_own_tasks(monkeypatch, tasks, node, ranks):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", tasks)
    monkeypatch.setenv("SLURM_NODEID", node)
    assert launched_on_node() == ranks


@pytest.mark.parametrize("is_shell", [True, False])
def test_a_run_typed_into_slurms_shell_is_serial_but_a_step_from_it_is_not(monkeypatch, is_shell):
    controller, screen = os.openpty()
    with subprocess.Popen(["sleep", "60"], stdin=screen if is_shell else subprocess.PIPE) as task:
        variables = {
            "PTY_PORT": 1,
            "STEP_NUM_TASKS": 4,
            "STEP_TASKS_PER_NODE": 4,
            "TASK_PID": task.pid,
        }
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        found = launched()[0], launched_on_node()
        task.kill()
    os.close(controller)
    os.close(screen)
    assert found == ((1, 1) if is_shell else (4, 4))
