"""Measures how far single inputs move a model's values.

A lattice is built to be most even in the inputs that matter most. For the terms of a field, theory
gives their order. For a user's parameters it does not, so they are tried.
"""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import SampleError
from qmc_dolfinx.core.models.base import Model

# A step in y of this size takes a normal input to one standard deviation.
_STEP = 0.34
# The least effect, since an input with no effect at the points tried may have one elsewhere.
_LEAST = 0.03


def measured_effects(model: Model, inputs: Sequence[int]) -> Floats:
    """Return for each of these inputs its effect, relative to the strongest of them.

    An effect is a difference quotient, averaged over two fixed points. Each value ranks the inputs
    by itself, and an input gets its highest rank. That takes 2 (len(inputs) + 1) evaluations.
    """
    source = np.random.default_rng(0)
    changes = []
    for sign in (1, -1):
        base = 0.8 * (source.random(model.dimension) - 0.5)
        base[list(inputs)] = sign * source.uniform(0.5, 1.2, len(inputs)) * _STEP
        y = np.tile(base, (len(inputs) + 1, 1))
        y[np.arange(1, len(y)), inputs] = -sign * source.uniform(0.0, 1.0, len(inputs)) * _STEP
        try:
            values = model.functionals(y)
        except SampleError:  # the run itself will name such a sample
            return np.ones(len(inputs))
        changes.append((values[1:] - values[0]) / (y[1:] - y[0]).sum(axis=1, keepdims=True))
    sizes = np.sqrt(np.mean(np.square(changes), axis=0))
    shares = sizes / np.maximum(sizes.max(axis=0), 1e-9 * np.abs(values[0]) + 1e-300)
    return np.maximum(shares.max(axis=1), _LEAST).round(2)  # the same on every processor
