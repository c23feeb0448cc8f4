"""A *team* is the ranks of a job, with collective calls that cannot leave a rank hanging.

Waiting ranks sleep instead of spinning, so that more ranks than cores do no harm. An error on one
rank is raised on all. Methods are collective unless they say otherwise, and one rank alone goes
through the same interface without any messages.
"""

import pickle
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from qmc_dolfinx.core.errors import InputError, RunError, as_reportable, exit_status
from qmc_dolfinx.core.mpi.launcher import launched
from qmc_dolfinx.core.mpi.memory import note_ranks_on_node

GRACE = 4.0  # seconds that a failed job waits for busy ranks before it aborts them


def wait_until(ready: Callable[[], object], patience: float = np.inf) -> bool:
    """Poll with ever longer naps until `ready`. Return False if the patience runs out first."""
    start = time.monotonic()
    while not ready():
        waited = time.monotonic() - start
        if waited > patience:
            return False
        time.sleep(min(waited / 10, 0.05))
    return True


def world() -> MPI.Intracomm:
    """Return COMM_WORLD, or raise InputError if the launcher's processes do not know each other."""
    size, rank = launched()
    if size > 1 and MPI.COMM_WORLD.size == 1:
        error = InputError(
            f"the launcher started {size} processes, but each sees itself alone: it belongs to "
            f"another MPI than mpi4py's, {MPI.get_vendor()[0]}. Use the mpirun that came with "
            "DOLFINx, or under Slurm try srun --mpi=pmi2 or --mpi=pmix"
        )
        if rank:
            silence(error)
        raise error
    return MPI.COMM_WORLD


def silence(error: BaseException) -> None:
    """Print no traceback for an error that another rank reports, so the user reads it once."""
    report = sys.excepthook

    def hook(kind: type[BaseException], value: BaseException, trace: TracebackType | None) -> None:
        if value is not error:
            report(kind, value, trace)

    sys.excepthook = hook


class Team:
    """The ranks of `comm`. Use it as a context, which frees its own communicator.

    `while_waiting` is called with the seconds waited so far, which lets a job store its work.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.rank = comm.rank
        self.size = comm.size
        self.is_root = comm.rank == 0
        self.comm = comm
        self.while_waiting: Callable[[float], None] = lambda seconds: None
        if self.size > 1:  # a communicator of our own keeps our messages from the user's
            self.comm, request = comm.Idup()
            wait_until(request.Test)
            note_ranks_on_node(self._count_neighbours())

    def _count_neighbours(self) -> int:
        """Return the ranks on this node.

        Splitting the communicator would tell too, but it spins.
        """
        name = MPI.Get_processor_name().encode().ljust(MPI.MAX_PROCESSOR_NAME)
        names = np.empty(self.size, dtype=f"S{len(name)}")
        wait_until(self.comm.Iallgather(name, names.view(np.uint8)).Test)
        return int((names == name).sum())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.size > 1:
            self.comm.Free()

    def wait(self, ready: Callable[[], object], patience: float = np.inf) -> bool:
        """Wait for other ranks, which may be dead, as `wait_until` does. It is not collective."""
        start = time.monotonic()

        def is_ready() -> object:
            if not (result := ready()):
                self.while_waiting(time.monotonic() - start)
            return result

        return wait_until(is_ready, patience)

    def broadcast[T](self, value: T, root: int = 0) -> T:
        if self.size == 1:
            return value
        data = pickle.dumps(value) if self.rank == root else b""
        length = np.array([len(data)])
        self.wait(self.comm.Ibcast(length, root).Test)
        buffer = bytearray(data or int(length[0]))
        self.wait(self.comm.Ibcast(buffer, root).Test)
        return value if self.rank == root else pickle.loads(buffer)

    def on_root[T](self, work: Callable[[], T]) -> T:
        """Return on every rank the result of work that rank 0 alone does."""
        own = attempt(work if self.is_root else lambda: None)
        result, error = self.broadcast(own)
        self.raise_if(error)
        return result

    def on_all[T](self, work: Callable[[], T]) -> T:
        """Return each rank's own result, or raise on all the error of the first that failed."""
        result, error = attempt(work)
        if self.size > 1:
            first = np.array([self.size if error is None else self.rank])
            request = self.comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
            # Bad input is the same on all ranks, so the others will come.
            patient = error is None or isinstance(error, InputError)
            if not self.wait(request.Test, np.inf if patient else self.patience):
                self.abort(error)
            if first[0] < self.size:
                error = self.broadcast(error, int(first[0]))
        self.raise_if(error)
        return result

    @property
    def patience(self) -> float:
        """The seconds to wait after an error. Higher ranks wait longer, so that only one speaks."""
        return GRACE + 1.5 * min(self.rank, 1) + min(0.1 * self.rank, 2.0)

    def raise_if(self, error: InputError | RunError | None) -> None:
        """Raise an error that all ranks hold, if there is one. Only rank 0 will print it."""
        if error is not None:
            error.is_shared = True
            if not self.is_root:
                silence(error)
            raise error

    def abort(self, error: BaseException | None) -> None:
        """End the whole job, when some ranks are too busy to be told. It is not collective."""
        print(f"error: {error}", file=sys.stderr, flush=True)
        time.sleep(0.05)  # lets the launcher pass the message on
        # On any other communicator, MPICH now and then ends only this rank.
        MPI.COMM_WORLD.Abort(exit_status(error))


def attempt(work: Callable[[], Any]) -> tuple[Any, InputError | RunError | None]:
    """Return (result, None), or (None, the error in a form that can be sent to another rank)."""
    try:
        return work(), None
    except (Exception, SystemExit) as error:
        return None, as_reportable(error)
