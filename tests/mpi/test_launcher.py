import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from helpers import command

from qmc_dolfinx.mpi.launcher import shared_memory_warning
from qmc_dolfinx.mpi.memory import memory_per_rank


def test_dockers_default_shared_memory_is_diagnosed_above_16_ranks(monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=64 << 20))
    monkeypatch.setenv("MPI_LOCALNRANKS", "16")
    assert shared_memory_warning(tmp_path) is None
    monkeypatch.setenv("MPI_LOCALNRANKS", "17")
    assert "--shm-size" in shared_memory_warning(tmp_path)


def test_ranks_share_their_nodes_memory(monkeypatch):
    alone = memory_per_rank()
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "128(x2)")
    assert memory_per_rank() == alone / 128


@pytest.mark.parametrize("terminal", [True, False])
def test_ranks_know_whether_mpirun_writes_to_a_terminal(terminal):
    script = "from qmc_dolfinx.mpi.launcher import *; print(int(launcher_has_terminal()))"
    controller, screen = os.openpty()
    errors = screen if terminal else subprocess.DEVNULL
    output = subprocess.check_output(
        command("-c", script, ranks=2), stdin=subprocess.DEVNULL, stderr=errors
    )
    os.close(controller)
    os.close(screen)
    assert output.count(b"1") == 2 * terminal
