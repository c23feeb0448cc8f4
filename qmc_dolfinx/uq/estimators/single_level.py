"""Samples one mesh, with given numbers of points or until a tolerance is met.

It also holds the rules for doubling a summand and for the cap on solves, which the other estimators
use too. All functions that take a sampler are collective.
"""

from dataclasses import replace

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.results.estimates import Estimate
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.estimators.engines import Engines
from qmc_dolfinx.uq.sampling.sampler import Sampler, Stopped
from qmc_dolfinx.uq.sampling.summands import Summand
from qmc_dolfinx.uq.sampling.unseen import out_of_reach


def fixed_points(sampler: Sampler, engines: Engines, model: Model) -> list[Summand]:
    """Estimate with each number of points that the user gave, and return the last summands."""
    main, *correction = engines.first_summands(model, "model")
    mains = [replace(main, points=n, embedded=False) for n in sampler.sampling.points]
    if not correction:
        if not _affordable(sampler, mains):
            raise InputError("the points take more solves than max_solves: lower them, or drop it")
        sampler.answer(*([summand] for summand in mains))
        return mains[-1:]
    for each in mains:
        summands = _with_correction(sampler, each, correction[0])
    return summands


def _with_correction(sampler: Sampler, main: Summand, correction: Summand) -> list[Summand]:
    """Estimate with the reduced summand `main`, and return it with a correction to match.

    The correction grows while it dominates the error, up to about the reduced samples' work.
    """
    while True:
        estimate = sampler.answer(summands := [main, correction])
        own, of_correction = (summand.variance_of_mean for summand in estimate.terms)
        correction = correction.doubled(main.shifts)
        balanced = correction.points * correction.sample_cost <= main.points * main.sample_cost
        if (
            (of_correction <= own).all()
            or 4 * correction.points > main.points
            or not (balanced or correction.points <= tuning.CHEAP_CORRECTION_POINTS)
            or not _affordable(sampler, [correction])
        ):
            return summands


def to_tolerance(sampler: Sampler, engines: Engines, summands: list[Summand]) -> list[Summand]:
    """Return the summands, doubled one at a time until every half-width meets its target."""
    while True:
        estimate = sampler.answer(summands)
        target = sampler.sampling.target(estimate.mean)
        if (estimate.half_width <= target).all():
            return summands
        grown = doubled_where_it_pays(sampler, summands, estimate, estimate.half_width, target)
        summands = engines.after_doubling(
            grown, summands, shortfall_of(estimate.half_width, target)
        )


def shortfall_of(errors: Floats, targets: Floats) -> float:
    """Return how many times too large the worst error is."""
    return float(np.max(errors / np.maximum(targets, 1e-100)))


def within_limits(sampler: Sampler, summands: list[Summand]) -> list[Summand]:
    """Return the first summands, fitted to `max_solves` and to the range of the user's vector."""
    least = [max(2, sampler.point_sets.limits(summand)[0]) for summand in summands]
    sizes = [min(summand.points, sampler.point_sets.limits(summand)[1]) for summand in summands]
    while True:
        summands = [
            replace(t, points=max(n, m)) for t, n, m in zip(summands, sizes, least, strict=True)
        ]
        if _affordable(sampler, summands):
            return summands
        if max(sizes) <= 2:
            raise InputError(f"max_solves must be at least {_solves(sampler, summands)} here")
        sizes = [size // 2 for size in sizes]


def doubled_where_it_pays(
    sampler: Sampler,
    summands: list[Summand],
    estimate: Estimate,
    error: Floats,
    target: Floats,
    most_shifts: float = np.inf,
) -> list[Summand]:
    """Return the summands with one doubled: that with the most variance for its work.

    Only the functionals whose error is above their target count.
    """
    wide = error > target
    if (error[wide] <= 4 * np.spacing(np.abs(estimate.mean[wide]))).all():
        raise Stopped("the error is down to rounding. Ask for a looser tolerance.")
    variances = np.array([summand.variance_of_mean[wide] for summand in estimate.terms])
    shares = (variances / variances.sum(axis=0)).max(axis=1)
    best = int(np.argmax(shares / [summand.samples * summand.sample_cost for summand in summands]))
    if estimate.terms[best].unseen is not None:
        _check_within_reach(sampler, summands[best], np.where(wide, target, np.inf))
    return with_summand_doubled(sampler, summands, best, most_shifts)


def _check_within_reach(sampler: Sampler, summand: Summand, target: Floats) -> None:
    """Raise Stopped if a rare event or a heavy tail would outlast the summand's whole sequence."""
    most = sampler.point_sets.limits(summand)[1] * sampler.sampling.shifts * summand.repeats
    if why := sampler.team.on_root(lambda: out_of_reach(sampler.ledger, summand, most, target)):
        raise Stopped(f"{why} to this tolerance. Ask for a looser one, or bound the parameters.")


def with_summand_doubled(
    sampler: Sampler, summands: list[Summand], best: int, most_shifts: float = np.inf, more: int = 0
) -> list[Summand]:
    """Return the summands with number `best` doubled, or raise Stopped if that is not allowed.

    `more` solves count towards `max_solves` besides those of the summands.
    """
    full_shifts = int(min(sampler.sampling.shifts, most_shifts))
    grown = [*summands[:best], summands[best].doubled(full_shifts), *summands[best + 1 :]]
    if grown[best].points > sampler.point_sets.limits(grown[best])[1]:
        raise Stopped(
            f"the tolerance is not met at the end of the sequence, {summands[best].points} points. "
            "Run it again with more --shifts."
        )
    check_affordable(sampler, grown, more)
    return grown


def check_affordable(sampler: Sampler, summands: list[Summand], more: int = 0) -> None:
    """Raise Stopped if the summands and `more` solves would pass `max_solves`."""
    if not _affordable(sampler, summands, more):
        raise Stopped(
            f"the tolerance is not met within {sampler.sampling.max_solves} solves. "
            f"To go on, raise --max-solves to {_solves(sampler, summands) + more} or more."
        )


def _solves(sampler: Sampler, summands: list[Summand]) -> int:
    return sampler.other_solves + sum(summand.solves for summand in summands)


def _affordable(sampler: Sampler, summands: list[Summand], more: int = 0) -> bool:
    return _solves(sampler, summands) + more <= (sampler.sampling.max_solves or np.inf)
