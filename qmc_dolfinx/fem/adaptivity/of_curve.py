"""How the peak of a curve, its time, or an arrival, feels an error of that curve."""

from typing import cast

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.fem.adaptivity.residual import SEEN_IN_DIFFERENCE
from qmc_dolfinx.fem.transient.curve import Curve
from qmc_dolfinx.problem.functionals import Functional


def sensitivity_in_time(
    functional: Functional, time: float | None, low: Curve, high: Curve
) -> tuple[Floats, float, float, float]:
    """Return how a functional feels an error of its curve.

    These are weights on the lower curve's values, a factor on them, the time at which they gather,
    and what an error at another time could add: by raising a rival peak, or by making an arrival.
    """
    end = float(low.steps.edges[-1])
    if time is not None:
        return low.weights_at(time), 1.0, time, 0.0
    if functional.time == "integral":
        return low.steps.weights, 1.0, end, 0.0
    # The curve as high as it may truly be, at the higher degree's own nodes
    times = high.steps.times.ravel()
    gaps = np.abs(high.values.ravel() - low.steps.at(low.values[..., None], times)[:, 0])
    reach = high.values.ravel() + SEEN_IN_DIFFERENCE * gaps
    if functional.time == "arrival":
        return _of_arrival(cast(float, functional.level), low, high, times, gaps)
    time, peak = high.peak()
    own_reach = peak + SEEN_IN_DIFFERENCE * abs(peak - low.at(time))
    rival = float(times[reach.argmax()])
    # A rival is apart from the peak if the curve dips between them.
    between = high.values.ravel()[(times - time) * (times - rival) <= 0]
    is_apart = between.min(initial=peak) < high.at(rival) - high.noise - gaps.max()
    excess = max(reach.max() - own_reach, 0.0) if is_apart else 0.0
    of_rival = low.weights_at(rival) * (excess > 0)
    if high.initial == peak:  # the data themselves give it, so only a rival can be in error
        hidden = excess if functional.time == "peak" else rival * (excess > 0)
        # With no rival the time is 0, which tells the caller that the start decides.
        return low.weights_at(rival), 0.0, rival * (excess > 0), hidden
    if functional.time == "peak":
        return low.weights_at(time) + of_rival, 1.0, time, excess
    curvature = abs(high.at(time, 2))
    if not 0 < time < end or not curvature:
        return low.weights_at(time) + of_rival, 0.0, time, abs(rival - time) * (excess > 0)
    return low.weights_at(time, 1), 1 / curvature, time, abs(rival - time) * (excess > 0)


def _of_arrival(
    level: float, low: Curve, high: Curve, times: Floats, gaps: Floats
) -> tuple[Floats, float, float, float]:
    """Return the same for an arrival, which an earlier hump near the level could take over."""
    end = float(low.steps.edges[-1])
    arrival = high.arrival(level)
    time = end if arrival is None else arrival
    values = high.values.ravel()
    # The humps are the points before the arrival that are not on its own rising flank.
    before = np.flatnonzero(times < time)
    is_hump = values[before] > np.minimum.accumulate(values[before][::-1])[::-1] + high.noise
    candidates = before[is_hump] if arrival is not None else before
    hidden = 0.0
    rival = time
    if len(candidates):
        nearness = (
            SEEN_IN_DIFFERENCE * gaps[candidates] / np.maximum(level - values[candidates], 1e-300)
        )
        # The power fades out humps that lie far below the level.
        advances = np.minimum(nearness, 1.0) ** 4 * (time - times[candidates])
        hidden = float(advances.max())
        rival = float(times[candidates[advances.argmax()]])
    if arrival is not None and (high.initial is None or high.initial < level):
        # The arrival may itself be such a hump, as the ripple ahead of a front is.
        is_sure = (times >= arrival) & (values - SEEN_IN_DIFFERENCE * gaps >= level)
        latest = float(times[is_sure].min(initial=end))
        if (values[(times > arrival) & (times < latest)] < level).any():
            hidden = max(hidden, latest - arrival)
            rival = max(rival, float(times[0]))
    if not arrival:
        return low.weights_at(rival), 0.0, rival, hidden
    return (
        low.weights_at(time),
        1 / max(abs(high.at(time, 1)), 1e-6 * abs(level) / end, 1e-300),
        time,
        hidden,
    )
