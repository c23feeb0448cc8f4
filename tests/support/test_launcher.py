import shutil
from types import SimpleNamespace

from qmc_dolfinx.support.launcher import shared_memory_warning
from qmc_dolfinx.support.memory import memory_per_rank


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
