"""Says how far weighted samples can be trusted.

A few heavy weights make an estimate rest on few samples. Worse, a heavy tail means that still
heavier ones are yet to come, while the shifts already agree.
"""

import numpy as np

from qmc_dolfinx.core.arrays import Floats

# From this shape of a Pareto tail on, no practical number of samples gives a reliable mean
# (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). With S samples, the limit is 1 − 1/log₁₀ S if
# that is less.
_HEAVY_SHAPE = 0.7
# A tail is harmless, whatever its shape, while its largest weight is below so many means.
_HARMLESS = 10.0
_FEWEST_FOR_A_TAIL = 25


def effective_share(weights: Floats) -> float:
    """Return the effective sample size over the number of samples.

    >>> effective_share(np.array([1.0, 1.0, 0.0, 0.0]))
    0.5
    """
    return float(weights.mean() ** 2 / (weights**2).mean()) if weights.any() else 1 / weights.size


def is_heavy_tailed(weights: Floats) -> bool:
    """Say whether the largest weights follow a law whose mean cannot be sampled."""
    if weights.size < _FEWEST_FOR_A_TAIL or weights.max() < _HARMLESS * weights.mean():
        return False
    return pareto_shape(weights.ravel()) > min(1 - 1 / np.log10(weights.size), _HEAVY_SHAPE)


def pareto_shape(weights: Floats) -> float:
    """Return the shape k of a generalised Pareto law for the largest weights.

    The estimate is that of Zhang and Stephens (2009), which SciPy's fit does not offer.

    >>> round(pareto_shape(((np.arange(10000) + 0.5) / 10000) ** -0.8), 1)
    0.8
    """
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    largest = np.sort(weights)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if not excess[count // 4] > 1e-12 * excess[-1]:  # a handful of samples have all the weight
        return np.inf
    grid = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (
        3 * excess[count // 4]
    )
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    fits = count * (np.log(-rates / shapes) - shapes - 1)
    return float(np.log1p(-np.average(rates, weights=np.exp(fits - fits.max())) * excess).mean())
