"""Sampling one mesh: with given numbers of points, or until a tolerance is met."""

from dataclasses import replace

import numpy as np

from qmc_dolfinx.estimators.engines import first_terms, with_auto
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.sampling.rounds import Sampler, Stopped
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.sampling.unseen import out_of_reach
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError

_CHEAP_CORRECTION_POINTS = 32


def fixed_points(sampler: Sampler, model: Model) -> list[Term]:
    main, *correction = first_terms(sampler, model, "model")
    mains = [replace(main, points=n, embedded=False) for n in sampler.sampling.points]
    if not correction:
        if not _affordable(sampler, mains):
            raise InputError("the points take more solves than max_solves: lower them, or drop it")
        sampler.answer(*([term] for term in mains))
        return mains[-1:]
    return [_with_correction(sampler, term, correction[0]) for term in mains][-1]


def _with_correction(sampler: Sampler, main: Term, correction: Term) -> list[Term]:
    """The correction grows while it dominates the error, up to about the reduced samples' work."""
    while True:
        estimate = sampler.answer(terms := [main, correction])
        own, of_correction = (term.variance_of_mean for term in estimate.terms)
        correction = correction.doubled(main.shifts)
        balanced = correction.points * correction.sample_cost <= main.points * main.sample_cost
        if (
            (of_correction <= own).all()
            or 4 * correction.points > main.points
            or not (balanced or correction.points <= _CHEAP_CORRECTION_POINTS)
            or not _affordable(sampler, [correction])
        ):
            return terms


def to_tolerance(sampler: Sampler, terms: list[Term]) -> list[Term]:
    while True:
        estimate = sampler.answer(terms)
        target = sampler.sampling.target(estimate.mean)
        if (estimate.half_width <= target).all():
            return terms
        grown = doubled_where_it_pays(sampler, terms, estimate, estimate.half_width, target)
        terms, _ = with_auto(sampler, grown, terms, shortfall_of(estimate.half_width, target))


def shortfall_of(errors: Floats, targets: Floats) -> float:
    return float(np.max(errors / np.maximum(targets, 1e-100)))


def within_limits(sampler: Sampler, terms: list[Term]) -> list[Term]:
    """First terms, adjusted to the cap on solves and to the range of the user's vector."""
    least = [max(2, sampler.point_sets.limits(term)[0]) for term in terms]
    sizes = [min(term.points, sampler.point_sets.limits(term)[1]) for term in terms]
    while True:
        terms = [replace(t, points=max(n, m)) for t, n, m in zip(terms, sizes, least, strict=True)]
        if _affordable(sampler, terms):
            return terms
        if max(sizes) <= 2:
            raise InputError(f"max_solves must be at least {_solves(sampler, terms)} here")
        sizes = [size // 2 for size in sizes]


def doubled_where_it_pays(
    sampler: Sampler,
    terms: list[Term],
    estimate: Estimate,
    error: Floats,
    target: Floats,
    most_shifts: float = np.inf,
) -> list[Term]:
    """Double the term with the most variance for its work, in the functionals still too wide."""
    wide = error > target
    if (error[wide] <= 4 * np.spacing(np.abs(estimate.mean[wide]))).all():
        raise Stopped("the error is down to rounding. Ask for a looser tolerance.")
    variances = np.array([term.variance_of_mean[wide] for term in estimate.terms])
    shares = (variances / variances.sum(axis=0)).max(axis=1)
    best = int(np.argmax(shares / [term.samples * term.sample_cost for term in terms]))
    if estimate.terms[best].unseen is not None:
        _check_within_reach(sampler, terms[best], np.where(wide, target, np.inf))
    return with_term_doubled(sampler, terms, best, most_shifts)


def _check_within_reach(sampler: Sampler, term: Term, target: Floats) -> None:
    """Stop now if a rare event or a heavy tail would outlast the term's whole sequence."""
    most = sampler.point_sets.limits(term)[1] * sampler.sampling.shifts * term.repeats
    if why := sampler.team.on_root(lambda: out_of_reach(sampler.ledger, term, most, target)):
        raise Stopped(f"{why} to this tolerance. Ask for a looser one, or bound the parameters.")


def with_term_doubled(
    sampler: Sampler, terms: list[Term], best: int, most_shifts: float = np.inf, more: int = 0
) -> list[Term]:
    """`more` are solves that count towards the cap beside those of the terms."""
    full_shifts = int(min(sampler.sampling.shifts, most_shifts))
    grown = [*terms[:best], terms[best].doubled(full_shifts), *terms[best + 1 :]]
    if grown[best].points > sampler.point_sets.limits(grown[best])[1]:
        raise Stopped(
            f"the tolerance is not met at the end of the sequence, {terms[best].points} points. "
            "Run it again with more --shifts."
        )
    check_affordable(sampler, grown, more)
    return grown


def check_affordable(sampler: Sampler, terms: list[Term], more: int = 0) -> None:
    if not _affordable(sampler, terms, more):
        raise Stopped(
            f"the tolerance is not met within {sampler.sampling.max_solves} solves. "
            f"To go on, raise --max-solves to {_solves(sampler, terms) + more} or more."
        )


def _solves(sampler: Sampler, terms: list[Term]) -> int:
    return sampler.other_solves + sum(term.solves for term in terms)


def _affordable(sampler: Sampler, terms: list[Term], more: int = 0) -> bool:
    return _solves(sampler, terms) + more <= (sampler.sampling.max_solves or np.inf)
