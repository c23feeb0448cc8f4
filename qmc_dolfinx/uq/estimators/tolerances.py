"""What `total_rtol` is relative to: the size of a functional, and that of a probability."""

from collections.abc import Sequence

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.uq.estimators import tuning
from qmc_dolfinx.uq.sampling.ledger import Ledger
from qmc_dolfinx.uq.sampling.options import Sampling
from qmc_dolfinx.uq.sampling.samples import kept_samples, kept_weights
from qmc_dolfinx.uq.sampling.summands import Summand

# It keeps a size from being 0, and so says nothing to the user.
LEAST_SIZE = 1e-290


def least_sizes(ledger: Ledger, summands: Sequence[Summand], faint: Floats) -> Floats:
    """Return the size that each functional has at least, even if its mean is 0.

    A mean may cancel between samples, or be too `faint` to count. Only rank 0 may call this.
    """
    absolute = np.zeros(len(faint))
    for summand in summands:
        values = np.abs(kept_samples(ledger, summand)[0]) * kept_weights(ledger, summand)[..., None]
        if values.size:
            means = values.mean(axis=(0, 2))
            absolute += means[0] - means[1:].sum(axis=0)
    return np.maximum(tuning.CANCELLED_SIZE * absolute, faint + LEAST_SIZE)


def total_for_chance(sampling: Sampling, probability: float) -> float:
    """Return the total tolerance of a probability p.

    Its size is 2√(p(1 − p)), so that every p takes about as many samples as one half does.
    """
    size = max(2 * np.sqrt(probability * (1 - probability)), tuning.LEAST_CHANCE_SIZE)
    return float(sampling.total_target(np.array(size)))
