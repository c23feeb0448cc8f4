"""A job runs one request on all ranks, and looks after its output, signals and progress.

`estimate` is the public way to start one. The job opens the result file, whose ledger holds any
earlier work, and hands the estimating to estimators/request.py. As the sampler's *supervisor*, it
is told of every finished block. It then writes checkpoints, and says when to stop.
"""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from qmc_dolfinx.core.errors import InputError, RunError, is_warning, suggestion
from qmc_dolfinx.core.lattice.points import streams_fingerprint
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.limits import refuse
from qmc_dolfinx.core.models.with_mesh import SMALLER, MeshModel, with_mesh
from qmc_dolfinx.core.mpi.dispatch import Supervisor
from qmc_dolfinx.core.mpi.groups import Group
from qmc_dolfinx.core.mpi.signals import StopRequest, deferred_signals
from qmc_dolfinx.core.mpi.team import Team, attempt, world
from qmc_dolfinx.core.stack import library_versions
from qmc_dolfinx.core.values import duration
from qmc_dolfinx.jobs.agreement import check_agreement
from qmc_dolfinx.jobs.checkpoint import REMEDY, STREAMS, Store
from qmc_dolfinx.jobs.progress import Progress
from qmc_dolfinx.jobs.sample_file import check_sample_output, write_samples
from qmc_dolfinx.results.companions import write_companions
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.uq.estimators.request import Request, remarks_on
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.options import Sampling
from qmc_dolfinx.uq.sampling.sampler import Stopped
from qmc_dolfinx.uq.sampling.stale import StaleWork

_RESUME = "Run the same command again to resume, on any number of ranks."
# After waiting so many seconds for other ranks, rank 0 stores its work in case they are dead.
_LONG_WAIT = 2.0
_log = logging.getLogger("qmc_dolfinx")


@dataclass(kw_only=True)
class JobOptions:
    """How a job is run and stored. None of these options changes its numbers."""

    output: Path | None = None
    samples: Path | None = None
    overwrite: bool = False
    checkpoint_seconds: float = 60.0
    time_limit: float | None = None
    progress: bool = False
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.checkpoint_seconds = duration("checkpoint_seconds", self.checkpoint_seconds)
        if not isinstance(self.samples, str | os.PathLike | None):
            raise InputError(
                "samples names the CSV file to write them to; points sets their number"
            )
        self.samples = Path(self.samples) if self.samples else None
        if self.time_limit is not None:
            self.time_limit = duration("time_limit", self.time_limit)


def estimate(
    model: Model,
    *,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Intracomm | None = None,
    **options: Any,
) -> Result:
    """Estimate the expected values of a model, and its probabilities and quantiles.

    Under MPI all ranks must call this together, and each gets the result.

    Parameters
    ----------
    model : FiniteElementModel or FunctionModel
        What to estimate.
    output : str or path, optional
        An HDF5 file for the result and its checkpoints. The same call resumes from it.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the work. By default they are all.
    **options
        The keys of a study's [sampling] table: rule, points, shifts, repeats, seed, vector,
        engine, basis, tol, rtol, total_tol, total_rtol, max_solves, error_budget, mesh_check,
        fields, field_exceed, field_times, sensitivity and ranks_per_solve. Also samples,
        overwrite, checkpoint_seconds, time_limit and progress. docs/reference.md describes each.

    Returns
    -------
    Result
        If the run had to stop early, its `converged` is False and `stop_reason` says why.

    Raises
    ------
    InputError
        If the model or an option cannot be used.
    RunError
        If a solve or a write fails.

    Examples
    --------
    >>> from qmc_dolfinx import FunctionModel
    >>> result = estimate(FunctionModel(lambda y: y[:, 0] ** 2, 1), tol=1e-5)
    >>> result.converged, round(float(result.mean[0]), 4)
    (True, 0.0833)
    """
    job_keys = ("samples", "overwrite", "checkpoint_seconds", "time_limit", "progress")

    def read_options() -> tuple[Sampling, JobOptions]:
        if not isinstance(model, Model):
            raise InputError("wrap it first: FiniteElementModel(problem) or FunctionModel(f, s)")
        known = [*(entry.name for entry in fields(Sampling)), *job_keys]
        if unknown := [key for key in options if key not in known]:
            raise InputError(f"unknown option {unknown[0]!r}: {suggestion(unknown[0], known)}")
        job = {key: options[key] for key in job_keys if key in options}
        sampling = Sampling(**{key: options[key] for key in options.keys() - job.keys()})
        return sampling, JobOptions(output=None if output is None else Path(output), **job)

    with deferred_signals() as stop, Team(world() if comm is None else comm) as team:
        sampling, job = team.on_all(read_options)
        return Job(team, model, sampling, job, stop).run()


