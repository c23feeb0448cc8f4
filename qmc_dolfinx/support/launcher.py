"""What mpirun or srun says about this process, read without starting MPI."""

import os
import re

# Each launcher's variables for the number of ranks, and for this process's rank
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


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
