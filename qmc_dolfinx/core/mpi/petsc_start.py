"""Starting PETSc without waiting for other ranks."""

import atexit
import sys

from mpi4py import MPI

import petsc4py


def start_petsc_alone() -> None:
    """Start PETSc on this rank only.

    Importing DOLFINx starts it on all ranks together, so a first use on just one would hang.
    """
    if MPI.COMM_WORLD.size == 1 or "petsc4py.PETSc" in sys.modules:
        return
    petsc4py.init(sys.argv, comm=MPI.COMM_SELF)
    from petsc4py import PETSc

    # The program's own PETSc objects must still span all ranks.
    PETSc.Sys.setDefaultComm(MPI.COMM_WORLD)
    atexit.register(setattr, PETSc, "COMM_WORLD", PETSc.COMM_WORLD)  # its clean-up is collective
    PETSc.COMM_WORLD = PETSc.Sys.getDefaultComm()
