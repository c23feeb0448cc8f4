"""Multilevel QMC to a root-mean-square error against the exact expectation.

    E[G_L] = E[G_0] + Σ_l E[G_l − G_(l−1)],

where G_l is the functional on level l (levels.py). Levels are added until the finest one's error,
the *mesh error*, is small enough. Then samples are added where they reduce the variance most
cheaply. Every decision rests on values and nominal costs, never on a clock, so it is the same on
any number of ranks and after any restart.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.models.levels import LevelledModel
from qmc_dolfinx.results.estimates import Estimate, SummandEstimate
from qmc_dolfinx.uq.estimators import budget, tuning
from qmc_dolfinx.uq.estimators.carry import few_samples
from qmc_dolfinx.uq.estimators.engines import Engines
from qmc_dolfinx.uq.estimators.levels import levels_of
from qmc_dolfinx.uq.estimators.near_threshold import NearThreshold, Question
from qmc_dolfinx.uq.estimators.risk import RiskEstimator
from qmc_dolfinx.uq.estimators.single_level import (
    check_affordable,
    doubled_where_it_pays,
    shortfall_of,
    within_limits,
)
from qmc_dolfinx.uq.estimators.tolerances import least_sizes, total_for_chance
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped
from qmc_dolfinx.uq.sampling.samples import kept_samples
from qmc_dolfinx.uq.sampling.summands import Summand


class _Biased(Stopped):
    """An error that no level and no sample can reduce is too large for the tolerance."""


class Multilevel:
    """Adds levels and samples until the total error meets a tolerance. Its methods are collective.

    Creating it chooses the first levels. Arrays of errors and tolerances have an entry for each
    functional.
    """

    def __init__(
        self, sampler: Sampler, engines: Engines, risk: RiskEstimator, model: LevelledModel
    ) -> None:
        self._sampler = sampler
        self._engines = engines
        self._risk = risk
        self.levels = levels_of(sampler, model)
        self._is_relative = bool(sampler.sampling.total_rtol)
        self._faint = self._largest = sizes = np.zeros(len(model.names))
        if self._is_relative:
            first, (self._faint, self._largest) = self.levels.pilot()
            pilot = few_samples(sampler, first, tuning.PILOT_POINTS)
            least = sampler.team.on_root(lambda: least_sizes(sampler.ledger, [pilot], self._faint))
            sizes = np.clip(np.abs(sampler.measure([pilot]).mean), least, self._largest)
        self._tolerance = sampler.sampling.total_target(sizes)
        # Where the size of a functional is not that of its mean, this is the size, and else NaN.
        self.other_sizes = np.full(len(sizes), np.nan)
        self.error_budget: dict[str, Floats] | None = None
        self._start()

    def _start(self) -> None:
        """Choose the first levels for the present tolerance."""
        sampler = self._sampler
        engines = self._engines
        self._first_tolerance = self._tolerance
        self._models = self.levels.start(self._tolerance)
        # The bias that no mesh and no sample can reduce
        self._fixed_bias = np.sum(list(self.levels.biases.values()), axis=0)
        first = self._models[0]
        self._summands = within_limits(sampler, engines.first_summands(first, first.label))
        for coarse, fine in pairwise(self._models):
            self._summands.append(_difference(sampler, fine, coarse))
        self._differences: dict[str, SummandEstimate] = {}  # by the key of the finer model
        self._mesh_error = np.full_like(self._tolerance, np.nan)  # NaN while it is not known
        # They tighten for a functional whose error would move its probabilities by too much.
        self._for_chances = np.full_like(self._tolerance, np.inf)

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
        except _Biased:
            raise
        except Stopped:
            why = "The levels that were solved before the stop do not yet show its error."
            errors = self._mesh_error
            if np.isnan(errors).any() and (doubt := self.levels.doubt(errors, why)):
                self._sampler.caution(doubt)
            raise

    def _too_biased(self) -> _Biased:
        flag = "--total-rtol" if self._is_relative else "--total-tol"
        worst = int((self._fixed_bias / self._tolerance).argmax())
        return _Biased(self.levels.why_biased(worst, flag))

    def _is_too_biased(self, bias: Floats) -> bool:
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
            if self._is_too_biased(self._fixed_bias + (self._mesh_error if is_fine else 0.0)):
                if (tuning.RESIZING * self._tolerance < self._first_tolerance).any():
                    self._start()
                    continue
                if self._is_too_biased(self._fixed_bias):  # no mesh or sample can make up for it
                    raise self._too_biased()
            if is_fine and not self._add_samples(estimate):
                break
        if self._is_too_biased(self._mesh_error + self._fixed_bias):
            raise self._too_biased()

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
        error = np.hypot(budget.sampling_error(estimate), self.levels.rough_error())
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
        # They are from coarse to fine, since levels are added in that order.
        differences = list(self._differences.values())
        self._mesh_error = self.levels.error(differences, self._tolerances)
        self.error_budget = {
            "sampling": budget.sampling_error(estimate),
            "mesh": self._mesh_error,
            **self.levels.biases,
        }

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
                if error > allowed:
                    excesses.append((question.index, error / allowed))
        for i, excess in excesses:
            if self._fixed_bias[i] + self.levels.widening[i] > self._mesh_error[i] * excess:
                raise self._too_biased()
            factor = tuning.BIAS_SHARE * max(excess, tuning.LEAST_TIGHTENING)
            self._for_chances[i] = min(self._for_chances[i], self._mesh_error[i] / factor)
        if excesses:
            return False
        before = self._summands
        share = 2 * tuning.SAMPLING_SHARES[0]
        self._summands = risk.settle(before, lambda p: share * total_for_chance(sampling, p))
        return self._summands == before

    def _add_level(self, allowed: Floats) -> None:
        """Add the next level to the sum, and have it judged. The first is in the sum already."""
        if finer := self.levels.finer(allowed):
            difference = _difference(self._sampler, finer, self._models[-1])
            self._models.append(finer)
            self._summands = [*self._summands, difference]
        check_affordable(self._sampler, self._summands)
        self.levels.judge(self._tolerances if self._is_relative else None)

    def _error_near(self, near: NearThreshold, question: Question) -> float:
        """Return the bias of the question's functional in the samples near its threshold.

        Errors of both signs cancel in a mean but not at a threshold, so this takes their RMS.
        """
        i = question.index
        # There are two models, since no error is known before there are two differences.
        _, coarse, fine = near.pilot(question, self._models[-2:])[1]
        ratio = self.levels.ratio(i)
        local = np.sqrt(np.mean((fine - coarse) ** 2)) * ratio / (1 - ratio)
        return float(
            max(local, self._mesh_error[i]) + self._fixed_bias[i] + self.levels.widening[i]
        )


def _difference(sampler: Sampler, fine: Model, coarse: Model) -> Summand:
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
