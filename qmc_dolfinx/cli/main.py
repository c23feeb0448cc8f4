"""Runs a subcommand, and turns whatever goes wrong into one message and an exit status."""

import gc
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from qmc_dolfinx.cli.arguments import parse
from qmc_dolfinx.core.errors import as_reportable, exit_status
from qmc_dolfinx.core.mpi.launcher import (
    check_launcher,
    launched,
    leave_slurms_shell,
    shared_memory_warning,
)
from qmc_dolfinx.core.mpi.signals import StopRequest
from qmc_dolfinx.core.stack import MissingStackError, explain_missing_stack

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main(argv: list[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    started = time.monotonic()
    stop = StopRequest()
    _prepare_process()
    try:
        arguments = parse(argv)
        arguments.started = started
        arguments.stop = stop
        if arguments.command in ("run", "paper"):
            stop.listen()
        _show_log(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
        if launched()[1] == 0 and (warning := shared_memory_warning()):
            print(warning, file=sys.stderr, flush=True)
        if arguments.command not in ("report", "init"):  # they start no MPI
            check_launcher()
        with explain_missing_stack(), _without_collecting():
            command = import_module(f"qmc_dolfinx.cli.{arguments.command}_command")
        return int(command.execute(arguments))
    except KeyboardInterrupt:
        return 3
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("QMC_DOLFINX_TRACEBACK"):
            raise
        return _report(error)
    finally:
        stop.finish()


def _prepare_process() -> None:
    """Set what must be set before any numerical library loads."""
    leave_slurms_shell()
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # or 128 ranks start 128 threads each
    # PETSc's own handler would abort on SIGTERM or a closed pipe, with nothing stored.
    if "-no_signal_handler" not in (options := os.environ.get("PETSC_OPTIONS", "")):
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler"
    # We diagnose that ourselves, once and not on every rank.
    warnings.filterwarnings("ignore", "suspicious MPI execution environment")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector during imports, where it would take a fifth of the start-up."""
    is_first = "numpy" not in sys.modules
    gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
        gc.enable()


def _show_log(level: int) -> None:
    log = logging.getLogger("qmc_dolfinx")
    log.handlers = [logging.StreamHandler()]
    log.propagate = False
    log.setLevel(level)


def _report(error: Exception) -> int:
    """Print the error on one rank only, and return the exit status.

    An error that a team has shared is on all ranks, and so is one from before MPI starts. Any other
    is on this rank alone, which must then abort the rest.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    has_team = mpi is not None and mpi.COMM_WORLD.size > 1
    is_shared = getattr(error, "is_shared", False)
    if not has_team and launched()[1]:
        time.sleep(1)  # a launcher may kill the speaker once another process has ended
    elif not (has_team and is_shared and mpi and mpi.COMM_WORLD.rank):
        reportable = error if isinstance(error, MissingStackError) else as_reportable(error)
        print(f"error: {reportable}", file=sys.stderr, flush=True)
        if mpi and has_team and not is_shared:
            mpi.COMM_WORLD.Abort(exit_status(error))  # the other ranks would wait for ever
    return exit_status(error)
