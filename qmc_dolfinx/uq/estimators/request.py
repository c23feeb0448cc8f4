"""Runs the estimators that a request calls for, and gathers what they have found into a result."""

import json
from collections.abc import Sequence
from typing import cast

import numpy as np

from qmc_dolfinx.core.files import remarks_on_files
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.core.models.levels import LevelledModel
from qmc_dolfinx.core.models.observed import Observable, Observed
from qmc_dolfinx.core.models.with_mesh import MeshModel, with_mesh
from qmc_dolfinx.core.mpi.dispatch import Supervisor
from qmc_dolfinx.core.mpi.team import Team
from qmc_dolfinx.results.estimates import BreakthroughCurve, Fields
from qmc_dolfinx.results.result import Result
from qmc_dolfinx.results.risk import Risk, Sensitivity
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.arrivals import chances_of
from qmc_dolfinx.uq.estimators.budget import refinements
from qmc_dolfinx.uq.estimators.curves import curves_so_far
from qmc_dolfinx.uq.estimators.engines import Engines
from qmc_dolfinx.uq.estimators.multilevel import Multilevel
from qmc_dolfinx.uq.estimators.review import Review
from qmc_dolfinx.uq.estimators.risk import RiskEstimator
from qmc_dolfinx.uq.estimators.sensitivity import sobol_indices
from qmc_dolfinx.uq.estimators.single_level import fixed_points, to_tolerance, within_limits
from qmc_dolfinx.uq.estimators.truncation import on_fine_grid
from qmc_dolfinx.uq.posterior.conditioning import Conditioning
from qmc_dolfinx.uq.sampling.ledger import CHEAP, Ledger
from qmc_dolfinx.uq.sampling.options import Sampling
from qmc_dolfinx.uq.sampling.sampler import Sampler, Wanted
from qmc_dolfinx.uq.sampling.samples import tallied
from qmc_dolfinx.uq.sampling.statistics import mean_and_deviation
from qmc_dolfinx.uq.sampling.summands import Summand

# With `fields`, each shift keeps two moments of every vertex for each segment of its sequence. A
# checkpoint copies them, which makes 64 bytes. A sequence has up to about 16 segments.
_BYTES_OF_A_VERTEX = 64
_MOST_SEGMENTS = 16


def remarks_on(model: Model, ledger: Ledger, *, with_signs: bool) -> list[str]:
    """Return what the user should know before the run, perhaps with the signs of a coarse mesh."""
    if not (isinstance(model, MeshModel) and with_signs):
        return remarks_on_files() + model.remarks()
    key = f"{CHEAP} | {model.key}"
    if key not in ledger.products:  # they are stored, since finding them may take a solve
        ledger.products[key] = {"json": json.dumps(model.mesh.warnings())}
    return [*remarks_on_files(), *json.loads(ledger.products[key]["json"]), *model.remarks()]


