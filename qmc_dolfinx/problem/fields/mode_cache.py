"""Keeps a covariance's modes between runs, since hundreds of them take up to a minute to find."""

import io
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qmc_dolfinx import __version__
from qmc_dolfinx.core.arrays import fingerprint
from qmc_dolfinx.core.errors import InputError, RunError
from qmc_dolfinx.core.files import write_atomically
from qmc_dolfinx.mesh.domain import Domain
from qmc_dolfinx.problem.fields.correlation import Correlation
from qmc_dolfinx.problem.fields.covariance import CovarianceModes
from qmc_dolfinx.space.compiled.ffcx_forms import cache_folder

# An expansion that took fewer seconds is not worth its file, which may have 70 MB.
_SLOW = 1.0


def cached_modes(
    domain: Domain, correlation: Correlation, settings: str, expand: Callable[[], CovarianceModes]
) -> CovarianceModes:
    """Return the modes from the cache, or else from `expand`. `settings` are what they depend on.

    A cache that cannot be read or written costs only time.
    """
    key = fingerprint(f"{__version__} {settings}", domain.vertices, domain.cells)
    path = cache_folder() / f"modes-{key}.npz"
    with (
        suppress(OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile),
        np.load(path) as file,
    ):
        arrays = {name: each if each.ndim else each.item() for name, each in file.items()}
        return CovarianceModes(correlation, **arrays)
    start = time.monotonic()
    modes = expand()
    if time.monotonic() - start > _SLOW:
        buffer = io.BytesIO()
        np.savez(buffer, **{name: v for name, v in vars(modes).items() if name != "correlation"})
        with suppress(OSError, InputError, RunError):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, buffer.getvalue())
    return modes
