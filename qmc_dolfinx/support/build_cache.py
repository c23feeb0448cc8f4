"""A cache of compiled code that many ranks can share and that a kill cannot spoil.

FFCx marks a compilation with a file. Other ranks wait 10 s for it and then fail, and a killed
job leaves the mark for ever. Here each entry is built in a private folder and renamed into
place, under a kernel lock that lets one process compile while the others sleep.
"""

import os
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

from qmc_dolfinx.support.errors import RunError
from qmc_dolfinx.support.files import locked


def c_compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if shutil.which(command[0]) is None:
        raise RunError(
            f"the C compiler {command[0]!r} was not found, and forms are compiled at run time: "
            "install gcc or clang, or set CC"
        )
    return command


def cached_build(root: Path, key: str, build: Callable[[Path], object]) -> Path:
    """The folder of the entry `key`, which `build` fills if no process has yet."""
    entry = root / key
    if entry.is_dir():
        return entry
    c_compiler()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with locked(root / f"{key}.lock", wait=True):
            if not entry.is_dir():
                _publish(entry, build)
    except OSError as error:
        raise RunError(
            f"cannot keep compiled code in {root} ({error.strerror}): "
            "set XDG_CACHE_HOME to a writable folder"
        ) from None
    return entry


def _publish(entry: Path, build: Callable[[Path], object]) -> None:
    draft = Path(tempfile.mkdtemp(prefix=f"{entry.name}.draft-", dir=entry.parent))
    try:
        build(draft)
        draft.chmod(entry.parent.stat().st_mode)
        draft.rename(entry)
    except Exception:
        if not entry.is_dir():  # where locks do not reach, another node may have won the race
            raise
    for leftover in entry.parent.glob(f"{entry.name}.draft-*"):
        shutil.rmtree(leftover, ignore_errors=True)
