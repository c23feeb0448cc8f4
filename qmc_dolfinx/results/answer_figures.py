"""The pictures of an answer: curves, distributions, exceedance curves, indices and posteriors.

Each is one small panel, so that a narrow page can stack them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmc_dolfinx.results.drawing import literal, new_figure
from qmc_dolfinx.results.estimates import BreakthroughCurve, Outcome
from qmc_dolfinx.results.posterior import Posterior, UpdatedParameter
from qmc_dolfinx.results.risk import Distribution, Probability, Sensitivity

WIDTH = "28em"
_SIZE = (4.8, 3.2)
_MOST_FUNCTIONALS = 4
_MOST_INPUTS = 12
_MOST_PARAMETERS = 8
_LIMIT = "#c0392b"
_DASHES = ("-", "--", "-.", (0, (5, 4)))


def answer_figures(result: Outcome) -> Iterator[tuple[str, str, Figure]]:
    """Yield for each figure the suffix of its file's name, its caption, and itself."""
    for i, breakthrough in enumerate(_distinct(result.curves)[:_MOST_FUNCTIONALS], 1):
        caption = (
            f"The curve that {breakthrough.functional} is read from: its mean, and the band of 90% "
            "of the samples."
        )
        yield f"curve-{i}", caption, _breakthrough(breakthrough)
    curves = {curve.functional: curve for curve in result.distributions}
    names = [*dict.fromkeys([*curves, *result.functionals])][:_MOST_FUNCTIONALS]
    for name in names:
        i = result.functionals.index(name)
        curve = curves.get(name)
        if curve and np.ptp(curve.thresholds) > 1e-10 * np.abs(curve.thresholds).max():
            caption = f"The distribution of {name}."
            yield f"distribution-{i + 1}", caption, _distribution(result, curve, result.mean[i])
            caption = f"The chance that {name} exceeds a value, with its 95% band for sampling."
            yield f"exceedance-{i + 1}", caption, _exceedance(result, curve)
        if result.sensitivity and np.isfinite(result.sensitivity.total[i]).all():
            caption = f"Which inputs matter to {name}: alone, and with their interactions."
            yield f"sensitivity-{i + 1}", caption, _bars(result.sensitivity, i, name)
    if result.posterior:
        yield from _posterior_figures(result.posterior, _SIZE)


def _distinct(curves: Sequence[BreakthroughCurve]) -> list[BreakthroughCurve]:
    """Return the curves without repeats, as a peak and an arrival at one well have."""
    firsts = {curve.mean.tobytes(): curve for curve in reversed(curves)}
    return [curve for curve in curves if firsts[curve.mean.tobytes()] is curve]


def _breakthrough(curve: BreakthroughCurve) -> Figure:
    figure, (axes,) = new_figure(1, _SIZE)
    low, median, high = (curve.bands[level] for level in ("0.05", "0.5", "0.95"))
    axes.fill_between(curve.times, low, high, alpha=0.25, lw=0, label="5 to 95%")
    axes.plot(curve.times, median, c="C0", ls="--", lw=1, label="median")
    interval = curve.mean - curve.half_width, curve.mean + curve.half_width
    axes.fill_between(curve.times, *interval, color="#1c2128", alpha=0.3, lw=0)
    axes.plot(curve.times, curve.mean, c="#1c2128", label="mean, with its interval")
    axes.set(xlabel="time", ylabel="value", xlim=(0, curve.times[-1]))
    axes.legend(fontsize="small")
    return figure


def _panel(result: Outcome, curve: Distribution) -> tuple[Figure, Axes, list[Probability]]:
    """Return an empty panel with the functional's thresholds marked, and their probabilities."""
    figure, (axes,) = new_figure(1, _SIZE)
    limits = [p for p in result.probabilities if p.functional == curve.functional]
    for limit in limits:
        label = f"limit {limit.threshold:.6g}" if len(limits) <= 4 else None
        axes.axvline(
            limit.threshold, color=_LIMIT, lw=1.2, ls=_DASHES[limits.index(limit) % 4], label=label
        )
    axes.set_xlabel(literal(curve.functional))
    axes.locator_params(axis="x", nbins=6)
    return figure, axes, limits


