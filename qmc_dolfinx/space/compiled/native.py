"""Compiles small C routines on first use, into the cache that ranks share, and calls them."""

import ctypes
import platform
import subprocess
from collections.abc import Callable
from functools import cache
from math import prod
from pathlib import Path

import numpy as np

from qmc_dolfinx.core.arrays import Floats, fingerprint
from qmc_dolfinx.core.build_cache import c_compiler, cached_build
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.space.compiled.ffcx_forms import cache_folder

# No fused multiply-adds, so that every processor rounds alike
_FLAGS = ("-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
# Samples that are computed side by side. Eight doubles fill the widest vector register.
LANES = 8
_PRELUDE = f"""
#include <math.h>
#include <string.h>
#define LANES {LANES}
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
/* One binary serves every node of a mixed cluster. */
#if defined(__x86_64__) && defined(__GLIBC__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif
"""
# Clang exports a function with clones under another name, so Python asks for its address.
_EPILOGUE = "\nvoid *address_of_run(void) { return (void *)run; }\n"


@cache
def routine(source: str | Path) -> Callable[..., None]:
    """Return the C function `run` of this source. It takes integers, and arrays as pointers."""
    text = (
        _PRELUDE + (source.read_text("utf-8") if isinstance(source, Path) else source) + _EPILOGUE
    )

    def build(folder: Path) -> None:
        (folder / "routine.c").write_text(text, "utf-8")
        command = [*c_compiler(), *_FLAGS, "routine.c", "-o", "routine.so", "-lm"]
        compiler = subprocess.run(command, capture_output=True, text=True, check=False, cwd=folder)
        if compiler.returncode:
            raise RunError(
                f"a kernel did not compile: {compiler.stderr.strip()[-300:]}. Set CC to gcc or "
                "clang"
            )

    key = fingerprint(text, *_FLAGS, platform.machine(), platform.system())
    library = ctypes.CDLL(cached_build(cache_folder(), key, build) / "routine.so")
    library.address_of_run.restype = ctypes.c_void_p
    run = ctypes.CFUNCTYPE(None)(library.address_of_run())

    def call(*arguments: int | np.ndarray) -> None:
        run(
            *(
                ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_long(a)
                for a in arguments
            )
        )

    return call


def aligned(*shape: int) -> Floats:
    """Return an empty array that starts on a cache line, so that no vector of lanes spans two."""
    size = prod(shape)
    memory = np.empty(size + LANES)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(shape)
