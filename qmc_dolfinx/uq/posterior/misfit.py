"""Names the measurements that the model cannot explain.

Each is compared with what the prior and all the others predict for it, in the linearisation at the
posterior's main mode. So it is named whether it contradicts the others or the prior.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from qmc_dolfinx.uq.posterior import tuning
from qmc_dolfinx.uq.posterior.component import Component

REMEDY = (
    "Check the observations, and whether their std allows for the model's own error, such as that "
    "of a coarse mesh."
)
_MOST_NAMED = 5
# A measurement that the others predict within so many deviations is not worth naming.
_UNREMARKABLE = 2.0


def unexplained(main: Component, names: Sequence[str]) -> list[str]:
    """Return a warning that names the measurements which the model cannot explain, if any."""
    sizes = np.abs(main.surprises)
    count = int((sizes > -ndtri(tuning.FALSE_ALARM / (2 * len(sizes)))).sum())
    if not count and chdtrc(len(sizes), main.misfit) > tuning.FALSE_ALARM:
        return []
    worst = np.argsort(-sizes)[: min(count or 3, _MOST_NAMED)]
    if sizes.max() < _UNREMARKABLE:
        return [
            "Warning: the model does not explain the observations. They agree with each other, "
            f"but together lie far from what the prior allows. {REMEDY}"
        ]
    listing = ", ".join(f"{names[i]!r} by {sizes[i]:.3g}" for i in worst)
    return [
        "Warning: the model does not explain the observations. In standard deviations, it misses "
        f"{listing}. {REMEDY}"
    ]
