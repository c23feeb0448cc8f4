"""What mpirun or srun says about this process, read without starting MPI."""

import os
import re
import shutil
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

from qmc_dolfinx.core.errors import InputError

# Each launcher's variables for the number of ranks, and for this process's rank
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SHARED_MEMORY_PER_RANK = 4 << 20  # MPICH's queues


def launched() -> tuple[int, int]:
    """Return the number of processes that were started, and this one's rank."""
    for size_name, rank_name in _VARIABLES[: -1 if _is_in_slurms_shell() else None]:
        size = os.environ.get(size_name, "")
        rank = os.environ.get(rank_name, "")
        if size.isdigit():
            return int(size), int(rank) if rank.isdigit() else 0
    return 1, 0


def launched_on_node() -> int:
    """Return how many processes the launcher started on this node. Once MPI runs, ask that."""
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        if re.fullmatch(r"[1-9]\d*", count := os.environ.get(name, "")):
            return int(count)
    if _is_in_slurms_shell():
        return 1
    # Such as 64(x2),4, for the step's nodes in order
    listed = re.findall(
        r"([1-9]\d*)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    )
    counts = [int(count) for count, nodes in listed for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    return (
        counts[int(node)] if node.isdigit() and int(node) < len(counts) else max(counts, default=1)
    )


def check_launcher() -> None:
    """Refuse Open MPI's mpirun with pip's MPICH, which would abort and name no remedy."""
    is_chosen = {"MPI4PY_MPIABI", "MPI4PY_LIBMPI"} & os.environ.keys()
    if "OMPI_COMM_WORLD_SIZE" not in os.environ or is_chosen:
        return
    own = Path(sys.prefix, "bin", "mpirun")
    if any(Path(sysconfig.get_path("platlib")).glob("mpich-*.dist-info")):
        raise InputError(
            f"this mpirun belongs to another MPI, Open MPI, than the MPICH that pip installed: use "
            f"{own}, or install this package where DOLFINx was built with Open MPI"
        )


def leave_slurms_shell() -> None:
    """Keep a program typed into `srun --pty bash` from waiting for the other shells.

    This must run before MPI starts.
    """
    if _is_in_slurms_shell() and "MPI_LOCALNRANKS" not in os.environ:
        for name in ("PMI_FD", "PMI_RANK", "PMI_SIZE", "PMI_JOBID"):
            os.environ.pop(name, None)


def _is_in_slurms_shell() -> bool:
    """Say whether Slurm's task is an interactive shell, whose variables describe no job of ours.

    A step started from that shell inherits the terminal's port, but its tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        task = Path("/proc", os.environ["SLURM_TASK_PID"])
        is_other = task.name != str(os.getpid())
        return is_other and str((task / "fd" / "0").readlink()).startswith(("/dev/pts", "/dev/tty"))
    except (KeyError, OSError):
        return True


def shared_memory_warning(folder: Path = Path("/dev/shm")) -> str | None:
    """Return a warning if shared memory is so small that MPI may crash without a word."""
    ranks = launched_on_node()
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
    """Say whether the mpirun above this process writes to a terminal. Ranks only see its pipe."""
    process = Path("/proc", str(os.getppid()))
    with suppress(OSError):
        for _ in range(3):  # a proxy and a wrapper script may stand between
            if (process / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun")):
                return str((process / "fd" / "2").readlink()).startswith(("/dev/pts", "/dev/tty"))
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = process.with_name(parent)
    return False
