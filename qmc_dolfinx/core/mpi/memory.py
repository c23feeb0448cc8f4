"""How much memory a rank may use."""

import os
import resource
from contextlib import suppress
from pathlib import Path

_ranks_on_node = 1


def ranks_on_node() -> int:
    """Return the most ranks that MPI has shown on this node, in any team so far."""
    return _ranks_on_node


def note_ranks_on_node(count: int) -> None:
    """Keep a team's count, for code that runs on one rank alone and cannot ask MPI."""
    global _ranks_on_node
    _ranks_on_node = max(_ranks_on_node, count)


def memory_per_rank() -> float:
    """Return a rank's even share of the node's or the job's bytes, within its own limit."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    share = min([physical, *_control_group_limits()]) / ranks_on_node()
    own_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return share if own_limit == resource.RLIM_INFINITY else min(share, own_limit)


def format_bytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:,.1f} GB"


def _control_group_limits() -> list[int]:
    """Return the memory limits that Slurm and Docker set, with those of the enclosing groups."""
    root = Path("/sys/fs/cgroup")
    files = [root / "memory.max", root / "memory" / "memory.limit_in_bytes"]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                files += [file.parent / folder / file.name for file in files[:2]]
    limits = []
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return limits
