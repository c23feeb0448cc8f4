"""Decides whether a mesh error may be claimed, and how large it is.

There are two independent sources. The differences between levels are sampled well, but all levels
may miss a feature alike. The adjoint-weighted residual sees such a feature, but in a few samples
only. An error is claimed only if both fall from level to level and agree with each other.
"""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.models.with_mesh import Residual
from qmc_dolfinx.results.estimates import SummandEstimate
from qmc_dolfinx.uq.estimators import tuning

NOT_RESOLVED = "Warning: not resolved: "  # starts a caution on a mesh error that is not known


def decays(last: Residual, residual: Residual, scale: Floats | float) -> np.ndarray:
    """Say for each functional whether the residual has fallen enough from the `last` level.

    An error that is small against `scale` need only not grow, since the new cells go to the
    functionals with larger errors.
    """
    is_small = residual.size <= tuning.SMALL_ERROR * scale
    allowed = np.where(is_small, tuning.SMALL_ERRORS_GROWTH, tuning.DECAY) * last.size
    return (residual.size <= allowed) | (residual.size <= tuning.NEGLIGIBLE_ERROR * scale)


def mesh_error(
    steps: Sequence[SummandEstimate], residuals: Sequence[Residual], tolerance: Floats | float
) -> Floats:
    """Return the finest level's error, (functionals,), with NaN where the evidence is lacking.

    `steps` are the estimated differences between successive levels, and `residuals` belong to the
    levels. Both are ordered from coarse to fine.
    """
    if len(steps) < 2 or len(residuals) < 2:
        return np.full_like(residuals[-1].error, np.nan)
    last, residual = residuals[-2:]
    noise = 2 * np.sqrt(steps[-1].variance_of_mean)
    difference = np.maximum(np.abs(steps[-1].mean) - noise, 0)
    before = np.max([np.abs(s.mean) + np.sqrt(s.variance_of_mean) for s in steps[-3:-1]], axis=0)
    # A difference shows the coarser level's error, and one level may be unlucky. That is forgiven
    # if the residual has fallen steeply since.
    has_fallen_steeply = residual.size <= tuning.STEEP_FALL * last.size
    falls = difference <= np.where(has_fallen_steeply, 1.0, tuning.DECAY) * before
    agrees = difference <= tuning.RESIDUAL_AGREEMENT * (last.error + residual.error)
    is_small = difference <= tuning.SMALL_ERROR * tolerance
    is_evident = ((falls & agrees) | is_small) & decays(last, residual, tolerance)
    # If the differences go on falling at the residual's rate, they add up to a geometric series.
    ratio = np.minimum(residual.size / (last.size + 1e-300), tuning.DECAY)
    still_to_come = difference * ratio / (1 - ratio)
    error = np.max([residual.error, last.error / tuning.MOST_GAIN, still_to_come], axis=0)
    return np.where(is_evident, error, np.nan)


def steady_fall(steps: Sequence[SummandEstimate], tolerance: Floats) -> tuple[Floats, Floats]:
    """Return the finest level's error by the differences alone, and the ratio by which they fall.

    With no second witness, each of the last two must be clearly below the one before, or be
    negligible. Otherwise the error is NaN.
    """
    if len(steps) < 3:
        return np.full(len(tolerance), np.nan), np.full(len(tolerance), tuning.DECAY)
    sizes = np.array([np.abs(s.mean) + 2 * np.sqrt(s.variance_of_mean) for s in steps[-3:]])
    ratios = sizes[1:] / (sizes[:-1] + 1e-300)
    falls = (ratios <= tuning.DECAY) | (sizes[1:] <= tuning.NEGLIGIBLE_ERROR * tolerance)
    ratio = ratios.max(axis=0).clip(1 / tuning.MOST_GAIN, tuning.DECAY)
    # The last difference may be small by chance, so the one before it is carried forward too.
    last = np.maximum(sizes[2], ratio * sizes[1])
    return np.where(falls.all(axis=0), last * ratio / (1 - ratio), np.nan), ratio


def not_resolved(names: Sequence[str], errors: Floats, residual: Residual, why: str) -> str:
    """Return the remark that names the functionals whose error is NaN, and where it arises."""
    unknown = [
        f"{names[i]!r} near {residual.places[i]}" for i in np.flatnonzero(np.isnan(errors)).tolist()
    ]
    more = f" and {len(unknown) - 5} more" * (len(unknown) > 5)
    return f"{NOT_RESOLVED}{', '.join(unknown[:5])}{more}. {why}"
