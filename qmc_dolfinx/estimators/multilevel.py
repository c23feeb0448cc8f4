"""Multilevel QMC to a root-mean-square error against the exact expectation.

    E[G_L] = E[G_0] + Σ_l E[G_l − G_(l−1)],

over the levels of a hierarchy. Every decision rests on values and nominal costs, never
on a clock, so it is the same on any number of ranks and after any restart.
"""

from itertools import count

import numpy as np

from qmc_dolfinx.estimators import budget
from qmc_dolfinx.estimators.first_terms import first_terms
from qmc_dolfinx.estimators.single_level import (
    check_affordable,
    doubled_where_it_pays,
    within_limits,
)
from qmc_dolfinx.estimators.truncation import size_of, truncation_error
from qmc_dolfinx.models.hierarchy import Hierarchy, MeshModel
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.sampling.rounds import Sampler, Stopped
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError

# Shares of the tolerance. They add up to 0.86 of it, since each is only estimated.
_SAMPLING, _BIAS, _TRUNCATION = 0.5, 0.7, 0.05
_FIRST_TERMS, _MOST_TERMS = 16, 1024
_FIRST_SHIFTS = 4  # on a new level, whose solves are dear and whose variance is small


def multilevel(sampler: Sampler, model: MeshModel, tolerance: float) -> Estimate:
    hierarchy = sampler.team.on_all(lambda: model.hierarchy(coarsened=True))
    terms_kept, truncation = _choose_terms(sampler, hierarchy, tolerance)
    finest, order = hierarchy.level(0).variant(terms=terms_kept), hierarchy.order
    sampler.remark(f"Multilevel sampling keeps {terms_kept} terms of the field.")
    terms = within_limits(sampler, first_terms(sampler, finest, finest.label))
    base_terms = len(terms)
    allowed_bias = np.maximum(_BIAS * tolerance - truncation, (_BIAS - _SAMPLING) * tolerance)
    while True:
        estimate = sampler.answer(terms)
        steps, error, halvings = estimate.terms[base_terms:], budget.sampling_error(estimate), 1
        if steps:
            bias = budget.remaining_bias([step.mean for step in steps], order)
            sampler.error_budget = {"sampling": error, "mesh": bias, "truncation": truncation}
        if len(steps) >= 2:
            # What is left of the differences after taking off their noise
            certain = [np.maximum(abs(s.mean) - 2 * np.sqrt(s.variance_of_mean), 0) for s in steps]
            excess = (np.minimum(bias, budget.remaining_bias(certain, order)) / allowed_bias).max()
            target = np.full_like(error, _SAMPLING * tolerance)
            if excess <= 1 and (error > target).any():
                terms = doubled_where_it_pays(sampler, terms, estimate, error, target)
                continue
            if (bias <= allowed_bias).all():
                break
            halvings = max(1, int(np.ceil(np.log2(max(excess, 1)) / order)))
        needed = hierarchy.level(len(steps) + min(halvings, 30)).variant(terms=terms_kept)
        _check_fits(sampler, needed, f"{hierarchy.remedy}ask for a looser --total-tol")
        coarse, finest = finest, hierarchy.level(len(steps) + 1).variant(terms=terms_kept)
        shifts = min(_FIRST_SHIFTS, sampler.sampling.shifts)
        level = Term(finest.label, finest, coarse, 2, shifts, sampler.sampling.repeats)
        while level.points < sampler.point_sets.limits(level)[0]:
            level = level.doubled(full_shifts=0)
        terms = [*terms, level]
        check_affordable(sampler, terms)
    if (bias + truncation > _BIAS * tolerance).any():
        raise Stopped("the field is too rough for this tolerance. Raise --terms or --total-tol.")
    return estimate


def _choose_terms(sampler: Sampler, hierarchy: Hierarchy, tolerance: float) -> tuple[int, Floats]:
    """The terms to keep, doubled until the rest is negligible, and the error left."""
    coarsest = hierarchy.level(0)
    terms, error = min(_FIRST_TERMS, coarsest.available_terms), np.zeros(len(coarsest.names))
    while True:
        # A coarser mesh would not see the modes in question.
        fine_enough = next(m for m in map(hierarchy.level, count()) if m.unknowns >= 16 * terms)
        model = fine_enough.variant(terms=terms)
        if (tail := truncation_error(sampler, model)) is None:
            return terms, error * model.has_more_variance
        sampler.other_solves += tail.solves
        sampler.other_seconds += tail.seconds
        error = size_of(tail)
        if (error <= _TRUNCATION * tolerance).all() or terms >= _MOST_TERMS:
            return terms, error
        terms = min(2 * terms, coarsest.available_terms)


def _check_fits(sampler: Sampler, needed: MeshModel, remedy: str) -> None:
    """Stop now if the mesh that the tolerance needs, even at theory's order, cannot be held."""
    try:
        sampler.team.on_all(lambda: needed.check_memory(remedy, factor=budget.ALL_LEVELS))
    except InputError as error:
        raise Stopped(f"the finest level does not fit in memory: {error}.") from None
