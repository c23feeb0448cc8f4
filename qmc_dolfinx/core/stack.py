"""The installed FEniCSx stack: its versions, and what to say when it is absent."""

import platform
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_STACK = ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py")

_WAYS = """Get DOLFINx 0.11 with PETSc and MPI in one of these ways:
  pip (Linux x86-64):  pip install ".[binary]"   in a clone of qmc_dolfinx
  conda:               conda install -c conda-forge fenics-dolfinx=0.11 mpich
  Docker:              make image, in that clone
  Spack:               spack install py-fenics-dolfinx+petsc4py"""


_DOLFINX = (0, 11)  # its interface changes with every minor release
# The oldest release that was tested. 3.22 lacks Options.used; 3.23.0 lacks Mat.setPreallocationCOO.
_OLDEST_PETSC4PY = (3, 23, 7)


class MissingStackError(ImportError):
    """DOLFINx or one of its companions is not installed, or is of another release."""


@contextmanager
def explain_missing_stack() -> Iterator[None]:
    """Wrap imports, so that a missing or unsupported FEniCSx stack gives one clear error."""
    try:
        yield
    except ModuleNotFoundError as error:
        _check_releases()  # a wrong release may show as a missing submodule
        if (error.name or "").partition(".")[0] not in _STACK:
            raise
        raise MissingStackError(f"DOLFINx is not installed ({error}). {_WAYS}") from None
    except Exception:  # another release may fail in any way
        _check_releases()
        raise
    _check_releases()


def _check_releases() -> None:
    """Refuse a DOLFINx or a petsc4py that has been loaded and is not supported."""
    for name, wanted, is_supported in (
        ("dolfinx", "DOLFINx 0.11", lambda release: release[:2] == _DOLFINX),
        ("petsc4py", "petsc4py 3.23.7 or later", lambda release: release >= _OLDEST_PETSC4PY),
    ):
        version = getattr(sys.modules.get(name), "__version__", None)
        if version and not is_supported(tuple(map(int, re.findall(r"\d+", version)[:3]))):
            raise MissingStackError(
                f"qmc_dolfinx needs {wanted}, but {version} is installed: use a new environment "
                'with pip install ".[binary]", or with conda\'s fenics-dolfinx=0.11.'
            ) from None


def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that this process has loaded."""
    names = ("qmc_dolfinx", *_STACK, "numpy", "scipy", "h5py")
    versions = {name: str(sys.modules[name].__version__) for name in names if name in sys.modules}
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, release = mpi.get_vendor()
        versions["mpi"] = f"{vendor} {'.'.join(map(str, release))}"
    return {**versions, "python": platform.python_version()}
