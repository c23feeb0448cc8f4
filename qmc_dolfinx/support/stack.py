"""The installed FEniCSx stack: its versions, and what to say when it is absent."""

import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_STACK = ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py")

_WAYS = """Get DOLFINx 0.11 with PETSc and MPI in one of these ways:
  pip (Linux x86-64):  pip install ".[binary]"   in a clone of qmc_dolfinx
  conda:               conda install -c conda-forge fenics-dolfinx=0.11 mpich
  Docker:              the images in docker/, built on dolfinx/dolfinx:v0.11.0
  Spack:               spack install py-fenics-dolfinx+petsc4py"""


class MissingStackError(ImportError):
    """DOLFINx or one of its companions is not installed."""


@contextmanager
def explain_missing_stack() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _STACK:
            raise
        raise MissingStackError(f"DOLFINx is not installed ({error}). {_WAYS}") from None


def library_versions() -> dict[str, str]:
    """The versions of the libraries that this process has loaded."""
    names = ("qmc_dolfinx", *_STACK, "numpy", "scipy", "h5py")
    versions = {name: str(sys.modules[name].__version__) for name in names if name in sys.modules}
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, release = mpi.get_vendor()
        versions["mpi"] = f"{vendor} {'.'.join(map(str, release))}"
    return {**versions, "python": platform.python_version()}
