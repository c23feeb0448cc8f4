"""Stands a normal measurement in for each limit, such as a non-detect, in the proposal.

A limit cuts the prior off on one side. The mode then lies at the cut, where the curvature is that
of the measurement's error, while the posterior reaches far to the other side. So Laplace's Gaussian
is much too narrow. Expectation propagation (Minka, 2001) matches the posterior's mean and variance
instead. The weights keep the true likelihood, so the stand-ins affect only the efficiency.

A *gap* is a prediction minus its measurement, over the error's deviation. A limit's *side* is 1 if
the truth is above it and −1 if below, so a limit is met where side · gap is positive.
"""

import numpy as np
from scipy import linalg

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.observed import FARTHEST, Measurements, hazard
from qmc_dolfinx.uq.posterior import tuning


def stand_ins(data: Measurements, z: Floats, gaps: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return scales and targets, for which the residuals scale · gap − target suit a Gaussian.

    The `gaps` (m,) and their `slopes` (m, s) are those at the scores z. A measured value has the
    scale 1 and the target 0.
    """
    # A prediction near 0 meets its limit amply, and its logarithm has a slope that means nothing.
    is_out_of_reach = data.is_log & (data.sides * gaps > FARTHEST)
    own = np.flatnonzero(data.is_limit & ~is_out_of_reach)
    precisions = np.where(data.is_limit, 0.0, 1.0)
    pulls = np.zeros(len(gaps))  # each stand-in's precision times its value
    at_zero = gaps - slopes @ z
    left, sizes, _ = linalg.svd(slopes, full_matrices=False)
    factor = left * sizes
    for _ in range(tuning.SWEEPS if len(own) else 0):
        mean, variance = _moments(at_zero, factor, precisions, pulls)
        # Without its own stand-in, each gap has the law that the prior and all the others give.
        remainder = np.maximum(1 - precisions[own] * variance[own], 1e-12)
        others_mean = (mean[own] - pulls[own] * variance[own]) / remainder
        precision, pull = _stand_in(others_mean, variance[own] / remainder, data.sides[own])
        precisions[own] += tuning.DAMPING * (precision - precisions[own])
        pulls[own] += tuning.DAMPING * (pull - pulls[own])
    scales = np.sqrt(precisions)
    return scales, np.divide(pulls, scales, out=np.zeros(len(gaps)), where=scales > 0)


def _moments(
    at_zero: Floats, factor: Floats, precisions: Floats, pulls: Floats
) -> tuple[Floats, Floats]:
    """Return the means and variances of the gaps, `at_zero` + `factor` ξ, given the stand-ins.

    Before those, ξ is standard normal.
    """
    _, sizes, directions = linalg.svd(np.sqrt(precisions)[:, None] * factor, full_matrices=False)
    root = factor @ directions.T / np.sqrt(1 + sizes**2)  # of the gaps' covariance
    return at_zero + root @ ((pulls - precisions * at_zero) @ root), (root**2).sum(axis=1)


def _stand_in(mean: Floats, variance: Floats, sides: Floats) -> tuple[Floats, Floats]:
    """Return the precision and pull that move a normal gap's moments as Φ(side · gap) does."""
    deviation = np.sqrt(1 + variance)
    inside = sides * mean / deviation
    push = hazard(inside)
    cut = np.clip(push * (push + inside), 0.0, 1.0)  # the share of the variance that the cut takes
    precision = cut / (1 + (1 - cut) * variance)
    return precision, precision * mean + sides * push * (1 + precision * variance) / deviation
