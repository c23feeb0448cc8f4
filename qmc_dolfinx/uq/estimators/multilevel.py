"""Multilevel QMC to a root-mean-square error against the exact expectation.

    E[G_L] = E[G_0] + Σ_l E[G_l − G_(l−1)],

where G_l is the functional on level l of meshes that are adapted to the problem. Levels are added
until the mesh error is small enough. Then samples are added where they reduce the variance most
cheaply. Every decision rests on values and nominal costs, never on a clock, so it is the same on
any number of ranks and after any restart.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.with_mesh import AdaptedHierarchy, MeshModel, Residual
from qmc_dolfinx.core.records.mesh_record import Mesh
from qmc_dolfinx.results.estimates import Estimate, SummandEstimate
from qmc_dolfinx.uq.estimators import budget, tuning
from qmc_dolfinx.uq.estimators.carry import few_samples
from qmc_dolfinx.uq.estimators.engines import Engines
from qmc_dolfinx.uq.estimators.evidence import mesh_error, not_resolved
from qmc_dolfinx.uq.estimators.laws import size_range
from qmc_dolfinx.uq.estimators.near_threshold import NearThreshold, Question
from qmc_dolfinx.uq.estimators.risk import RiskEstimator
from qmc_dolfinx.uq.estimators.single_level import (
    check_affordable,
    doubled_where_it_pays,
    shortfall_of,
    within_limits,
)
from qmc_dolfinx.uq.estimators.time_error import choose_time_tolerance
from qmc_dolfinx.uq.estimators.tolerances import least_sizes, total_for_chance
from qmc_dolfinx.uq.estimators.truncation import choose_terms
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped
from qmc_dolfinx.uq.sampling.samples import kept_samples
from qmc_dolfinx.uq.sampling.summands import Summand


class Multilevel:
    """Adds levels and samples until the total error meets a tolerance. Its methods are collective.

    Creating it chooses the number of the field's terms and the first mesh. Arrays of errors and
    tolerances have an entry for each functional.
    """

    def __init__(
        self, sampler: Sampler, engines: Engines, risk: RiskEstimator, model: MeshModel
    ) -> None:
        self._sampler = sampler
        self._engines = engines
        self._risk = risk
        self._model = model
        self._names = model.names
        self._is_relative = bool(sampler.sampling.total_rtol)
        self._faint = self._largest = sizes = np.zeros(len(model.names))
        if self._is_relative:
            first = _adapted(sampler, model)[0].level(0).variant(with_field=False)
            self._faint, self._largest = size_range(sampler, first)
            pilot = few_samples(sampler, first, tuning.PILOT_POINTS)
            least = sampler.team.on_root(lambda: least_sizes(sampler.ledger, [pilot], self._faint))
            sizes = np.clip(np.abs(sampler.measure([pilot]).mean), least, self._largest)
        self._tolerance = sampler.sampling.total_target(sizes)
        # Where the size of a functional is not that of its mean, this is the size, and else NaN.
        self.other_sizes = np.full(len(sizes), np.nan)
        self.error_budget: dict[str, Floats] | None = None
        self._start()

    def _start(self) -> None:
        """Choose the accuracy in time, the terms and the first levels for the present tolerance."""
        sampler = self._sampler
        engines = self._engines
        model = self._model
        self._first_tolerance = tolerance = self._tolerance
        hierarchy, cheaper = _adapted(sampler, model)
        self._time_error = None
        if model.mesh.time_tolerance:
            aim = tuning.TIME_SHARE * tolerance
            chosen, self._time_error = choose_time_tolerance(sampler, hierarchy.level(0), aim)
            model = model.variant(time_tolerance=chosen)
            hierarchy, cheaper = _adapted(sampler, model)
        share = tuning.TRUNCATION_SHARE
        of_chances = share * total_for_chance(sampler.sampling, 0.5)
        omitted = choose_terms(sampler, hierarchy, cheaper, share * tolerance, of_chances)
        self._terms = omitted.terms
        self._truncation = omitted.of_means
        self._widening = omitted.of_quantiles
        # The bias that no mesh and no sample can reduce
        self._fixed_bias = self._truncation + (
            0.0 if self._time_error is None else self._time_error
        )
        # The meshes must resolve the terms that are added, if those are to meet the tolerance.
        if self._terms > model.terms and not self._is_too_rough(self._truncation):
            hierarchy, cheaper = _adapted(sampler, model.variant(terms=self._terms))
        self._hierarchy = hierarchy
        keeps = f"keeps {self._terms} term{'s' * (self._terms > 1)} of the field, and "
        remark = f"Multilevel sampling {keeps * bool(self._terms)}uses {hierarchy.summary}."
        if remark not in sampler.remarks:
            sampler.remark(remark)

        self._models = [each.variant(terms=self._terms) for each in (*cheaper, hierarchy.level(0))]
        first = self._models[0]
        self._summands = within_limits(sampler, engines.first_summands(first, first.label))
        for coarse, fine in pairwise(self._models):
            self._summands.append(_difference(sampler, fine, coarse))
        self._residuals: list[Residual] = []  # of each adapted level
        self._differences: dict[str, SummandEstimate] = {}  # by the key of the finer model
        self._mesh_error = np.full_like(self._truncation, np.nan)  # NaN while it is not known
        # They tighten for a functional whose error would move its probabilities by too much.
        self._for_chances = np.full_like(self._truncation, np.inf)

    @property
    def _tolerances(self) -> Floats:
        return np.minimum(self._tolerance, self._for_chances)

    def run(self) -> list[Summand]:
        """Return the summands of an answer that meets the tolerance, or raise Stopped."""
        try:
            while True:
                self._meet_for_means()
                if self._meet_for_probabilities():
                    return self._summands
        except Stopped as stopped:
            if (
                self._residuals
                and np.isnan(self._mesh_error).any()
                and str(stopped) != self._why_too_rough()
            ):
                why = "The levels so far do not show the error decaying there."
                remark = not_resolved(self._names, self._mesh_error, self._residuals[-1], why)
                self._sampler.remark(remark)
            raise

    def finest_mesh(self) -> Mesh | None:
        """Return the finest mesh whose error has been estimated. It is not collective."""
        return self._hierarchy.mesh(len(self._residuals) - 1) if self._residuals else None

    def better(self) -> MeshModel:
        """Return the model that judged the finest level."""
        return self._hierarchy.better(len(self._residuals) - 1).variant(terms=self._terms)

    def _why_too_rough(self) -> str:
        flag = "--total-rtol" if self._is_relative else "--total-tol"
        worst = int((self._fixed_bias / self._tolerance).argmax())
        if self._time_error is not None and self._time_error[worst] >= self._truncation[worst]:
            return (
                f"the error in time of {self._names[worst]!r} stays above this tolerance, as that "
                f"of a flat peak's time does. Raise {flag}, or ask for an arrival."
            )
        more = "" if self._model.least_terms == self._terms else ", or --terms for more modes"
        return f"the field is too rough for this tolerance. Raise {flag}{more}."

    def _is_too_rough(self, bias: Floats) -> bool:
        return bool((bias > tuning.BIAS_SHARE * self._tolerance).any())

    def _meet_for_means(self) -> None:
        """Add levels until the mesh error is allowed, and then samples until the total is met."""
        while True:
            if not (self._mesh_error <= self._allowed).all():
                self._add_level(self._allowed)
            estimate = self._sampler.answer(self._summands)
            if self._is_relative:
                self._follow_sizes(estimate)
            self._assess(estimate)
            is_fine = (self._mesh_error <= self._allowed).all()
            if self._is_too_rough(self._fixed_bias + (self._mesh_error if is_fine else 0.0)):
                if (tuning.RESIZING * self._tolerance < self._first_tolerance).any():
                    self._start()
                    continue
                if self._is_too_rough(self._fixed_bias):  # no mesh or sample can make up for it
                    raise Stopped(self._why_too_rough())
            if is_fine and not self._add_samples(estimate):
                break
        if self._is_too_rough(self._mesh_error + self._fixed_bias):
            raise Stopped(self._why_too_rough())

    @property
    def _allowed(self) -> Floats:
        """The mesh error that the tolerances allow."""
        left_by_truncation = tuning.BIAS_SHARE * self._tolerances - self._fixed_bias
        return np.maximum(left_by_truncation, tuning.LEAST_MESH_SHARE * self._tolerances)

    def _follow_sizes(self, estimate: Estimate) -> None:
        """Set the tolerance from the sizes that the functionals now show.

        An early mean may be near 0 by its error alone, so that error counts towards the size. The
        divisor takes it out again by the time that the tolerance is met.
        """
        sampler = self._sampler
        share = cast(float, sampler.sampling.total_rtol)
        error = np.hypot(budget.sampling_error(estimate), self._residuals[-1].error)
        sizes = (np.abs(estimate.mean) + error) / (1 + share)
        least = sampler.team.on_root(
            lambda: least_sizes(sampler.ledger, self._summands, self._faint)
        )
        self._tolerance = sampler.sampling.total_target(np.clip(sizes, least, self._largest))
        is_by_least = (least > sizes) & (share * least >= self._tolerance)
        self.other_sizes = np.where(is_by_least, least, np.nan)

    def _assess(self, estimate: Estimate) -> None:
        """Update the mesh error and the error budget from a new estimate."""
        # A difference stays as evidence after a reduced model has taken its place in the sum.
        for summand, own in zip(self._summands, estimate.terms, strict=True):
            if summand.coarse and summand.coarse.solves:
                self._differences[summand.fine.key] = own
        differences = list(self._differences.values())
        self._mesh_error = mesh_error(differences, self._residuals, self._tolerances)
        self.error_budget = {
            "sampling": budget.sampling_error(estimate),
            "mesh": self._mesh_error,
            "truncation": self._truncation,
        }
        if self._time_error is not None:
            self.error_budget["time"] = self._time_error

    def _add_samples(self, estimate: Estimate) -> bool:
        """Double one summand if the sampling error is more than the bias leaves. Say if it did."""
        tolerance = self._tolerance
        left = (tuning.TOTAL_SHARE * tolerance) ** 2 - (self._mesh_error + self._fixed_bias) ** 2
        target = np.sqrt(left.clip(*np.outer(tuning.SAMPLING_SHARES, tolerance) ** 2))
        spreads = self._sampler.team.on_root(lambda: _spreads(self._sampler, self._summands))
        cautious = _with_caution(estimate, spreads)
        error = budget.sampling_error(cautious)
        if (error <= target).all():
            return False
        before = self._summands
        grown = doubled_where_it_pays(
            self._sampler, before, cautious, error, target, tuning.MOST_SHIFTS
        )
        self._summands = self._engines.after_doubling(grown, before, shortfall_of(error, target))
        return True

    def _meet_for_probabilities(self) -> bool:
        """Sample for the probabilities. Return False if the means must then be looked at again,
        because finer meshes are needed or the summands have changed.
        """
        risk = self._risk
        sampling = self._sampler.sampling
        if self._is_relative:  # then their tolerances depend on their values
            risk.settle(self._summands, None)
        risk.set_mesh_errors(self._summands, self._error_near)
        excesses = []
        for k, (question, error) in enumerate(zip(risk.questions, risk.mesh_errors, strict=True)):
            if question.level is None and error:
                allowed = tuning.BIAS_SHARE * total_for_chance(sampling, risk.value_of(k))
                excesses += [(question.index, error / allowed)] * (error > allowed)
        for i, excess in excesses:
            if self._fixed_bias[i] + self._widening[i] > self._mesh_error[i] * excess:
                raise Stopped(self._why_too_rough())
            factor = tuning.BIAS_SHARE * max(excess, tuning.LEAST_TIGHTENING)
            self._for_chances[i] = min(self._for_chances[i], self._mesh_error[i] / factor)
        if excesses:
            return False
        before = self._summands
        share = 2 * tuning.SAMPLING_SHARES[0]
        self._summands = risk.settle(before, lambda p: share * total_for_chance(sampling, p))
        return self._summands == before

    def _add_level(self, allowed: Floats) -> None:
        """Add the next mesh to the sum, and estimate its residual.

        Level 0 is in the sum already.
        """
        sampler = self._sampler
        hierarchy = self._hierarchy
        index = len(self._residuals)
        _check_progress(sampler, hierarchy, self._residuals, allowed)
        if index:
            self._models.append(hierarchy.level(index).variant(terms=self._terms))
            _check_fits(sampler, hierarchy, index)
            coarse, fine = self._models[-2:]
            self._summands = [*self._summands, _difference(sampler, fine, coarse)]
        check_affordable(sampler, self._summands)
        if self._is_relative:
            hierarchy.aim_at(self._tolerances)
        self._residuals.append(hierarchy.residual(index))

    def _error_near(self, near: NearThreshold, question: Question) -> float:
        """Return the bias of the question's functional in the samples near its threshold.

        Errors of both signs cancel in a mean but not at a threshold, so this takes their RMS.
        """
        i = question.index
        _, coarse, fine = near.pilot(question, self._models[-2:])[1]
        last, residual = self._residuals[-2:]
        ratio = np.clip(
            residual.size[i] / (last.size[i] + 1e-300), 1 / tuning.MOST_GAIN, tuning.DECAY
        )
        local = np.sqrt(np.mean((fine - coarse) ** 2)) * ratio / (1 - ratio)
        return float(max(local, self._mesh_error[i]) + self._fixed_bias[i] + self._widening[i])


def _adapted(sampler: Sampler, model: MeshModel) -> tuple[AdaptedHierarchy, list[MeshModel]]:
    """Return the model's hierarchy, and the cheaper models that go below its first level."""
    hierarchy = model.adapted(sampler, np.ones(len(model.names)))
    _check_fits(sampler, hierarchy, 0)
    # The reduced model is cheaper still, and needs no help.
    return hierarchy, hierarchy.cheaper() if sampler.sampling.engine != "reduced" else []


