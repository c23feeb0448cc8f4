"""Multilevel QMC to a root-mean-square error against the exact expectation.

    E[G_L] = E[G_0] + Σ_l E[G_l − G_(l−1)],

over meshes adapted to the problem. Every decision rests on values and nominal costs, never
on a clock, so it is the same on any number of ranks and after any restart.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from qmc_dolfinx.estimators import budget
from qmc_dolfinx.estimators.engines import first_terms, with_auto
from qmc_dolfinx.estimators.evidence import DECAY, mesh_error, not_resolved
from qmc_dolfinx.estimators.near_threshold import NearThreshold, Question
from qmc_dolfinx.estimators.risk import RiskEstimator
from qmc_dolfinx.estimators.single_level import (
    check_affordable,
    doubled_where_it_pays,
    shortfall_of,
    within_limits,
)
from qmc_dolfinx.estimators.truncation import choose_terms
from qmc_dolfinx.models.hierarchy import AdaptedHierarchy, MeshModel, Residual
from qmc_dolfinx.result.estimates import Estimate, TermEstimate
from qmc_dolfinx.sampling.rounds import Sampler, Stopped
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError

# Shares of the tolerance. Together they take 0.86 of it, since each is only estimated; sampling
# may have part of what the bias leaves.
_TOTAL, _SAMPLING, _BIAS, _TRUNCATION = 0.86, (0.5, 0.7), 0.7, 0.15
_LEAST_MESH = 0.2  # what the mesh may take, however much truncation does
_MOST_LEVELS = 40
# On a difference, whose solves are dear and whose variance is small. Beyond the second number,
# more points gain more than more shifts.
_FIRST_SHIFTS, _MOST_SHIFTS = 4, 8
_TRUSTED_SAMPLES = 32
_TOO_ROUGH = (
    "the field is too rough for this tolerance. Raise --total-tol, or --terms for more modes."
)


def multilevel(sampler: Sampler, model: MeshModel, tolerance: float) -> list[Term]:
    run = _Multilevel(sampler, model, tolerance)
    try:
        while True:
            run.meet_for_means()
            if run.meet_for_probabilities():
                return run.terms
    except Stopped as stopped:
        if run.residuals and np.isnan(run.bias).any() and str(stopped) != _TOO_ROUGH:
            why = "The levels so far do not show the error decaying there."
            sampler.remark(not_resolved(model.names, run.bias, run.residuals[-1], why))
        raise


class _Multilevel:
    def __init__(self, sampler: Sampler, model: MeshModel, tolerance: float) -> None:
        self._sampler, self._tolerance, self._risk = sampler, tolerance, RiskEstimator(sampler)
        hierarchy, cheaper = _adapted(sampler, model)
        omitted = choose_terms(sampler, hierarchy, cheaper, _TRUNCATION * tolerance)
        self._kept, self._truncation = omitted.terms, omitted.of_means
        self._widening = omitted.of_quantiles
        # The meshes must resolve the terms that are added, if those are to meet the tolerance.
        if self._kept > model.terms and (self._truncation <= _BIAS * tolerance).all():
            hierarchy, cheaper = _adapted(sampler, model.variant(terms=self._kept))
        self._hierarchy = hierarchy
        keeps = f"keeps {self._kept} term{'s' * (self._kept > 1)} of the field, and "
        sampler.remark(f"Multilevel sampling {keeps * bool(self._kept)}uses {hierarchy.summary}.")
        self._models = [each.variant(terms=self._kept) for each in (*cheaper, hierarchy.level(0))]
        first = self._models[0]
        self.terms = within_limits(sampler, first_terms(sampler, first, first.label))
        self.terms += [
            _difference(sampler, fine, coarse) for coarse, fine in pairwise(self._models)
        ]
        self.residuals, self._steps = list[Residual](), dict[str, TermEstimate]()
        self.bias = np.full_like(self._truncation, np.nan)
        # Tighter for a functional whose probabilities its error would move by more
        self._tolerances = np.full_like(self.bias, tolerance)

    def meet_for_means(self) -> None:
        sampler, tolerance, truncation = self._sampler, self._tolerance, self._truncation
        allowed = np.maximum(_BIAS * self._tolerances - truncation, _LEAST_MESH * self._tolerances)
        while True:
            if not (self.bias <= allowed).all():
                self._add_level(allowed)
            estimate = sampler.answer(self.terms)
            # A difference stays as evidence after a reduced model has taken its place in the sum.
            pairs = zip(self.terms, estimate.terms, strict=True)
            self._steps |= {t.fine.key: own for t, own in pairs if t.coarse and t.coarse.solves}
            self.bias = mesh_error(list(self._steps.values()), self.residuals, self._tolerances)
            self._publish(estimate)
            if (truncation > _BIAS * tolerance).any():  # no mesh and no sample can make up for it
                raise Stopped(_TOO_ROUGH)
            if (self.bias <= allowed).all():
                left = (_TOTAL * tolerance) ** 2 - (self.bias + truncation) ** 2
                target = np.sqrt(left.clip(*(np.array(_SAMPLING) * tolerance) ** 2))
                cautious = _with_caution(estimate)
                if ((error := budget.sampling_error(cautious)) <= target).all():
                    break
                grown = doubled_where_it_pays(
                    sampler, self.terms, cautious, error, target, _MOST_SHIFTS
                )
                self.terms, _ = with_auto(sampler, grown, self.terms, shortfall_of(error, target))
        if (self.bias + truncation > _BIAS * tolerance).any():
            raise Stopped(_TOO_ROUGH)

    def meet_for_probabilities(self) -> bool:
        """False if the means must be looked at again, with finer meshes or other terms."""
        risk, allowed = self._risk, _BIAS * self._tolerance
        risk.set_mesh_errors(self.terms, self._error_near)
        pairs = zip(risk.questions, risk.mesh_errors, strict=True)
        if excesses := [
            (q.index, e / allowed) for q, e in pairs if q.level is None and e and e > allowed
        ]:
            for i, excess in excesses:
                if self._truncation[i] + self._widening[i] > self.bias[i] * excess:
                    raise Stopped(_TOO_ROUGH)
                self._tolerances[i] = min(
                    self._tolerances[i], self.bias[i] / (_BIAS * max(excess, 1.1))
                )
            return False
        before = self.terms
        self.terms = risk.settle(before, lambda _: 2 * _SAMPLING[0] * self._tolerance)
        return self.terms == before

    def _add_level(self, allowed: Floats) -> None:
        sampler, hierarchy, index = self._sampler, self._hierarchy, len(self.residuals)
        _check_progress(sampler, hierarchy, self.residuals, allowed)
        if index:
            self._models.append(hierarchy.level(index).variant(terms=self._kept))
            _check_fits(sampler, hierarchy, index)
            self.terms = [*self.terms, _difference(sampler, *self._models[:-3:-1])]
        check_affordable(sampler, self.terms)
        self.residuals.append(hierarchy.residual(index))
        sampler.finest_mesh = partial(hierarchy.mesh, index)

    def _error_near(self, near: NearThreshold, question: Question) -> float:
        """A mean's error may cancel between samples, which does not help at a threshold."""
        i, (_, coarse, fine) = question.index, near.pilot(question, self._models[-2:])[1]
        last, residual = self.residuals[-2:]
        ratio = np.clip(residual.size[i] / (last.size[i] + 1e-300), 1 / 8, DECAY)
        local = np.sqrt(np.mean((fine - coarse) ** 2)) * ratio / (1 - ratio)
        return float(max(local, self.bias[i]) + self._truncation[i] + self._widening[i])

    def _publish(self, estimate: Estimate) -> None:
        errors = budget.sampling_error(estimate), self.bias, self._truncation
        self._sampler.error_budget = dict(
            zip(("sampling", "mesh", "truncation"), errors, strict=True)
        )


