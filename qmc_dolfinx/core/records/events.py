"""The parts of a model's inputs that its samples may miss: events and ladders.

An *event* is an outcome of conditions on the inputs, across which the values may jump.
problem/switches.py finds events, and sampling/unseen.py allows for them in the error.

A *ladder* is a row of probes that leads into a part where few samples fall. sampling/probes.py
solves at them, to see whether such a part carries much of a mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from qmc_dolfinx.core.arrays import Floats

POINTS = 3  # of each kind; the jump may differ along the event's edge


@dataclass(frozen=True)
class Event:
    """One outcome, such as `load > 40`, with its probability and some inputs around it."""

    text: str  # what it is, in words for the user
    probability: float
    # y (3, POINTS, leading coordinates): typical of the event, just inside, and just outside
    points: Floats
    # (POINTS, parameters): normal scores in a condition's event, with 0 for those that it ignores
    scores: Floats | None = None

    def in_dimension(self, dimension: int) -> "Event":
        """Return it for a model with more inputs, which get the same values on both sides."""
        more = np.random.default_rng(0).random((dimension, POINTS)).T - 0.5
        points = np.tile(more, (3, 1, 1))
        points[..., : self.points.shape[2]] = self.points
        return replace(self, points=points)


# The rungs in a tail, as normal scores. Each stands for the scores within half a step of it.
_STEP = 0.8
_SCORES = np.array([3.2, 4.0, 4.8])
# The rungs about one value, as shares of the range from 1/32 down to 1e-4. Each is √2 times nearer
# than the last, so that a pulse is met unless it is far shorter than its distance.
_DISTANCES = 2.0 ** (-np.arange(10, 27) / 2)


@dataclass(frozen=True)
class Ladder:
    text: str  # the part of the inputs, in words for the user
    y: Floats  # (rungs, inputs)
    probabilities: Floats  # (rungs,): of the inputs that each rung stands for

    @classmethod
    def into_tail(cls, text: str, direction: Floats) -> "Ladder":
        """Return the ladder along a unit vector of normal scores."""
        probabilities = ndtr(_STEP / 2 - _SCORES) - ndtr(-_STEP / 2 - _SCORES)
        return cls(text, ndtr(np.outer(_SCORES, direction)) - 0.5, probabilities)

    @classmethod
    def about(cls, text: str, axis: Floats, centre: float) -> "Ladder":
        """Return the ladder towards one value of an input, from both sides."""
        gaps = np.concatenate([-_DISTANCES, _DISTANCES])
        gaps = gaps[np.abs(centre + gaps) < 0.5]
        return cls(text, np.outer(centre + gaps, axis), np.abs(gaps) * np.log(2) / 2)

    def padded(self, before: int, after: int) -> "Ladder":
        """Return it for a model with more inputs, which are at their medians."""
        return replace(self, y=np.pad(self.y, ((0, 0), (before, after))))
