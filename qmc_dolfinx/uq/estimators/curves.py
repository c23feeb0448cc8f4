"""The curves of a transient run: each linear functional's mean, interval and bands in time.

The mean and its interval come from all samples, as any value's do. The bands are quantiles of the
few curves that the ledger keeps. On adapted meshes they are those of the coarsest level, moved by
the change that each finer level makes to the same quantile of its own samples.
"""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.results.estimates import BreakthroughCurve
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.samples import kept_curves, weighted_quantiles
from qmc_dolfinx.uq.sampling.statistics import curve_means
from qmc_dolfinx.uq.sampling.summands import Summand

BANDS = (0.05, 0.5, 0.95)


def curves_so_far(ledger: Ledger, summands: Sequence[Summand]) -> list[BreakthroughCurve]:
    layout = summands[0].fine.curves
    if not layout.names:
        return []
    means, half_widths = curve_means(ledger, summands)
    count = len(layout.times)
    bands = np.sort(sum(_quantiles(ledger, summand) for summand in summands), axis=0)
    curves = []
    for i, name in enumerate(layout.names):
        own = slice(i * count, (i + 1) * count)
        by_level = {f"{level:g}": band[own] for level, band in zip(BANDS, bands, strict=True)}
        curves.append(BreakthroughCurve(name, layout.times, means[own], half_widths[own], by_level))
    return curves


def _quantiles(ledger: Ledger, summand: Summand) -> Floats:
    """Return the quantiles (bands, values) of the finer model, less those of the coarser."""
    by_model = [
        np.array([weighted_quantiles(column, weights, BANDS) for column in values.T]).T
        for values, weights in zip(*kept_curves(ledger, summand), strict=True)
    ]
    return np.asarray(by_model[0] - sum(by_model[1:]))
