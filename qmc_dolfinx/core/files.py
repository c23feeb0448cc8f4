"""Reads text in whatever encoding it was saved, and writes files whole or not at all.

In each function, `what` names the file for the user, and `limit` is its largest size in bytes.
"""

import codecs
import fcntl
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qmc_dolfinx.core.errors import InputError, RunError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GUESSES = {"cp932": "Shift-JIS", "cp1252": "Windows-1252"}
# Two Japanese characters in a row, or one that ends in a backslash. The first bytes that are quotes
# and dashes in Windows-1252 are left out of the pairs, since Western text has them before letters.
_SHIFT_JIS = re.compile(rb"(?:[\x82\x83\x88-\x90\x95\x98-\x9f][\x40-\xfc]){2}|[\x81-\x9f]\\")
_remarks: list[str] = []


def check_readable(path: Path, what: str, limit: int) -> None:
    try:
        if not path.is_file():
            raise InputError(f"the {what} {path} is not an existing file: check its path")
        if path.stat().st_size > limit:
            raise InputError(
                f"the {what} {path} is larger than the limit of {limit >> 20:,} MiB: "
                "check that it is the right file"
            )
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None


def read_text(path: Path, what: str, limit: int) -> str:
    """Return the text of a file in Unicode, Shift-JIS or Windows-1252, with plain newlines."""
    check_readable(path, what, limit)
    data = path.read_bytes()
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    if not encodings and not data.isascii():
        encodings = _likely_encodings(path, data)
    for encoding in encodings or ["utf-8"]:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
            if "\0" not in text:
                if encoding in _GUESSES:
                    remark_on_file(
                        f"Warning: the {what} {path} is not UTF-8, so it was read as "
                        f"{_GUESSES[encoding]}. If letters come out wrong, save it as UTF-8."
                    )
                return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ")
    raise InputError(
        f"the {what} {path} is not readable text in a known encoding: save it as UTF-8"
    )


def remark_on_file(text: str) -> None:
    """Keep a remark for the run that uses the file, since reading it comes before any run."""
    _remarks.append(text)


def remarks_on_files() -> list[str]:
    """Return the remarks that were kept since the last call."""
    remarks = list(dict.fromkeys(_remarks))
    _remarks.clear()
    return remarks


def _likely_encodings(path: Path, data: bytes) -> list[str]:
    """Return the encoding of bytes that are not ASCII, as a list of one.

    UTF-8 with one stray byte is refused, since Windows-1252 would garble all its accents.
    """
    try:
        data.decode()
        return ["utf-8"]
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    as_utf8 = data.decode(errors="replace")
    strays = as_utf8.count("\ufffd")
    accents = len(as_utf8) - len(as_utf8.encode("ascii", errors="ignore")) - strays
    if strays > accents and _SHIFT_JIS.search(data):
        with suppress(UnicodeDecodeError):
            data.decode("cp932")
            return ["cp932"]
    if accents and b"\0" not in data:
        raise InputError(
            f"{path}, line {line}: a character is not UTF-8, though others in the file are; "
            "retype it, and save the file as UTF-8"
        )
    return ["cp1252"]


def check_writable(path: Path) -> None:
    """Make the file's folder, and fail now if a later write would."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is a folder or a device: name a file")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"cannot write in the folder {path.parent} ({error.strerror}): choose another output"
        ) from None


def write_atomically(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the old one whole."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.partial")
    try:
        with draft.open("wb") as stream:
            stream.writelines([data] if isinstance(data, bytes) else data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise RunError(
            f"cannot write {path}: {error.strerror}. Its last good version, if any, is "
            "untouched. Free some disk space or mend the folder, then run the same command again"
        ) from None


@contextmanager
def written_beside(path: Path) -> Iterator[Path]:
    """Yield a draft's path, for a library that writes a file and its companions by name.

    They replace the old files only once all are complete. A viewer that has an old one open keeps
    it, and is in nobody's way.
    """
    try:
        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
            yield Path(folder, path.name)
            # The main file goes last, since it refers to the others.
            for draft in sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name):
                draft.replace(path.with_name(draft.name))
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. Free some disk space, or close any program "
            "that has it open, then run the same command again"
        ) from None


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[bool]:
    """Hold a lock that the kernel drops when its owner dies, so it is never stale.

    Yields False on a file system without locks. Raises BlockingIOError if another process
    holds the lock and `wait` is false.
    """
    while True:
        with path.open("a") as stream:
            try:
                fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                supported = True
            except BlockingIOError:
                raise
            except OSError:
                supported = False
            try:
                current = os.path.samestat(path.stat(), os.fstat(stream.fileno()))
            except OSError:
                current = False
            if current:  # otherwise the last owner removed the file that we locked
                try:
                    yield supported
                finally:
                    path.unlink(missing_ok=True)
                return
