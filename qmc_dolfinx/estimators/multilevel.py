"""Multilevel QMC to a root-mean-square error against the exact expectation.

    E[G_L] = E[G_0] + Σ_l E[G_l − G_(l−1)],

over meshes adapted to the problem. Every decision rests on values and nominal costs, never
on a clock, so it is the same on any number of ranks and after any restart.
"""

from dataclasses import replace
from functools import partial
from itertools import chain, count, pairwise

import numpy as np

from qmc_dolfinx.estimators import budget
from qmc_dolfinx.estimators.evidence import mesh_error, not_resolved
from qmc_dolfinx.estimators.first_terms import first_terms
from qmc_dolfinx.estimators.single_level import (
    check_affordable,
    doubled_where_it_pays,
    within_limits,
)
from qmc_dolfinx.estimators.truncation import size_of, truncation_error
from qmc_dolfinx.models.hierarchy import AdaptedHierarchy, Hierarchy, MeshModel, Residual
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.sampling.rounds import Sampler, Stopped
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError

# Shares of the tolerance. Together they take 0.86 of it, since each is only estimated; sampling
# may have part of what the bias leaves.
_TOTAL, _SAMPLING, _BIAS, _TRUNCATION = 0.86, (0.5, 0.7), 0.7, 0.15
_FIRST_TERMS, _MOST_TERMS = 16, 1024
_MOST_LEVELS = 40
# On a difference, whose solves are dear and whose variance is small. Beyond the second number,
# more points gain more than more shifts.
_FIRST_SHIFTS, _MOST_SHIFTS = 4, 8
_TRUSTED_SAMPLES = 32


def multilevel(sampler: Sampler, model: MeshModel, tolerance: float) -> None:
    hierarchy = model.adapted(sampler, np.ones(len(model.names)))
    _check_fits(sampler, hierarchy, 0)
    # The reduced model is cheaper still, and needs no help.
    cheaper = hierarchy.cheaper() if sampler.sampling.engine == "direct" else []
    kept, truncation = _choose_terms(sampler, hierarchy, cheaper, tolerance)
    keeps = f"keeps {kept} term{'s' * (kept > 1)} of the field, and " if kept else ""
    sampler.remark(f"Multilevel sampling {keeps}uses {hierarchy.summary}.")
    models = [each.variant(terms=kept) for each in (*cheaper, hierarchy.level(0))]
    terms = within_limits(sampler, first_terms(sampler, models[0], models[0].label))
    base_terms, residuals, finest = len(terms), list[Residual](), models[-1]
    terms += [_difference(sampler, fine, coarse) for coarse, fine in pairwise(models)]
    allowed_bias = np.maximum(_BIAS * tolerance - truncation, 0.2 * tolerance)
    bias = np.full_like(truncation, np.nan)
    try:
        while True:
            if not (bias <= allowed_bias).all():
                index = len(residuals)
                _check_progress(sampler, hierarchy, residuals, allowed_bias)
                coarse, finest = finest, hierarchy.level(index).variant(terms=kept)
                _check_fits(sampler, hierarchy, index)
                if index:
                    terms = [*terms, _difference(sampler, finest, coarse)]
                check_affordable(sampler, terms)
                residuals.append(hierarchy.residual(index))
                sampler.finest_mesh = partial(hierarchy.mesh, index)
            estimate = sampler.answer(terms)
            bias = mesh_error(estimate.terms[base_terms:], residuals, tolerance)
            sampling = budget.sampling_error(estimate)
            sampler.error_budget = {"sampling": sampling, "mesh": bias, "truncation": truncation}
            if (bias <= allowed_bias).all():
                left = (_TOTAL * tolerance) ** 2 - (bias + truncation) ** 2
                target = np.sqrt(left.clip(*(np.array(_SAMPLING) * tolerance) ** 2))
                cautious = _with_caution(estimate)
                if ((error := budget.sampling_error(cautious)) <= target).all():
                    break
                terms = doubled_where_it_pays(sampler, terms, cautious, error, target, _MOST_SHIFTS)
    except Stopped:
        if residuals and np.isnan(bias).any():
            why = "The levels so far do not show the error decaying there."
            sampler.remark(not_resolved(model.names, bias, residuals[-1], why))
        raise
    if (bias + truncation > _BIAS * tolerance).any():
        raise Stopped("the field is too rough for this tolerance. Raise --terms or --total-tol.")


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


def _choose_terms(
    sampler: Sampler, hierarchy: Hierarchy, cheaper: list[MeshModel], tolerance: float
) -> tuple[int, Floats]:
    """The terms to keep, doubled until the rest is negligible, and the error left."""
    coarsest = hierarchy.level(0)
    terms, error = min(_FIRST_TERMS, coarsest.available_terms), np.zeros(len(coarsest.names))
    while True:
        # A coarser mesh would not see the modes in question.
        fine_enough = next(
            m for m in chain(cheaper, map(hierarchy.level, count())) if m.unknowns >= 16 * terms
        )
        model = fine_enough.variant(terms=terms)
        if (tail := truncation_error(sampler, model, embedded=False)) is None:
            return terms, error * model.has_more_variance
        sampler.other_solves += tail.solves
        sampler.other_seconds += tail.seconds
        error = size_of(tail)
        if (error <= _TRUNCATION * tolerance).all() or terms >= _MOST_TERMS:
            return terms, error
        is_far = (error > 8 * _TRUNCATION * tolerance).any() and 4 * terms <= _MOST_TERMS
        terms = min((4 if is_far else 2) * terms, coarsest.available_terms)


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
    _check_fits(sampler, hierarchy, len(residuals) - 1, float((last.error / allowed).max()))


def _check_fits(
    sampler: Sampler, hierarchy: AdaptedHierarchy, index: int, shortfall: float = 1.0
) -> None:
    try:
        sampler.team.on_all(lambda: hierarchy.check_memory(index, shortfall))
    except InputError as error:
        raise Stopped(f"the finest level does not fit in memory: {error}.") from None
