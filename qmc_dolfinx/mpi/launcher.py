"""What mpirun or srun says about this process, read without starting MPI."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

# Each launcher's variables for the number of ranks, and for this process's rank
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SHARED_MEMORY_PER_RANK = 4 << 20  # MPICH's queues


def launched() -> tuple[int, int]:
    """The number of processes that were started, and this one's rank."""
    for size_name, rank_name in _VARIABLES:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "")
        if size.isdigit():
            return int(size), int(rank) if rank.isdigit() else 0
    return 1, 0


def ranks_on_node() -> int:
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"):
        if count := re.match(r"[1-9]\d*", os.environ.get(name, "")):
            return int(count[0])
    return 1


def shared_memory_warning(folder: Path = Path("/dev/shm")) -> str | None:
    """MPI crashes as it starts, without a word of the cause, if this is too small."""
    ranks = ranks_on_node()
    if ranks == 1 or not folder.is_dir():
        return None
    free = shutil.disk_usage(folder).free
    if free >= ranks * _SHARED_MEMORY_PER_RANK:
        return None
    return (
        f"Warning: {folder} has {free >> 20} MB free, and MPI may crash with {ranks} ranks. "
        "In Docker, pass --shm-size=2g."
    )


def launcher_has_terminal() -> bool:
    """Whether the mpirun above this process writes to a terminal; ranks only see its pipe."""
    process = Path("/proc", str(os.getppid()))
    with suppress(OSError):
        for _ in range(3):  # a proxy and a wrapper script may stand between
            if (process / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun")):
                return str((process / "fd" / "2").readlink()).startswith(("/dev/pts", "/dev/tty"))
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = process.with_name(parent)
    return False
