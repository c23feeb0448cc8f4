"""An outcome of conditions on a model's inputs, across which its values may jump."""

from dataclasses import dataclass, replace

import numpy as np

from qmc_dolfinx.support.arrays import Floats

POINTS = 3  # of each kind; the jump may differ along the event's edge


@dataclass(frozen=True)
class Event:
    text: str  # where the user wrote the conditions
    probability: float
    # y (3, POINTS, leading coordinates): typical of the event, just inside, and just outside
    points: Floats

    def in_dimension(self, dimension: int) -> "Event":
        """With fixed values for the further coordinates, the same for the three kinds of point."""
        more = np.random.default_rng(0).random((dimension, POINTS)).T - 0.5
        points = np.tile(more, (3, 1, 1))
        points[..., : self.points.shape[2]] = self.points
        return replace(self, points=points)
