"""How far single inputs move a model's values, measured to shape a lattice."""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.models.base import Model
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import SampleError

_STEP = 0.34  # to one standard deviation of a normal input
_LEAST = 0.03  # since an input with no effect at the points tried may have one elsewhere


def measured_effects(model: Model, inputs: Sequence[int]) -> Floats:
    """For each input, its largest share in any value, from one step at each of two points."""
    source, changes = np.random.default_rng(0), []
    for sign in (1, -1):
        base = 0.8 * (source.random(model.dimension) - 0.5)
        base[list(inputs)] = sign * source.uniform(0.5, 1.2, len(inputs)) * _STEP
        y = np.tile(base, (len(inputs) + 1, 1))
        y[np.arange(1, len(y)), inputs] = -sign * source.uniform(0.0, 1.0, len(inputs)) * _STEP
        try:
            values = model.checked(y)
        except SampleError:  # the run itself will name such a sample
            return np.ones(len(inputs))
        changes.append((values[1:] - values[0]) / (y[1:] - y[0]).sum(axis=1, keepdims=True))
    sizes = np.sqrt(np.mean(np.square(changes), axis=0))
    shares = sizes / np.maximum(sizes.max(axis=0), 1e-9 * np.abs(values[0]) + 1e-300)
    return np.maximum(shares.max(axis=1), _LEAST).round(2)  # the same on every processor