def _distribution(result: Outcome, curve: Distribution, mean: float) -> Figure:
    """Draw the density, from differences of the exceedance curve, with its tail shaded."""
    figure, axes, limits = _panel(result, curve)
    ends = np.interp([1e-3, 1 - 1e-3], 1 - curve.probabilities, curve.thresholds)
    low, high = ends if ends[1] > ends[0] else curve.thresholds[[0, -1]]
    edges = np.linspace(low, high, 31)
    density = -np.diff(np.interp(edges, curve.thresholds, curve.probabilities)) / np.diff(edges)
    axes.stairs(density, edges, fill=True, alpha=0.55)
    if limits:
        start = min(limit.threshold for limit in limits)
        axes.stairs(density, np.maximum(edges, start), fill=True, color=_LIMIT, alpha=0.6)
    axes.axvline(mean, color="#1c2128", lw=1, ls=":", label="mean")
    axes.set(ylabel="density", ylim=(0, None))
    axes.legend(fontsize="small")
    return figure


def _exceedance(result: Outcome, curve: Distribution) -> Figure:
    """Draw P(G > t) against t on a logarithmic scale, with its band."""
    figure, axes, limits = _panel(result, curve)
    floor = curve.high.min() / 10
    axes.fill_between(curve.thresholds, np.maximum(curve.low, floor), curve.high, alpha=0.3, lw=0)
    axes.plot(curve.thresholds, np.where(curve.probabilities > 0, curve.probabilities, np.nan))
    for limit in limits:
        low, high = np.maximum(limit.interval, floor)
        axes.plot([limit.threshold] * 2, [low, high], color=_LIMIT, lw=3)
        axes.plot(
            limit.threshold,
            limit.probability or high,
            "o" if limit.probability else "v",
            color=_LIMIT,
        )
    axes.set(yscale="log", ylim=(floor, 1.5), ylabel="chance of more")
    return figure


def _bars(indices: Sensitivity, i: int, name: str) -> Figure:
    figure, (axes,) = new_figure(1, _SIZE)
    order = np.argsort(-indices.total[i], kind="stable")[:_MOST_INPUTS]
    for offset, label, values, errors in (
        (-0.2, "total", indices.total, indices.total_half_width),
        (0.2, "first order", indices.first, indices.first_half_width),
    ):
        axes.barh(
            np.arange(len(order)) + offset,
            values[i, order],
            0.4,
            xerr=errors[i, order],
            label=label,
        )
    axes.set_yticks(range(len(order)), [literal(indices.inputs[j]) for j in order])
    axes.set(xlabel=f"share of the variance of {literal(name)}", xlim=(0, None))
    axes.invert_yaxis()
    axes.legend(fontsize="small", loc="lower right")
    return figure


def _posterior_figures(
    posterior: Posterior, size: tuple[float, float]
) -> Iterator[tuple[str, str, Figure]]:
    """Yield for each figure the suffix of its file's name, its caption, and itself."""
    caption = (
        "What the posterior predicts, with two standard deviations, against what was measured."
    )
    yield "observations", caption, _fit(posterior, size)
    for i, parameter in enumerate(posterior.parameters[:_MOST_PARAMETERS], 1):
        caption = f"The parameter {parameter.name}, before and after the observations."
        yield f"parameter-{i}", caption, _update(parameter, size)


def _fit(posterior: Posterior, size: tuple[float, float]) -> Figure:
    figure, (axes,) = new_figure(1, size)
    values, means, stds = np.array([(o.value, o.mean, o.std) for o in posterior.observations]).T
    axes.axline((values[0], values[0]), slope=1, c="#57606a", lw=1)
    limits = np.array([each.limit for each in posterior.observations])
    for limit, marker in ((None, "o"), ("below", "<"), ("above", ">")):
        if (own := limits == limit).any():
            label = f"measured {limit} this limit" if limit else None
            axes.errorbar(values[own], means[own], 2 * stds[own], fmt=marker, ms=4, label=label)
    if limits.any():
        axes.legend(fontsize="small")
    axes.set(xlabel="measured", ylabel="predicted")
    return figure


def _update(parameter: UpdatedParameter, size: tuple[float, float]) -> Figure:
    figure, (axes,) = new_figure(1, size)
    edges = np.unique(parameter.prior_quantiles)
    if len(edges) > 1:
        counts = np.histogram(parameter.prior_quantiles, edges)[0] / len(parameter.prior_quantiles)
        counts[-1] = counts[-2:].min()  # the last bin has both its edges
        axes.plot((edges[1:] + edges[:-1]) / 2, counts / np.diff(edges), c="#57606a", label="prior")
    axes.stairs(parameter.density, parameter.edges, fill=True, alpha=0.6, label="posterior")
    axes.set(xlabel=literal(parameter.name), ylabel="density", ylim=(0, None))
    axes.legend(fontsize="small")
    return figure
