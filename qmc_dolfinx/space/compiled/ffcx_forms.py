"""Compiles UFL forms and expressions through our own cache, which many ranks can share.

DOLFINx's own cache makes ranks wait on a lock file that a killed job leaves behind. Here each form
is compiled into a folder of its own, which core/build_cache.py publishes when it is whole.
"""

import sys
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.fem
import dolfinx.jit
import ffcx
import ffcx.naming
import ufl

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.build_cache import cached_build
from qmc_dolfinx.core.errors import RunError


def cache_folder() -> Path:
    return Path(dolfinx.jit.get_options()["cache_dir"]) / "qmc_dolfinx"


def compile_form(form: ufl.Form, entity_maps: list[Any] | None = None) -> dolfinx.fem.Form:
    return _compile(
        form, lambda options: dolfinx.fem.form(form, jit_options=options, entity_maps=entity_maps)
    )


def compile_expression(expression: ufl.core.expr.Expr, points: Floats) -> dolfinx.fem.Expression:
    return _compile(
        (expression, points),
        lambda options: dolfinx.fem.Expression(
            expression, points, comm=MPI.COMM_SELF, jit_options=options
        ),
    )


@cache
def _flags() -> list[str]:
    """Return DOLFINx's compiler flags, with AVX2 if the processor has it: twice the speed.

    The bits stay the same, since no flag allows fused or reordered arithmetic.
    """
    flags = list(dolfinx.jit.get_options()["cffi_extra_compile_args"])
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        if "avx2" in next((line for line in lines if line.startswith("flags")), "").split():
            flags += ["-O3", "-mavx2"] if "-O2" in flags else []
    return flags


def _compile(source: Any, load: Callable[[dict[str, Any]], Any]) -> Any:
    """Return `load(options)`, with options that point at a cache folder that has the code."""
    options = {"cffi_extra_compile_args": _flags()}

    def build(folder: Path) -> None:
        try:
            load({**options, "cache_dir": folder})
        except Exception as error:
            raise RunError(
                f"a form did not compile ({type(error).__name__}: {error}). Check any UFL of "
                "your own, the C compiler and Python's headers, and the space in the cache"
            ) from error

    # All that enters FFCx's own file names, so that it never compiles into a published entry
    settings = [
        sorted(ffcx.get_options().items()),
        sorted((key, str(value)) for key, value in dolfinx.jit.get_options(options).items()),
        [sys.version, *sysconfig.get_config_vars("CFLAGS", "SOABI")],
    ]
    key = ffcx.naming.compute_signature([source], repr(settings))
    return load({**options, "cache_dir": cached_build(cache_folder(), key, build)})


def assemble(form: ufl.Form) -> Floats:
    """Return the vector of a linear form."""
    return dolfinx.fem.assemble_vector(compile_form(form)).array.copy()
