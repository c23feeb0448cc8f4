"""When a mesh error may be claimed: differences that decay, and a residual that agrees."""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.models.hierarchy import Residual
from qmc_dolfinx.result.estimates import NOT_RESOLVED, TermEstimate
from qmc_dolfinx.support.arrays import Floats

DECAY = 0.8  # the most that one level may keep of the last one's error
_MOST_GAIN = 8.0  # that one level is believed to bring; more may be luck in the samples
_STEEP_FALL = 0.25  # about what refinement aims at, and achieves only once all is resolved
_SMALL, _NOTHING = 0.1, 1e-3  # of the tolerance


def decays(last: Residual, residual: Residual, scale: Floats | float) -> np.ndarray:
    """An error that is small against the scale need only not grow: others take the cells."""
    allowed = np.where(residual.size <= _SMALL * scale, 1.25, DECAY) * last.size
    return (residual.size <= allowed) | (residual.size <= _NOTHING * scale)


def mesh_error(
    steps: Sequence[TermEstimate], residuals: Sequence[Residual], tolerance: Floats | float
) -> Floats:
    """Of the finest level, from the differences between levels and each level's residual.

    NaN where the evidence is lacking.
    """
    if len(steps) < 2 or len(residuals) < 2:
        return np.full_like(residuals[-1].error, np.nan)
    last, residual = residuals[-2:]
    noise = 2 * np.sqrt(steps[-1].variance_of_mean)
    difference = np.maximum(np.abs(steps[-1].mean) - noise, 0)
    before = np.max([np.abs(s.mean) + np.sqrt(s.variance_of_mean) for s in steps[-3:-1]], axis=0)
    # A difference shows the coarser level's error, and one level may be unlucky. That is forgiven
    # if the residual has fallen steeply since.
    falls = difference <= np.where(residual.size <= _STEEP_FALL * last.size, 1.0, DECAY) * before
    agrees = difference <= 1.5 * (last.error + residual.error)
    is_evident = ((falls & agrees) | (difference <= _SMALL * tolerance)) & decays(
        last, residual, tolerance
    )

    ratio = np.minimum(residual.size / (last.size + 1e-300), DECAY)
    error = np.max(
        [residual.error, last.error / _MOST_GAIN, difference * ratio / (1 - ratio)], axis=0
    )
    return np.where(is_evident, error, np.nan)


def not_resolved(names: Sequence[str], errors: Floats, residual: Residual, why: str) -> str:
    """The remark on the functionals whose error is NaN."""
    unknown = [
        f"{names[i]!r} near {residual.places[i]}" for i in np.flatnonzero(np.isnan(errors)).tolist()
    ]
    more = f" and {len(unknown) - 5} more" * (len(unknown) > 5)
    return f"{NOT_RESOLVED}{', '.join(unknown[:5])}{more}. {why}"
