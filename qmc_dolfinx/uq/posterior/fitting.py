"""Fits the scores to the measurements, by the method of Levenberg and Marquardt.

The sum of squares is |z − anchor|² + |r(z) − noise|², for the residuals r. With no anchor and no
noise its minimum is a mode of the posterior. With random ones it is a *witness*: a point where the
posterior may well have mass, found without any map (randomized maximum likelihood; Oliver, 1996).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import SampleError
from qmc_dolfinx.core.models.observed import Observed
from qmc_dolfinx.uq.posterior import tuning


class Fit(NamedTuple):
    z: Floats
    residuals: Floats
    effort: int  # the predictions that it took


def residuals_at(observed: Observed, z: Floats) -> Floats:
    """Return the residuals (n, m) at the scores z, with NaN where the model fails."""
    return observed.data.residuals(_predicted_at(observed, z))


def _predicted_at(observed: Observed, z: Floats) -> Floats:
    try:
        return observed.predicted(z)
    except SampleError:
        if len(z) == 1:
            return np.full((1, len(observed.columns)), np.nan)
        return np.vstack([_predicted_at(observed, row[None]) for row in z])


def linearised_at(
    observed: Observed, z: Floats, directions: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the residuals (m,) at one z, and their slopes (m, k)."""
    predicted, slopes = observed.linearised(z, directions)
    data = observed.data
    return data.residuals(predicted), data.slopes(predicted)[:, None] * slopes


def fit(observed: Observed, anchor: Floats, noise: Floats) -> Fit:
    """Return the local minimum that is reached from the anchor."""
    z = anchor
    damping = 0.0
    effort = 0

    def misfit(z: Floats, residuals: Floats) -> float:
        return float(((z - anchor) ** 2).sum() + ((residuals - noise) ** 2).sum()) / 2

    for _ in range(tuning.MOST_ITERATIONS):
        residuals, slopes = linearised_at(observed, z)
        effort += observed.effort(len(z))
        factors = linalg.svd(slopes, full_matrices=False)
        gradient = z - anchor + (residuals - noise) @ slopes
        if -gradient @ _step(factors, gradient, 0.0) < 2 * tuning.SETTLED:
            break
        present = misfit(z, residuals)
        while damping < 1e12:
            step = _step(factors, gradient, damping)
            trials = _along_valley(observed, z, step, residuals + slopes @ step, factors, damping)
            effort += len(trials)
            better = [each for each in trials if misfit(*each) < present]
            if better:
                break
            damping = max(10 * damping, 1.0)
        else:
            break
        z, residuals = min(better, key=lambda each: misfit(*each))
        damping = damping / 10 if damping > 1 else 0.0
        if present - misfit(z, residuals) < tuning.SETTLED:
            break
    return Fit(z, residuals, effort)


def _step(factors: tuple[Floats, Floats, Floats], gradient: Floats, damping: float) -> Floats:
    """Return −((1 + damping) I + JᵀJ)⁻¹ gradient, for the SVD of J, cut to the longest step."""
    _, sizes, directions = factors
    along = directions @ gradient
    step = (along * sizes**2 / (1 + damping + sizes**2)) @ directions - gradient
    step /= 1 + damping
    return np.asarray(step / max(np.abs(step).max() / tuning.LONGEST_STEP, 1.0))


def _along_valley(
    observed: Observed,
    z: Floats,
    step: Floats,
    expected: Floats,
    factors: tuple[Floats, Floats, Floats],
    damping: float,
) -> list[tuple[Floats, Floats]]:
    """Return two trial points with their residuals: after the step, and after a correction.

    Precise measurements make a narrow valley, which a straight step leaves where it bends. The
    correction goes back to the residuals that were `expected`, with the same slopes.
    """
    first = np.clip(z + step, -tuning.LARGEST_SCORE, tuning.LARGEST_SCORE)
    (reached,) = residuals_at(observed, first[None])
    if not np.isfinite(reached).all():
        return [(first, reached)]
    left, sizes, directions = factors
    correction = _step(factors, ((reached - expected) @ left * sizes) @ directions, damping)
    second = np.clip(first + correction, -tuning.LARGEST_SCORE, tuning.LARGEST_SCORE)
    return [(first, reached), (second, residuals_at(observed, second[None])[0])]


def matched(
    observed: Observed,
    z: Floats,
    predicted: Floats,
    directions: Floats,
    slopes: Floats,
    scales: Floats,
) -> Floats:
    """Return the scores near z at which a model predicts about what another has `predicted` at z.

    The step δ minimises |δ|² + |r(z + δ) − r′|² along the `directions` (s, k), for the other's
    residuals r′. That carries a linear model's posterior exactly into the other's. The `slopes`
    (m, k) and `scales` are those of the other's component. Broyden's rule corrects the slopes, so
    that each iteration takes one prediction.
    """
    wanted = observed.data.gaps(predicted)

    def differences(z: Floats) -> Floats:
        return scales * (observed.data.gaps(_predicted_at(observed, z[None])[0]) - wanted)

    step = np.zeros(directions.shape[1])
    gaps = differences(z)
    reach = tuning.LONGEST_MATCH
    for _ in range(tuning.MATCHES):
        change = -np.linalg.solve(np.eye(len(step)) + slopes.T @ slopes, step + gaps @ slopes)
        if not np.hypot(np.linalg.norm(change), np.linalg.norm(slopes @ change)) > tuning.MATCHED:
            break
        change *= min(reach / np.linalg.norm(change), 1.0)
        trial = step + change
        found = differences(z + directions @ trial)
        if np.isfinite(found).all():
            slopes = slopes + np.outer(found - gaps - slopes @ change, change / (change @ change))
        if found @ found + trial @ trial < gaps @ gaps + step @ step:
            step = trial
            gaps = found
        else:
            reach = float(np.linalg.norm(change)) / 2
    return z + directions @ step