def _difference(sampler: Sampler, fine: MeshModel, coarse: MeshModel) -> Summand:
    """Return the summand E[fine − coarse], with the fewest samples that its rule allows."""
    shifts = min(tuning.FIRST_SHIFTS, sampler.sampling.shifts)
    summand = Summand(fine.label, fine, coarse, 2, shifts, sampler.sampling.repeats)
    while summand.points < sampler.point_sets.limits(summand)[0]:
        summand = summand.doubled(full_shifts=0)
    return summand.with_effective_samples()


def _spreads(sampler: Sampler, summands: Sequence[Summand]) -> Floats:
    """Return each difference's standard deviation between samples, (summands, functionals)."""
    spreads = np.zeros((len(summands), len(summands[0].fine.names)))
    for spread, summand in zip(spreads, summands, strict=True):
        values = kept_samples(sampler.ledger, summand)[0] if summand.coarse else np.zeros(0)
        if values.size:
            spread[:] = (values[:, 0] - values[:, 1]).std(axis=(0, 1))
    return spreads


def _with_caution(estimate: Estimate, spreads: Floats) -> Estimate:
    """Return the estimate with a wider scatter in each summand that has few samples.

    A few shifts of two points can agree closely by chance, as when all miss the few inputs that put
    a front on a probe. So a level is not believed to vary far less than the one before, whose
    standard deviation is in `spreads` (Giles, 2015, guards his variances alike).
    """
    summands = []
    for summand, coarser_spread in zip(estimate.terms, [0.0, *spreads], strict=False):
        repeats, shifts, _ = summand.shift_means.shape
        error = np.sqrt(summand.variance_of_mean)
        widening = np.ones(1)
        if (samples := summand.points * shifts * repeats) < tuning.TRUSTED_SAMPLES:
            least = tuning.LEAST_VARIATION * np.abs(summand.mean)
            least = np.maximum(least, tuning.LEAST_SPREAD * coarser_spread) / np.sqrt(samples)
            varies = error > 1e-10 * np.abs(summand.mean) + 1e-300
            widening = np.where(
                varies, np.maximum(least / (error + 1e-300), tuning.LEAST_WIDENING), 1.0
            )
        summands.append(replace(summand, shift_means=widening * summand.shift_means))
    return replace(estimate, terms=summands)