def settings_of(model: Model, sampling: Sampling) -> dict[str, Any]:
    """Return all the settings that stored work depends on."""
    return {**model.describe(), "sampling": sampling.identity(model.dimension)}


class Job(Supervisor):
    """One run of an estimator. Rank 0 keeps its output up to date as blocks come in."""

    def __init__(
        self, team: Team, model: Model, sampling: Sampling, options: JobOptions, stop: StopRequest
    ) -> None:
        self._team = team
        self._model = model
        self._sampling = sampling
        self._options = options
        self._stop = stop
        self._progress = Progress() if options.progress else None
        self._store: Store | None = None
        self._settings: dict[str, Any] = {}
        self._saved_at = time.monotonic()
        self._unsaved = False
        self._is_computing = self._cannot_save = False

    def run(self, estimator: Callable[[Request], None] = Request.run) -> Result:
        """Run the estimator, and return its result on every rank. This is collective."""
        team = self._team
        size = self._sampling.ranks_per_solve
        # One thread a rank: more would oversubscribe the cores, and change the last bits.
        with threadpool_limits(1):
            check_agreement(team, self._model, self._sampling, self._options.output)
            team.on_all(lambda: refuse(self._model.limits(), self._sampling.methods))
            group = Group(team, size, self._stop) if size > 1 else None
            if group:
                self._model = team.on_all(lambda: with_mesh(self._model).shared_by(group))
            if isinstance(model := self._model, MeshModel):
                team.on_all(lambda: model.mesh.check_memory(SMALLER))
            model.prepare(team.on_root)
            lead = partial(self._lead, estimator)
            return group.run(lead) if group else lead(team)

    def _lead(self, estimator: Callable[[Request], None], team: Team) -> Result:
        """Run the estimator on the `team`: all ranks, or the leaders of groups that share
        solves.
        """
        self._team = team
        try:
            return self._attempt(estimator, reuses=True)
        except StaleWork as stale:
            if not team.broadcast(self._options.overwrite):
                team.raise_if(InputError(f"{self._options.output} holds {stale}: {REMEDY}"))
        return self._attempt(estimator, reuses=False)

    def _attempt(self, estimator: Callable[[Request], None], *, reuses: bool) -> Result:
        """Run the estimator once, with the stored work if it `reuses` that."""
        team = self._team
        reason = None
        with ExitStack() as cleanup:
            team.on_root(lambda: self._open(cleanup))
            if self._store and not reuses:
                self._store.discard()
            ledger = self._store.ledger if self._store else Ledger()
            needs_samples = bool(team.broadcast(self._options.samples))
            self._request = team.on_all(
                lambda: Request(
                    team, self._model, self._sampling, ledger, self, needs_samples=needs_samples
                )
            )
            self._sampler = self._request.sampler
            team.while_waiting = self._save_while_waiting
            self._stop.at_once = self._save_at_signal
            cleanup.callback(setattr, team, "while_waiting", lambda seconds: None)
            try:
                for remark in team.on_root(self._remarks):
                    self._sampler.remark(remark)
                estimator(self._request)
            except Stopped as stopped:
                reason = str(stopped)
            except StaleWork:
                raise
            except (InputError, RunError) as error:
                if self._unsaved:
                    attempt(partial(self._write, f"it failed: {error}"))
                # A Ctrl-C also reaches the compiler, whose death is then no failure.
                if not team.broadcast(self._stop.signal is not None):
                    team.raise_if(error)
                reason = self.stop_reason() or _RESUME
            return team.on_root(lambda: self._finish(reason))

    def stop_reason(self) -> str | None:
        limit = self._options.time_limit
        how = _RESUME if self._options.output else ""
        if self._stop.signal is not None:
            return f"stopped by {self._stop.signal.name}. {how}".strip()
        if limit is not None and time.monotonic() - self._options.started >= limit:
            return f"the time limit of {limit:g} s is reached. {how}".strip()
        return None

    def begin(self, label: str, samples: int, cost: float) -> None:
        if self._store and not self._store.path.exists():
            self.save()  # finds a full disk before any solve
        if self._progress:
            self._progress.begin(label, samples, cost)

    def advance(self, samples: int, cost: float) -> None:
        self._unsaved = True
        if self._progress:
            self._progress.advance(samples, cost)
        if self._store and time.monotonic() - self._saved_at >= self._options.checkpoint_seconds:
            self.save()

    @contextmanager
    def computing(self) -> Iterator[None]:
        self._is_computing = True
        try:
            yield
        finally:
            self._is_computing = False

    def end(self) -> None:
        if self._progress:
            self._progress.end()

    def save(self) -> None:
        self._write(f"this is a checkpoint of a job that is running or was killed. {_RESUME}")

    def say(self, remark: str) -> None:
        _log.log(logging.WARNING if is_warning(remark) else logging.INFO, remark)

    def _save_at_signal(self) -> None:
        """Save at once, since some launchers kill before the block under way has ended."""
        if self._is_computing:
            self._save_while_waiting(0.0)

    def _save_while_waiting(self, seconds: float) -> None:
        """Save if the wait is long or a signal has come, since a killed rank never answers."""
        is_due = seconds > _LONG_WAIT or self._stop.signal
        # A failure is left to the next regular write to report, on all ranks.
        if self._store and self._unsaved and is_due and not self._cannot_save:
            self._cannot_save = attempt(self.save)[1] is not None

    def _open(self, cleanup: ExitStack) -> None:
        """Check the outputs, and lock and read the result file. Only rank 0 does this."""
        if self._options.samples:
            check_sample_output(self._options.samples)
        if self._options.output is None and not isinstance(self._model, MeshModel):
            return  # describing a function means calling it
        self._settings = settings_of(self._model, self._sampling)
        if self._options.output:
            self._store = Store(
                self._options.output, self._settings, self._options.overwrite, cleanup
            )
            self._store.set_aside_outdated(self._model.revisions(), self._sampling.is_total)
            if self._store.ledger.has_solves() and not self._store.why_outdated:
                _log.info("Reusing the work stored in %s.", self._options.output)

    def _remarks(self) -> list[str]:
        outdated = self._store.why_outdated if self._store else []
        sampling = self._sampling
        # The check does not look at maps, so those still need the signs of a coarse mesh.
        is_checked = sampling.is_total or (sampling.checks_mesh and not sampling.fields)
        return outdated + remarks_on(self._model, self._sampler.ledger, with_signs=not is_checked)

    def _finish(self, stop_reason: str | None) -> Result:
        """Write the final result and the files beside it. Only rank 0 does this."""
        result = self._write(stop_reason)
        if result.output:
            write_companions(result, result.output)
        if self._options.samples and result.estimates:
            write_samples(self._options.samples, self._model, self._sampler.kept_samples())
        return result

    def _write(self, stop_reason: str | None) -> Result:
        """Return the result so far, after storing it with the ledger if there is an output."""
        result = replace(
            self._request.result_so_far(stop_reason),
            output=self._options.output,
            settings=self._settings,
            versions=library_versions() | {STREAMS: streams_fingerprint()},
        )
        if self._store:
            result = self._store.write(result, new_work=self._unsaved)
        self._saved_at = time.monotonic()
        self._unsaved = False
        return result
