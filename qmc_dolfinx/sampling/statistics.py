"""From the ledger's sums to means, standard errors, intervals and variances."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from qmc_dolfinx.result.estimates import Estimate, TermEstimate, variance_of_mean
from qmc_dolfinx.sampling.ledger import Ledger, merge_moments
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats


def finished_part(ledger: Ledger, terms: Sequence[Term]) -> list[Term] | None:
    """The terms cut down to their finished repeats or shifts; None if one has under two."""
    repeats, shifts = terms[0].repeats, []
    for term in terms:
        if not term.segments().keys() <= ledger.series.keys():
            return None
        done = np.ones((term.repeats, term.shifts), dtype=bool)
        for key in term.segments():
            ledger.series[key].extend(term.repeats, term.shifts)
            done &= ledger.series[key].complete(term.repeats, term.shifts)
        repeats = min(repeats, int(done.all(axis=1).cumprod().sum()))
        shifts.append(int(done[0].cumprod().sum()))
    if min(shifts) < 2:
        return None
    return [
        replace(t, repeats=max(repeats, 1), shifts=k) for t, k in zip(terms, shifts, strict=True)
    ]


def combine(ledger: Ledger, terms: Sequence[Term], records: Sequence[dict]) -> Estimate:
    """The estimate of the sum of finished terms; `records` hold more of each term's fields."""
    functionals = slice(len(terms[0].fine.names))
    moments = [_moments(ledger, term, functionals) for term in terms]
    parts = [
        TermEstimate(term.label, term.points, term.solves, _difference(own[..., 0, :]), **record)
        for term, own, record in zip(terms, moments, records, strict=True)
    ]
    mean, variance, variance_error = _mean_and_variance(terms, moments)
    by_repeat = [p.shift_means.var(axis=1, ddof=1) / p.shift_means.shape[1] for p in parts]
    repeat_errors = np.sqrt(np.sum(by_repeat, axis=0))

    # Welch and Satterthwaite's degrees of freedom; for one term, the number of shifts less one
    shares = np.array([part.variance_of_mean for part in parts])
    total = shares.sum(axis=0)
    freedoms = np.array([[term.shifts * term.repeats - 1] for term in terms])
    shares = np.divide(shares, total, out=np.ones_like(shares), where=total > 0)
    half_width = stdtrit(1 / (shares**2 / freedoms).sum(axis=0), 0.975) * np.sqrt(total)

    seconds = 0.0
    for term in terms:
        for series in map(ledger.series.__getitem__, term.segments()):
            used = series.added[: term.repeats, : term.shifts].sum() / series.added.sum()
            seconds += series.seconds * float(used)
    return Estimate(
        points=terms[0].points,
        shifts=terms[0].shifts,
        repeats=terms[0].repeats,
        mean=mean,
        standard_error=repeat_errors.mean(axis=0),
        half_width=np.where(total > 0, half_width, 0.0),
        variance=variance,
        variance_error=variance_error,
        solves=sum(term.solves for term in terms),
        seconds=seconds,
        repeat_errors=repeat_errors,
        terms=parts,
    )


def field_moments(ledger: Ledger, terms: Sequence[Term]) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of the values that follow the functionals."""
    field = slice(len(terms[0].fine.names), None)
    mean, variance, _ = _mean_and_variance(terms, [_moments(ledger, t, field) for t in terms])
    return mean, np.sqrt(variance)


def _moments(ledger: Ledger, term: Term, columns: slice) -> Floats:
    """(repeats, shifts, models, 2, columns), over all of the term's points."""
    moments = np.zeros(0)
    for key, (start, stop) in term.segments().items():
        more = ledger.series[key].moments[: term.repeats, : term.shifts, ..., columns]
        moments = merge_moments(moments, start, more, stop - start)
    return np.ascontiguousarray(moments)


def _difference(by_model: Floats) -> Floats:
    return by_model[:, :, 0] - by_model[:, :, 1:].sum(axis=2)


def _mean_and_variance(
    terms: Sequence[Term], moments: list[Floats]
) -> tuple[Floats, Floats, Floats]:
    """E[G], then E[(G − E[G])²] as the same sum of terms, and that sum's standard error."""
    means = [_difference(own[..., 0, :]) for own in moments]
    mean = np.sum([own.mean(axis=(0, 1)) for own in means], axis=0)
    squares = [
        _difference(own[..., 1, :] / term.points + (own[..., 0, :] - mean) ** 2)
        for term, own in zip(terms, moments, strict=True)
    ]
    variance = np.sum([own.mean(axis=(0, 1)) for own in squares], axis=0)
    variance += np.sum(list(map(variance_of_mean, means)), axis=0)  # the centre is itself estimated
    return (
        mean,
        np.maximum(variance, 0.0),
        np.sqrt(np.sum(list(map(variance_of_mean, squares)), axis=0)),
    )
