"""The result file while a job uses it: locked, checked against the study, and replaced whole.

A checkpoint and a final result are the same kind of file. A job reuses the work in it if the
settings agree, and keeps the estimates of earlier requests beside its own.

A series' key is "stream | models | start:stop", as `Summand.segments` writes it. The stream is the
name that seeds its shifts. Work on adapted meshes has the word "adapted" in its key.
"""

import json
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import fingerprint
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.files import check_writable, locked, write_atomically
from qmc_dolfinx.core.lattice.points import Stream, streams_fingerprint
from qmc_dolfinx.core.revisions import OF_THE_USERS_MESH, QUICK
from qmc_dolfinx.jobs import result_file
from qmc_dolfinx.results.estimates import OUTDATED, Estimate
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.uq.sampling.ledger import Ledger

REMEDY = "choose another --output, or pass --overwrite to replace it"
STREAMS = "random streams"  # the key of their hash among a result's versions
# The seconds for which the ranks of a killed mpirun may still hold the lock.
_DYING = 1.0


def default_output(folder: Path, study: str, settings: Mapping[str, Any]) -> Path:
    """Return a file name that differs between studies, so that one never replaces another."""
    return folder / f"{study}-{fingerprint(json.dumps(settings, sort_keys=True))[:10]}.h5"


class Store:
    """The open result file, on rank 0 alone. The lock is held until `cleanup` closes.

    `ledger` holds the stored work, and `why_outdated` any warnings about it.
    """

    def __init__(
        self, path: Path, settings: Mapping[str, Any], overwrite: bool, cleanup: ExitStack
    ) -> None:
        self.path = path
        self.ledger = Ledger()
        self.why_outdated: list[str] = []
        self._stored: Result | None = None
        check_writable(path)
        if not _lock(path, cleanup):
            logging.getLogger("qmc_dolfinx").warning(
                "Warning: this file system has no locks, so start only one job on %s.", path
            )
        if path.exists() and path.stat().st_size:
            try:
                self._resume(settings)
            except InputError:
                # The same study resumes even so: the command that was killed must be repeatable.
                if not overwrite:
                    raise

    def _resume(self, settings: Mapping[str, Any]) -> None:
        """Take over the stored work, or raise InputError if it belongs to another study."""
        stored, ledger = result_file.read(self.path, REMEDY)
        changes = [
            f"{key} was {old}, is now {new}"
            for key, old, new in differences(stored.settings, json.loads(json.dumps(settings)))
        ]
        if not changes and ledger.has_solves() and _has_other_streams(stored, ledger):
            raise InputError(
                f"{self.path} was sampled with NumPy {stored.versions.get('numpy')}, whose random "
                f"numbers are not this one's: install that version, or {REMEDY}"
            )
        if not changes:
            self._stored = stored
            self.ledger = ledger
        elif ledger.has_solves():
            listing = "; ".join(changes[:8])
            raise InputError(f"{self.path} holds a different study ({listing}): {REMEDY}")

    def discard(self) -> None:
        """Forget the stored work, so that the next write replaces it."""
        self._stored = None
        self.ledger = Ledger()
        self.why_outdated = []

    def set_aside_outdated(self, revisions: list[str], adapts: bool) -> None:
        """Mark the stored estimates that rest on a method which has since been corrected.

        `revisions` are the corrections that apply to this model, and `adapts` says whether the run
        adapts its mesh. The old work stays in the file, but under keys that the run will not ask
        for.
        """
        stored = self._stored
        # No estimate rests on the mesh check's meshes.
        keys = [key for key in (*self.ledger.series, *self.ledger.products) if QUICK not in key]
        if stored is None or not self.ledger.has_solves():
            return
        missing = [r for r in revisions if not any(r in key for key in keys)]
        if any("adapted" in key for key in keys):  # adapted meshes need not have stretched cells
            missing = [r for r in missing if r not in OF_THE_USERS_MESH]
        elif adapts and "total_tol" in stored.request:
            missing.append("adapted meshes, whose error is checked by the residual")
        if not missing:
            return
        self.why_outdated = [
            f"Warning: {self.path} was computed by an earlier release, without "
            f"{' and '.join(missing)}. Its estimates are kept apart, and the study is solved again."
        ]
        earlier = [_outdated(estimate) for estimate in [*stored.estimates, *stored.earlier]]
        self._stored = replace(stored, estimates=[], earlier=earlier)

    def write(self, result: Result, *, new_work: bool) -> Result:
        """Store the result with the ledger, unless the file already says the same.

        Return it with the stored estimates that it does not supersede, as `earlier`.
        """
        stored = self._stored
        if stored:
            kept: list[Estimate] = []
            for old in [*stored.estimates, *stored.earlier]:
                if not any(_supersedes(new, old) for new in [*result.estimates, *kept]):
                    kept.append(old)
            result = replace(result, earlier=kept)
            if not new_work and _outline(result) == _outline(stored):
                return result
        write_atomically(self.path, result_file.encode(result, self.ledger))
        self._stored = result
        return result