def _adapted(sampler: Sampler, model: MeshModel) -> tuple[AdaptedHierarchy, list[MeshModel]]:
    """The model's hierarchy, and the cheaper models that go below its first level."""
    hierarchy = model.adapted(sampler, np.ones(len(model.names)))
    _check_fits(sampler, hierarchy, 0)
    # The reduced model is cheaper still, and needs no help.
    return hierarchy, hierarchy.cheaper() if sampler.sampling.engine != "reduced" else []


def _difference(sampler: Sampler, fine: MeshModel, coarse: MeshModel) -> Term:
    shifts = min(_FIRST_SHIFTS, sampler.sampling.shifts)
    term = Term(fine.label, fine, coarse, 2, shifts, sampler.sampling.repeats)
    while term.points < sampler.point_sets.limits(term)[0]:
        term = term.doubled(full_shifts=0)
    return term


def _with_caution(estimate: Estimate) -> Estimate:
    """A few shifts of two points can agree closely by chance. So until a level has more, its
    samples are taken to vary by at least a quarter of their mean.
    """
    terms = []
    for term in estimate.terms:
        repeats, shifts, _ = term.shift_means.shape
        error, widening = np.sqrt(term.variance_of_mean), np.ones(1)
        if (samples := term.points * shifts * repeats) < _TRUSTED_SAMPLES:
            least = np.abs(term.mean) / (4 * np.sqrt(samples))
            varies = error > 1e-10 * np.abs(term.mean) + 1e-300
            widening = np.where(varies, np.maximum(least / (error + 1e-300), 1.5), 1.0)
        terms.append(replace(term, shift_means=widening * term.shift_means))
    return replace(estimate, terms=terms)


def _check_progress(
    sampler: Sampler, hierarchy: AdaptedHierarchy, residuals: list[Residual], allowed: Floats
) -> None:
    """Stop now if more levels cannot meet the tolerance."""
    if not residuals:
        return
    last = residuals[-1]
    if (allowed < 1e-13 * np.abs(last.better_values).max(axis=0)).any():
        raise Stopped("this tolerance is below the rounding of the values. Ask for a looser one.")
    if len(residuals) >= _MOST_LEVELS:
        raise Stopped(
            f"the mesh error is not shown to be small enough on {_MOST_LEVELS} levels. Check "
            "that the functionals are finite for this problem, or ask for a looser --total-tol."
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
