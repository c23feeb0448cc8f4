"""A cache of compiled code that many ranks can share and that a kill cannot spoil.

FFCx marks a compilation with a file. Other ranks wait 10 s for it and then fail, and a killed
job leaves the mark for ever. Here each entry is built in a private folder and renamed into
place, under a kernel lock that lets one process compile while the others sleep.

Clusters purge old files one by one. So an entry lists its own files, and is built again if any of
them is gone.
"""

import json
import os
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

from qmc_dolfinx.core.arrays import fingerprint
from qmc_dolfinx.core.errors import RunError
from qmc_dolfinx.core.files import locked

_CONTENTS = "contents.json"


def c_compiler() -> list[str]:
    """Return the command that compiles C, or raise RunError if it is not installed."""
    command = shlex.split(_compiler_setting())
    if shutil.which(command[0]) is None:
        raise RunError(
            f"the C compiler {command[0]!r} was not found, and forms are compiled at run time: "
            "install gcc or clang, or set CC"
        )
    return command


def cached_build(root: Path, key: str, build: Callable[[Path], object]) -> Path:
    """Return the folder of the entry `key`, which `build` fills unless it is there and whole.

    Each compiler has its own entries. It counts by its command and is not run, so a node without
    it can still use a full cache.
    """
    entry = root / f"{key}-{fingerprint(_compiler_setting())[:8]}"
    if _is_whole(entry):
        return entry
    c_compiler()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with locked(root / f"{entry.name}.lock", wait=True):
            if not _is_whole(entry):
                shutil.rmtree(entry, ignore_errors=True)
                _publish(entry, build)
    except OSError as error:
        raise RunError(
            f"cannot keep compiled code in {root} ({error.strerror}): "
            "set XDG_CACHE_HOME to a writable folder"
        ) from None
    return entry


def _compiler_setting() -> str:
    return os.environ.get("CC", "").strip() or sysconfig.get_config_var("CC") or "cc"


def _is_whole(entry: Path) -> bool:
    """Say whether every file that the entry was built with is still there, at its size."""
    try:
        sizes = json.loads((entry / _CONTENTS).read_text())
        return all((entry / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def _publish(entry: Path, build: Callable[[Path], object]) -> None:
    draft = Path(tempfile.mkdtemp(prefix=f"{entry.name}.draft-", dir=entry.parent))
    try:
        build(draft)
        sizes = {path.name: path.stat().st_size for path in draft.iterdir() if path.is_file()}
        (draft / _CONTENTS).write_text(json.dumps(sizes))
        draft.chmod(entry.parent.stat().st_mode)
        draft.rename(entry)
    except Exception:
        if not _is_whole(entry):  # where locks do not reach, another node may have won the race
            raise
    for leftover in entry.parent.glob(f"{entry.name}.draft-*"):
        shutil.rmtree(leftover, ignore_errors=True)