def _check_progress(
    sampler: Sampler, hierarchy: AdaptedHierarchy, residuals: list[Residual], allowed: Floats
) -> None:
    """Raise Stopped if more levels cannot bring the mesh error down to what is `allowed`."""
    if not residuals:
        return
    last = residuals[-1]
    if (allowed < 1e-13 * np.abs(last.better_values).max(axis=0)).any():
        raise Stopped("this tolerance is below the rounding of the values. Ask for a looser one.")
    if len(residuals) >= tuning.MOST_LEVELS:
        raise Stopped(
            f"the mesh error is not shown to be small enough on {tuning.MOST_LEVELS} levels. Check "
            "that the functionals are finite for this problem, or ask for a looser tolerance."
        )
    # A bound on unresolved data vanishes at once when they are resolved, so it predicts nothing.
    shortfall = float(((last.error - last.unresolved) / allowed).max())
    _check_fits(sampler, hierarchy, len(residuals) - 1, shortfall)


def _check_fits(
    sampler: Sampler, hierarchy: AdaptedHierarchy, index: int, shortfall: float = 1.0
) -> None:
    try:
        sampler.team.on_all(lambda: hierarchy.check_memory(index, shortfall))
    except InputError as error:
        raise Stopped(f"the finest level does not fit in memory: {error}.") from None
