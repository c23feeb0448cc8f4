"""Multilevel QMC to a root-mean-square error against the exact expectation.

    E[G_L] = E[G_0] + Σ_l E[G_l − G_(l−1)],

where each level halves the mesh size. Every decision rests on values and nominal costs, never
on a clock, so it is the same on any number of ranks and after any restart.
"""

import numpy as np

from qmc_dolfinx.estimation import budget
from qmc_dolfinx.estimation.engines import first_terms
from qmc_dolfinx.estimation.estimators import check_affordable, doubled_where_it_pays, within_limits
from qmc_dolfinx.estimation.result import Estimate
from qmc_dolfinx.estimation.sampler import Sampler, Stopped
from qmc_dolfinx.estimation.terms import Term
from qmc_dolfinx.models.finite_element import FiniteElementModel
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError

# Shares of the tolerance. They add up to 0.86 of it, since each is only estimated.
_SAMPLING, _BIAS, _TRUNCATION = 0.5, 0.7, 0.05
_FIRST_TERMS, _MOST_TERMS = 16, 1024
_COARSEST_BOX = {2: 16, 3: 4}
_FIRST_SHIFTS = 4  # on a new level, whose solves are dear and whose variance is small


def multilevel(sampler: Sampler, model: FiniteElementModel, tolerance: float) -> Estimate:
    finest = model.variant(resolution=sampler.team.on_root(lambda: _coarsest(model)))
    terms_kept, truncation = _choose_terms(sampler, finest, tolerance)
    finest, degree = finest.variant(terms=terms_kept), model.instance.problem.degree
    sampler.remark(f"Multilevel sampling keeps {terms_kept} terms of the field.")
    terms = within_limits(sampler, first_terms(sampler, finest, _label(finest)))
    base_terms = len(terms)
    allowed_bias = np.maximum(_BIAS * tolerance - truncation, (_BIAS - _SAMPLING) * tolerance)
    while True:
        estimate = sampler.answer(terms)
        steps, error, halvings = estimate.terms[base_terms:], budget.sampling_error(estimate), 1
        if steps:
            bias = budget.remaining_bias([step.mean for step in steps], degree)
            sampler.error_budget = {"sampling": error, "mesh": bias, "truncation": truncation}
        if len(steps) >= 2:
            # What is left of the differences after taking off their noise
            certain = [np.maximum(abs(s.mean) - 2 * np.sqrt(s.variance_of_mean), 0) for s in steps]
            excess = (np.minimum(bias, budget.remaining_bias(certain, degree)) / allowed_bias).max()
            target = np.full_like(error, _SAMPLING * tolerance)
            if excess <= 1 and (error > target).any():
                terms = doubled_where_it_pays(sampler, terms, estimate, error, target)
                continue
            if (bias <= allowed_bias).all():
                break
            halvings = max(1, int(np.ceil(np.log2(max(excess, 1)) / (degree + 1))))
        _check_fits(sampler, finest, halvings)
        coarse, finest = finest, finest.variant(resolution=2 * finest.resolution)
        shifts = min(_FIRST_SHIFTS, sampler.sampling.shifts)
        level = Term(_label(finest), finest, coarse, 2, shifts, sampler.sampling.repeats)
        while level.points < sampler.point_sets.limits(level)[0]:
            level = level.doubled(full_shifts=0)
        terms = [*terms, level]
        check_affordable(sampler, terms)
    if (bias + truncation > _BIAS * tolerance).any():
        raise Stopped("the field is too rough for this tolerance. Raise --terms or --total-tol.")
    return estimate


def _label(model: FiniteElementModel) -> str:
    if model.instance.is_box:
        return f"{model.resolution} cells a side"
    return f"{model.size.cells} cells"


def _coarsest(model: FiniteElementModel) -> int:
    """A user's own mesh, or a box coarsened for as long as it resolves the flow."""
    resolution = model.resolution
    if model.instance.is_box:
        peclet = model.peclet()
        while resolution > _COARSEST_BOX[model.size.dimension] and 2 * peclet <= 1:
            resolution, peclet = -(-resolution // 2), 2 * peclet
    return resolution


def _choose_terms(
    sampler: Sampler, coarsest: FiniteElementModel, tolerance: float
) -> tuple[int, Floats]:
    """The terms to keep, doubled until the rest is negligible, and the error left."""
    expansion = coarsest.instance.expansion()
    terms, error = min(_FIRST_TERMS, expansion.available), np.zeros(len(coarsest.names))
    while True:
        resolution = coarsest.resolution
        while coarsest.variant(resolution=resolution).size.unknowns < 16 * terms:
            resolution *= 2  # or the mesh would not see the modes in question
        tail = budget.truncation_error(
            sampler, coarsest.variant(resolution=resolution, terms=terms)
        )
        if tail is None:
            has_more = (expansion.variance_captured(terms) or 1.0) < 1 - 1e-9
            return terms, error * has_more
        sampler.other_solves += tail.solves
        sampler.other_seconds += tail.seconds
        error = budget.size_of(tail)
        if (error <= _TRUNCATION * tolerance).all() or terms >= _MOST_TERMS:
            return terms, error
        terms = min(2 * terms, expansion.available)


def _check_fits(sampler: Sampler, finest: FiniteElementModel, halvings: int) -> None:
    """Stop now if the mesh that the tolerance needs, even at theory's order, cannot be held."""
    size = finest.variant(resolution=finest.resolution << min(halvings, 30)).size
    remedy = "ask for a looser --total-tol"
    if size.degree < 3:
        remedy = f"use a higher degree (--degree {size.degree + 1}), or {remedy}"
    try:
        sampler.team.on_all(lambda: size.check(remedy, factor=budget.ALL_LEVELS))
    except InputError as error:
        raise Stopped(f"the finest level does not fit in memory: {error}.") from None
