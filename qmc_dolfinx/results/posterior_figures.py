"""The pictures of a posterior: the fit, each parameter, and where the field is still unknown."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from qmc_dolfinx.results.drawing import literal, new_figure
from qmc_dolfinx.results.posterior import Posterior, UpdatedParameter

_MOST_PARAMETERS = 8


def posterior_figures(
    posterior: Posterior, size: tuple[float, float]
) -> Iterator[tuple[str, str, Figure]]:
    """Yield each figure after the end of its file's name and its caption."""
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
