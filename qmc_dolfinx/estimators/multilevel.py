"""Multilevel QMC to a root-mean-square error against the exact expectation.

    E[G_L] = E[G_0] + Σ_l E[G_l − G_(l−1)],

over meshes adapted to the problem. Every decision rests on values and nominal costs, never
on a clock, so it is the same on any number of ranks and after any restart.
"""

from dataclasses import replace
from functools import partial
from itertools import chain, count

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

# Shares of the tolerance. They add up to 0.86 of it, since each is only estimated.
_SAMPLING, _BIAS, _TRUNCATION = 0.5, 0.7, 0.05
_FIRST_TERMS, _MOST_TERMS = 16, 1024
_MOST_LEVELS = 40
_FIRST_SHIFTS = 4  # on a new level, whose solves are dear and whose variance is small


def multilevel(sampler: Sampler, model: MeshModel, tolerance: float) -> None:
    hierarchy = model.adapted(sampler, np.ones(len(model.names)))
    _check_fits(sampler, hierarchy, 0)
    # The reduced model is cheaper still, and needs no help.
    cheaper = hierarchy.cheaper() if sampler.sampling.engine == "direct" else None
    kept, truncation = _choose_terms(sampler, hierarchy, cheaper, tolerance)
    sampler.remark(
        f"Multilevel sampling keeps {kept} terms of the field, and uses {hierarchy.summary}."
    )
    finest = (cheaper or hierarchy.level(0)).variant(terms=kept)
    terms = within_limits(sampler, first_terms(sampler, finest, finest.label))
    base_terms, residuals = len(terms), list[Residual]()
    allowed_bias = np.maximum(_BIAS * tolerance - truncation, (_BIAS - _SAMPLING) * tolerance)
    bias, target = np.full_like(truncation, np.nan), np.full_like(truncation, _SAMPLING * tolerance)
    try:
        while True:
            if not (bias <= allowed_bias).all():
                index = len(residuals)
                _check_progress(sampler, hierarchy, residuals, allowed_bias)
                coarse, finest = finest, hierarchy.level(index).variant(terms=kept)
                _check_fits(sampler, hierarchy, index)
                if index or cheaper:
                    terms = [*terms, _difference(sampler, finest, coarse)]
                check_affordable(sampler, terms)
                residuals.append(hierarchy.residual(index))
                sampler.finest_mesh = partial(hierarchy.mesh, index)
            estimate = sampler.answer(terms)
            bias = mesh_error(estimate.terms[base_terms:], residuals, tolerance)
            sampling = budget.sampling_error(estimate)
            sampler.error_budget = {"sampling": sampling, "mesh": bias, "truncation": truncation}
            if (bias <= allowed_bias).all():
                cautious = _with_caution(estimate, sampler.sampling.shifts)
                if ((error := budget.sampling_error(cautious)) <= target).all():
                    break
                terms = doubled_where_it_pays(sampler, terms, cautious, error, target)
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


def _with_caution(estimate: Estimate, full_shifts: int) -> Estimate:
    """A few shifts of two points can agree closely by chance. So until a level has all its
    shifts, its samples are taken to vary by at least a quarter of their mean.
    """
    terms = []
    for term in estimate.terms:
        repeats, shifts, _ = term.shift_means.shape
        error, widening = np.sqrt(term.variance_of_mean), np.ones(1)
        if shifts < full_shifts:
            least = np.abs(term.mean) / (4 * np.sqrt(term.points * shifts * repeats))
            varies = error > 1e-10 * np.abs(term.mean) + 1e-300
            widening = np.where(varies, np.maximum(least / (error + 1e-300), 1.5), 1.0)
        terms.append(replace(term, shift_means=widening * term.shift_means))
    return replace(estimate, terms=terms)


def _choose_terms(
    sampler: Sampler, hierarchy: Hierarchy, cheaper: MeshModel | None, tolerance: float
) -> tuple[int, Floats]:
    """The terms to keep, doubled until the rest is negligible, and the error left."""
    coarsest = hierarchy.level(0)
    terms, error = min(_FIRST_TERMS, coarsest.available_terms), np.zeros(len(coarsest.names))
    while True:
        # A coarser mesh would not see the modes in question.
        fine_enough = next(
            m
            for m in chain([cheaper or coarsest], map(hierarchy.level, count()))
            if m.unknowns >= 16 * terms
        )
        model = fine_enough.variant(terms=terms)
        if (tail := truncation_error(sampler, model)) is None:
            return terms, error * model.has_more_variance
        sampler.other_solves += tail.solves
        sampler.other_seconds += tail.seconds
        error = size_of(tail)
        if (error <= _TRUNCATION * tolerance).all() or terms >= _MOST_TERMS:
            return terms, error
        terms = min(2 * terms, coarsest.available_terms)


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
