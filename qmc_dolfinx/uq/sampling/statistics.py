"""Turns the ledger's sums into means, standard errors, intervals and variances.

Each random shift gives an independent and unbiased estimate of a summand. So the scatter between
shifts gives its standard error, and the variances of different summands add up.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.results.estimates import Estimate, SummandEstimate, variance_of_mean
from qmc_dolfinx.uq.sampling.ledger import Ledger, merge_moments
from qmc_dolfinx.uq.sampling.samples import weight_sums
from qmc_dolfinx.uq.sampling.summands import Summand


def finished_part(ledger: Ledger, summands: Sequence[Summand]) -> list[Summand] | None:
    """Return the summands cut down to the repeats and shifts that are finished.

    The result is None if some summand has fewer than two finished shifts, and so no error bar.
    """
    repeats = summands[0].repeats
    shifts = []
    for summand in summands:
        if not summand.segments().keys() <= ledger.series.keys():
            return None
        done = np.ones((summand.repeats, summand.shifts), dtype=bool)
        for key in summand.segments():
            ledger.series[key].extend(summand.repeats, summand.shifts)
            done &= ledger.series[key].complete(summand.repeats, summand.shifts)
        repeats = min(repeats, int(done.all(axis=1).cumprod().sum()))
        shifts.append(int(done[0].cumprod().sum()))
    if min(shifts) < 2:
        return None
    return [
        replace(t, repeats=max(repeats, 1), shifts=k) for t, k in zip(summands, shifts, strict=True)
    ]


def combine(ledger: Ledger, summands: Sequence[Summand], records: Sequence[dict]) -> Estimate:
    """Return the estimate of the sum of finished summands.

    `records` hold further attributes for each `SummandEstimate`, such as its generating vector.
    """
    moments = [_moments(ledger, summand, Output.FUNCTIONALS) for summand in summands]
    parts = [
        SummandEstimate(
            summand.label, summand.points, summand.solves, _difference(own[..., 0, :]), **record
        )
        for summand, own, record in zip(summands, moments, records, strict=True)
    ]
    mean, variance, variance_error = _mean_and_variance(summands, moments)
    by_repeat = [p.shift_means.var(axis=1, ddof=1) / p.shift_means.shape[1] for p in parts]
    repeat_errors = np.sqrt(np.sum(by_repeat, axis=0))

    return Estimate(
        points=summands[0].points,
        shifts=summands[0].shifts,
        repeats=summands[0].repeats,
        mean=mean,
        standard_error=repeat_errors.mean(axis=0),
        half_width=_half_width(summands, parts),
        variance=variance * summands[0].fine.is_random,
        variance_error=variance_error * summands[0].fine.is_random,
        solves=sum(summand.solves for summand in summands),
        seconds=_seconds(ledger, summands),
        repeat_errors=repeat_errors,
        terms=parts,
    )


def mean_and_deviation(
    ledger: Ledger, summands: Sequence[Summand], output: Output
) -> tuple[Floats, Floats]:
    """Return the means and the standard deviations of one block of the values."""
    moments = [_moments(ledger, summand, output) for summand in summands]
    mean, variance, _ = _mean_and_variance(summands, moments)
    return mean, np.sqrt(variance)


def log_mean_weight(ledger: Ledger, summands: Sequence[Summand]) -> float:
    """Return the logarithm of the finest model's mean weight, from the ratios between levels."""
    total = -np.log(summands[0].points)
    for summand in summands:
        logs = np.log(weight_sums(ledger, summand).mean(axis=0) + 1e-300)
        total += logs[0] - logs[1:].sum()
    return float(total)


def curve_means(ledger: Ledger, summands: Sequence[Summand]) -> tuple[Floats, Floats]:
    """Return the means of the block of curves, and their 95% half-widths."""
    means = [_difference(_moments(ledger, each, Output.CURVES)[..., 0, :]) for each in summands]
    parts = [SummandEstimate("", 0, 0, own) for own in means]
    return np.sum([part.mean for part in parts], axis=0), _half_width(summands, parts)