def _has_other_streams(stored: Result, ledger: Ledger) -> bool:
    """Say whether the same seed now gives other random numbers than it gave the stored run."""
    if STREAMS in stored.versions:
        return stored.versions[STREAMS] != streams_fingerprint()
    # Earlier releases stored no such hash, but a lattice's first shift tells nearly as much.
    terms = [term for estimate in stored.estimates for term in estimate.terms]
    shifts = [term.random_shifts[0, 0, 0] for term in terms if term.random_shifts is not None]
    seed = stored.settings["sampling"]["seed"]
    firsts = {Stream(seed, key.partition(" | ")[0]).uniform(0, 0).random() for key in ledger.series}
    return bool(shifts) and firsts.isdisjoint(shifts)


def _outdated(estimate: Estimate) -> Estimate:
    """Return the estimate with its summands' labels marked as those of an outdated method."""
    marked = [replace(t, label=t.label.removesuffix(OUTDATED) + OUTDATED) for t in estimate.terms]
    return replace(estimate, terms=marked)


def _lock(path: Path, cleanup: ExitStack) -> bool:
    """Take the file's lock, or raise InputError. Return False on a file system without locks."""
    target = path.resolve()
    deadline = time.monotonic() + _DYING
    while True:
        try:
            lock = locked(target.with_name(f".{target.name}.lock"), wait=False)
            return cleanup.enter_context(lock)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise InputError(
                    f"another job is writing {path}: wait for it to end, or choose another --output"
                ) from None
            time.sleep(0.05)
        except OSError as error:
            raise InputError(
                f"cannot lock {path} ({error.strerror}): choose another --output"
            ) from None


def _outline(result: Result) -> tuple[Any, ...]:
    """Return enough of a result to tell whether it says anything new."""
    means = [estimate.mean.tolist() for estimate in result.estimates]
    budget = repr({kind: e.tolist() for kind, e in sorted((result.error_budget or {}).items())})
    risk = repr((result.probabilities, result.quantiles, result.sensitivity is None))
    review = repr((result.mesh_check, result.arrivals, result.cautions))
    return result.request, result.converged, result.stop_reason, means, budget, risk, review


def _supersedes(new: Estimate, old: Estimate) -> bool:
    """Say whether the new estimate rests on all the samples of the old one."""
    return (new.points == old.points and len(new.terms) >= len(old.terms)) and all(
        (a.label == b.label and a.points >= b.points)
        and np.all(np.greater_equal(a.shift_means.shape, b.shift_means.shape))
        for a, b in zip(new.terms, old.terms, strict=False)
    )


def _is_repeated_table(setting: object) -> bool:
    return isinstance(setting, list) and all(isinstance(entry, dict) for entry in setting)


def differences(stored: Any, wanted: Any, name: str = "") -> Iterator[tuple[str, str, str]]:
    """Yield each key in which two nested settings differ, with its two values as text."""
    if _is_repeated_table(stored) and _is_repeated_table(wanted):
        stored, wanted = ({str(i): x for i, x in enumerate(side, 1)} for side in (stored, wanted))
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in {**stored, **wanted}:
            yield from differences(stored.get(key), wanted.get(key), f"{name}.{key}".lstrip("."))
    elif stored != wanted:
        was, now = ("not set" if value is None else quoted(value) for value in (stored, wanted))
        yield name, was, now
