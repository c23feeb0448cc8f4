"""An *event* is an outcome of conditions on a model's inputs, across which its values may jump.

problem/switches.py finds events, and sampling/unseen.py allows for them in the error.
"""

from dataclasses import dataclass, replace

import numpy as np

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