def missed_arrivals(ledger: Ledger, summand: Summand) -> Floats:
    """Return each shift's share of samples in which an arrival fails, (shifts, arrivals)."""
    shares = _moments(ledger, summand, Output.MISSED_ARRIVALS)[:, :, 0, 0]
    return shares.reshape(-1, shares.shape[-1])


def _half_width(summands: Sequence[Summand], parts: Sequence[SummandEstimate]) -> Floats:
    """Return the half-width of the sum's 95% interval, (functionals,).

    It is Student's, with the degrees of freedom of Welch and Satterthwaite. For one summand, those
    are the number of shifts less one.
    """
    variances = np.array([part.variance_of_mean for part in parts])
    total = variances.sum(axis=0)
    freedoms = np.array([[summand.shifts * summand.repeats - 1] for summand in summands])
    shares = np.divide(variances, total, out=np.ones_like(variances), where=total > 0)
    half_width = stdtrit(1 / (shares**2 / freedoms).sum(axis=0), 0.975) * np.sqrt(total)
    return np.where(total > 0, half_width, 0.0)


def _seconds(ledger: Ledger, summands: Sequence[Summand]) -> float:
    """Return the measured time of the summands' own shifts. The ledger may hold more shifts."""
    seconds = 0.0
    for summand in summands:
        for series in ledger.series_of(summand.segments()):
            used = series.added[: summand.repeats, : summand.shifts].sum() / series.added.sum()
            seconds += series.seconds * float(used)
    return seconds


def _moments(ledger: Ledger, summand: Summand, output: Output) -> Floats:
    """Return the moments over all of a summand's points, (repeats, shifts, models, 2, columns)."""
    columns = summand.fine.outputs[output]
    moments = np.zeros(0)
    for key, (start, stop) in summand.segments().items():
        more = ledger.series[key].moments[: summand.repeats, : summand.shifts, ..., columns]
        moments = merge_moments(moments, start, more, stop - start)
    if summand.fine.is_weighted:
        return _as_if_unweighted(moments, summand.points)
    return np.ascontiguousarray(moments)


def _as_if_unweighted(moments: Floats, points: int) -> Floats:
    """Return plain moments whose mean over the shifts, and its scatter, are the weighted ones'.

    A weighted mean is a ratio of two sums over all shifts. By the delta method, each shift counts
    with its gap from that ratio times its relative weight. The variance is treated alike.
    """
    means, squares, totals = np.moveaxis(moments, -2, 0)
    usual = np.maximum(totals.mean(axis=(0, 1)), 1e-300)
    relative = totals / usual
    mean = (relative * means).mean(axis=(0, 1))
    about_mean = squares / usual + relative * (means - mean) ** 2
    gaps = relative * (means - mean)
    variances = about_mean + (1 - relative) * about_mean.mean(axis=(0, 1))
    return np.stack([mean + gaps, points * (variances - gaps**2)], axis=-2)


def _difference(by_model: Floats) -> Floats:
    """Return fine − coarse from an array (repeats, shifts, models, columns), or fine if alone."""
    return by_model[:, :, 0] - by_model[:, :, 1:].sum(axis=2)


def _mean_and_variance(
    summands: Sequence[Summand], moments: list[Floats]
) -> tuple[Floats, Floats, Floats]:
    """Return E[G], the variance E[(G − E[G])²], and the standard error of that variance.

    The variance is itself a mean, so it is estimated by the same sum of differences as E[G].
    """
    means = [_difference(own[..., 0, :]) for own in moments]
    mean = np.sum([own.mean(axis=(0, 1)) for own in means], axis=0)
    squares = [
        _difference(own[..., 1, :] / summand.points + (own[..., 0, :] - mean) ** 2)
        for summand, own in zip(summands, moments, strict=True)
    ]
    variance = np.sum([own.mean(axis=(0, 1)) for own in squares], axis=0)
    variance += np.sum(list(map(variance_of_mean, means)), axis=0)  # the centre is itself estimated
    return (
        mean,
        np.maximum(variance, 0.0),
        np.sqrt(np.sum(list(map(variance_of_mean, squares)), axis=0)),
    )
