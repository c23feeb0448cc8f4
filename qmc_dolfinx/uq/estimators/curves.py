"""The curves of a transient run: each linear functional's mean, interval and bands in time.

The mean and its interval come from all samples, as any value's do. The bands are quantiles of the
few curves that the ledger keeps. On adapted meshes they are those of the coarsest level, moved by
the change that each finer level makes to the same quantile of its own samples.
"""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.layout import Output
from qmc_dolfinx.results.estimates import BreakthroughCurve
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.samples import traced, weighted_quantiles
from qmc_dolfinx.uq.sampling.statistics import curve_means
from qmc_dolfinx.uq.sampling.summands import Summand

BANDS = (0.05, 0.5, 0.95)


def curves_so_far(ledger: Ledger, summands: Sequence[Summand]) -> list[BreakthroughCurve]:
    layout = summands[0].fine.curves
    if not layout.names:
        return []
    means, half_widths = map(layout.by_name, curve_means(ledger, summands))
    bands = layout.by_name(np.sort(sum(_quantiles(ledger, each) for each in summands), axis=0))
    levels = [f"{level:g}" for level in BANDS]
    return [
        BreakthroughCurve(
            name,
            layout.times,
            means[name],
            half_widths[name],
            dict(zip(levels, bands[name], strict=True)),
        )
        for name in layout.names
    ]


def _quantiles(ledger: Ledger, summand: Summand) -> Floats:
    """Return the quantiles (bands, values) of the finer model, less those of the coarser."""
    by_model = [
        np.array([weighted_quantiles(column, weights, BANDS) for column in values.T]).T
        for values, weights in zip(*traced(ledger, summand, Output.CURVES), strict=True)
    ]
    return np.asarray(by_model[0] - sum(by_model[1:]))
