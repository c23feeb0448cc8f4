"""PETSc's options: the defaults for a direct solve, and the checks on those that users give."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.mesh.domain import Domain


def checked_options(given: Mapping[str, Any]) -> dict[str, str]:
    """Return the user's options as text, with names as PETSc spells them, or raise InputError."""
    options = {}
    for key, value in given.items():
        name = str(key).strip().lstrip("-_").lower()
        text = "" if value is None else str(value).strip()
        text = text.lower() if name.endswith("_type") or isinstance(value, bool) else text
        if (
            not name.isidentifier()
            or len(name) > 200
            or not isinstance(value, str | int | float | None)
        ):
            raise InputError(
                f"{quoted(key)} is not a PETSc option with a value: write, for example, "
                "pc_factor_mat_solver_type=mumps"
            )
        options[name] = text
    return options


def has_factors(options: Mapping[str, Any]) -> bool:
    """Say whether these options make a direct solver, and not an iterative one."""
    return options.get("pc_type", "lu") in ("lu", "cholesky", "qr", "svd", "redundant")


def default_options(small: bool, domain: Domain, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that the `given` ones override: PETSc's LU if `small`, or else MUMPS."""
    if given.get("pc_type", "lu") != "lu":
        return {}
    # The default pivot threshold is absolute, and would refuse a micrometre-sized problem.
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
    package = "petsc" if small or not PETSc.Sys.hasExternalPackage("mumps") else "mumps"
    package = given.get("pc_factor_mat_solver_type", package)
    options["pc_factor_mat_solver_type"] = package
    if package == "petsc" and small:
        # The callers have put the unknowns in `sparse.elimination_order` already.
        options["pc_factor_mat_ordering_type"] = "natural"
    if package == "mumps":
        # METIS or AMF: unlike Scotch, both give every rank the same ordering.
        metis = domain.dimension == 3 and PETSc.Sys.hasExternalPackage("metis")
        # Control 14 is the percentage of extra workspace, which pivoting may need.
        options |= {"mat_mumps_icntl_7": 5 if metis else 2, "mat_mumps_icntl_14": 60}
    return options
