"""The errors that users see. Their messages name the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The problem, the options or an input file cannot be used."""

    is_shared = False  # whether every rank is raising it

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key  # the setting at fault, so that a study file can point at its line


class RunError(RuntimeError):
    """A solve, a compilation or a write failed."""

    is_shared = False


class SampleError(RunError):
    """A model failed on one row of its inputs y."""

    def __init__(self, cause: str, row: int) -> None:
        super().__init__(cause, row)
        self.cause = cause
        self.row = row

    def __str__(self) -> str:
        return f"sample {self.row + 1}: {self.cause}"


def quoted(value: object) -> str:
    """Return a user's value made safe and short for a message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:76]}...{text[-1]}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a "did you mean" for a near miss, or else the list of what is known."""
    names = list(known)
    if close := get_close_matches(word[:80], names, n=1):
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(names)}"


def as_reportable(error: BaseException, place: str = "") -> InputError | RunError:
    """Return any exception as an InputError or a RunError, with the original as its cause."""
    if isinstance(error, InputError) or (isinstance(error, RunError) and not place):
        return error
    if isinstance(error, MemoryError):
        text = "out of memory: use a smaller mesh, or fewer ranks on a node"
    else:
        text = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
    reportable = RunError(f"{place}: {text}" if place else text)
    reportable.__cause__ = error
    return reportable


def exit_status(error: BaseException | None) -> int:
    return 2 if isinstance(error, InputError) else 1


def is_warning(remark: str) -> bool:
    """Say whether a remark is a warning. Result files and JSON hold that as this one prefix."""
    return remark.startswith("Warning: ")
