"""Where a transient model's curves stand among its values."""

from dataclasses import dataclass, field

import numpy as np

from qmc_dolfinx.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class CurveLayout:
    """The values that follow a model's functionals.

    Each named curve comes first, at all `times`. Then there is one value for each arrival, which is
    1 if the arrival did not happen.
    """

    times: Floats = field(default_factory=lambda: np.zeros(0))
    names: tuple[str, ...] = ()
    arrivals: dict[str, float] = field(default_factory=dict)  # the level, by the arrival's name
    extras: int = 0  # the parameters and the predictions of a posterior, which come last

    @property
    def size(self) -> int:
        return len(self.times) * len(self.names) + len(self.arrivals) + self.extras