class Request:
    """The estimation of one model under one set of sampling options.

    It owns the sampler and the estimators. At any moment, `result_so_far` collects what they have
    reached, which is how checkpoints and stopped runs get their results.
    """

    def __init__(
        self,
        team: Team,
        model: Model,
        sampling: Sampling,
        ledger: Ledger,
        supervisor: Supervisor,
        *,
        needs_samples: bool = False,
    ) -> None:
        """`needs_samples` keeps the samples' values even if no probability is asked for."""
        self._sampling = sampling
        self.model = model
        self._observed = observed = model.observed() if isinstance(model, Observable) else None
        self._conditioning: Conditioning | None = None
        if sampling.fields:
            full = with_mesh(model)
            times = tuple(sampling.field_times) or full.mesh.field_times
            self.model = full.variant(with_field=True, field_times=times)
            if observed:
                variant = with_mesh(observed.model).variant
                self._observed = observed.on(variant(with_field=True, field_times=times))
        needed_levels = sampling.field_exceed
        levels = needed_levels or (model.field_levels if sampling.fields else ())
        wanted = Wanted(model.questions, needs_samples, needed_levels, levels)
        self.sampler = Sampler(team, sampling, ledger, supervisor, wanted)
        self._engines = Engines(self.sampler)
        self._risk = RiskEstimator(self.sampler, self._engines)
        self._multilevel: Multilevel | None = None
        self._sensitivity: Sensitivity | None = None
        self._review = Review(self.sampler, self._risk)

    def run(self) -> None:
        """Sample until the request is met, or raise Stopped. This is collective."""
        sampling = self._sampling
        if sampling.fields:
            self.sampler.team.on_all(self._check_memory_for_fields)
        if not self.model.is_random:
            self.sampler.remark("Nothing in this study is random, so each mesh is solved once.")
        if sampling.is_total and isinstance(self.model, MeshModel):
            self._refine_grid()  # before the conditioning, since a posterior's grid is fixed
        if self._observed:
            self._condition(self._observed)
        if sampling.is_total:
            model = cast(LevelledModel, self.model)  # or else its limits have refused the tolerance
            self._multilevel = Multilevel(self.sampler, self._engines, self._risk, model)
            summands = self._multilevel.run()
        else:
            summands = self._on_one_mesh()
        if self._conditioning:
            self._conditioning.check(summands)
        if isinstance(self.model, MeshModel):
            self._review.run(self.model, summands, self._multilevel, self._conditioning)
        if sampling.sensitivity:
            for indices in sobol_indices(self.sampler, self.model, summands):
                self._sensitivity = indices
            self.sampler.answer(summands)  # which now counts those solves too

    def result_so_far(self, stop_reason: str | None) -> Result:
        """Return the result that has been reached. Only rank 0 may call this."""
        sampler = self.sampler
        reached = sampler.so_far()
        maps = []
        curves: list[BreakthroughCurve] = []
        arrivals = []
        risk = Risk()
        distributions = []
        posterior = None
        if reached:
            estimate, summands = reached[-1]
            risk = self._risk.so_far(summands, estimate, is_finished=stop_reason is None)
            distributions = self._risk.distributions(summands, estimate)
            curves = curves_so_far(sampler.ledger, summands)
            arrivals = chances_of(sampler.ledger, summands[0])
            if self._conditioning:
                posterior = self._conditioning.summary(summands)
            if self._sampling.fields:
                maps = self._fields(summands)
        remarks = list(sampler.remarks)
        is_unchecked = self._sampling.checks_mesh and not self._review.has_checked_mesh
        if reached and stop_reason and is_unchecked and isinstance(self.model, MeshModel):
            remarks.append("The mesh has not been checked yet, so its error may be far larger.")
        multilevel = self._multilevel
        result = Result(
            functionals=list(self.model.names),
            estimates=[estimate for estimate, _ in reached],
            converged=stop_reason is None,
            stop_reason=stop_reason,
            error_budget=multilevel.error_budget if multilevel else None,
            fields=maps[-1] if maps else None,
            field_series=[each for each in maps if each.time is not None],
            curves=curves,
            posterior=posterior,
            arrivals=arrivals,
            mesh=multilevel.levels.finest_mesh() if multilevel else None,
            remarks=remarks,
            cautions=list(sampler.cautions),
            request=self._sampling.request(),
            probabilities=risk.probabilities,
            quantiles=risk.quantiles,
            sensitivity=self._sensitivity,
            distributions=distributions,
        )
        return self._review.applied_to(result)

    def _refine_grid(self) -> None:
        """Give a whole field as fine a grid as the total tolerance needs."""
        observed = self._observed
        own = with_mesh(observed.model if observed else self.model)
        finer = on_fine_grid(self.sampler, own, len(self.model.names))
        if observed:
            self._observed = observed.on(finer)
        else:
            self.model = finer

    def _condition(self, observed: Observed) -> None:
        """Put the posterior in the model's place. If it is hopeless, stop after one estimate."""
        sampling = self._sampling
        adapts = sampling.is_total or sampling.error_budget
        self._conditioning = Conditioning(self.sampler, observed, adapts=adapts)
        self.model = self._conditioning.model
        if self._conditioning.is_hopeless:
            summands = [Summand("model", self.model, None, tuning.FIRST_POINTS, sampling.shifts)]
            self.sampler.answer(summands)
            self._conditioning.check(summands)

    def _on_one_mesh(self) -> list[Summand]:
        """Sample on the user's own mesh, and return the summands of the answer."""
        sampler = self.sampler
        sampling = self._sampling
        if sampling.error_budget:
            full = with_mesh(self.model)
            sampler.team.on_all(lambda: refinements(full))  # refuse now what would fail at the end
        if sampling.is_adaptive:
            return self._to_tolerance()
        return self._risk.settle(fixed_points(sampler, self._engines, self.model), None)

    def _to_tolerance(self) -> list[Summand]:
        """Grow the summands for the means and for the probabilities in turn, until both are met."""
        sampler = self.sampler

        def target(probability: float) -> float:
            return float(self._sampling.target(np.array(probability)))

        first = within_limits(sampler, self._engines.first_summands(self.model, "model"))
        summands = to_tolerance(sampler, self._engines, first)
        while (grown := self._risk.settle(summands, target)) != summands:
            summands = to_tolerance(sampler, self._engines, grown)
            if summands == grown:
                break
        return summands

    def _check_memory_for_fields(self) -> None:
        sampling = self._sampling
        full = with_mesh(self.model)
        is_sequence = sampling.is_adaptive or sampling.engine != "direct"
        sums = sampling.shifts * sampling.repeats * (_MOST_SEGMENTS if is_sequence else 1)
        needed = _BYTES_OF_A_VERTEX * full.mesh.unknowns * sums * max(len(full.mesh.field_times), 1)
        full.mesh.check_memory("use fewer shifts, or no fields", extra=needed)

    def _fields(self, summands: Sequence[Summand]) -> list[Fields]:
        """Return the maps of the mean, the deviation and the exceedance, one set for each time.

        The probabilities come from the first summand alone, since the few samples of a correction
        would only add speckle.
        """
        ledger = self.sampler.ledger
        maps = {}
        for level in self.sampler.wanted.levels:
            shares = tallied(
                ledger, summands[0], summands[0].fine.outputs[Output.MAPS].start, level
            )
            if shares is not None:
                maps[level] = shares.mean(axis=0)
        mean, deviation = mean_and_deviation(ledger, summands, Output.MAPS)
        levels = np.array([*maps], dtype=float)
        exceedance = np.array([*maps.values()]).reshape(len(maps), len(mean))
        full = with_mesh(self.model)
        vertices, cells = full.mesh.picture()
        times: Sequence[float | None] = full.mesh.field_times or [None]
        places = np.arange(len(mean)).reshape(len(times), -1)
        return [
            Fields(vertices, cells, mean[own], deviation[own], levels, exceedance[:, own], time)
            for time, own in zip(times, places, strict=True)
        ]
