"""Batches of small dense systems, solved by the vectorised kernel in small_solves.c."""

import ctypes
import platform
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from qmc_dolfinx.expressions.compilation import cache_folder
from qmc_dolfinx.support.arrays import Floats, fingerprint
from qmc_dolfinx.support.build_cache import c_compiler, cached_build
from qmc_dolfinx.support.errors import RunError

LANES = 8
_SOURCE = Path(__file__).with_suffix(".c")
# No fused multiply-adds, so that every processor rounds alike
_FLAGS = ("-O2", "-ffp-contract=off", "-shared", "-fPIC")


def solve_small(systems: Floats) -> Floats:
    """The solutions (n, count) of augmented systems (n, n + 1, count), count a multiple of 8."""
    n, width, count = systems.shape
    if width != n + 1 or count % LANES:
        raise ValueError(f"not a batch of augmented systems in whole lanes: {systems.shape}")
    systems = np.ascontiguousarray(systems, dtype=float)
    solutions, work = np.empty((n, count)), np.empty((n * width + 1) * LANES)
    aligned = -(-work.ctypes.data // 64) * 64
    kernel()(n, count, systems.ctypes.data, solutions.ctypes.data, aligned)
    return solutions


@cache
def kernel() -> Callable[..., None]:
    key = fingerprint(_SOURCE.read_text(), *_FLAGS, platform.machine(), platform.system())
    library = ctypes.CDLL(cached_build(cache_folder(), key, _compile) / "small_solves.so")
    library.solve_small.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 3
    library.solve_small.restype = None
    return library.solve_small


def _compile(folder: Path) -> None:
    command = [*c_compiler(), *_FLAGS, str(_SOURCE), "-o", str(folder / "small_solves.so")]
    compiler = subprocess.run(command, capture_output=True, text=True, check=False)
    if compiler.returncode:
        raise RunError(
            f"the reduced engine's kernel did not compile: {compiler.stderr.strip()[-300:]}. "
            "Set CC to gcc or clang, or use --engine direct"
        )
