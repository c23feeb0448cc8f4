"""What the terms of the field beyond the truncation would add."""

import numpy as np

from qmc_dolfinx.lattice.weights import Weights
from qmc_dolfinx.models.base import Model
from qmc_dolfinx.models.hierarchy import MeshModel
from qmc_dolfinx.result.estimates import Estimate
from qmc_dolfinx.sampling.rounds import Sampler
from qmc_dolfinx.sampling.samples import kept_samples
from qmc_dolfinx.sampling.terms import Term
from qmc_dolfinx.support.arrays import Floats


class MirroredTail(Model):
    """(G(y, t) + G(y, −t))/2, where t are the parameters after the first `head`.

    It has G's expectation. But its difference from G(y, 0) lacks the terms odd in t, which
    average to zero and would drown the truncation error in noise.
    """

    solves = 2

    def __init__(self, model: Model, head: int) -> None:
        self._model, self._head = model, head
        self.dimension, self.names, self.cost = model.dimension, model.names, 2 * model.cost
        self.key = f"{model.key}, mirrored after {head}"

    def evaluate(self, y: Floats) -> Floats:
        mirrored = y.copy()
        mirrored[:, self._head :] *= -1
        return (self._model.evaluate(y) + self._model.evaluate(mirrored)) / 2

    def build(self) -> None:
        self._model.build()

    def weights(self, rule: str) -> Weights:
        return self._model.weights(rule)


def truncation_error(sampler: Sampler, model: MeshModel, embedded: bool = True) -> Estimate | None:
    """Collective: what four times the terms would add; None if there are no more.

    Points that are not `embedded` in a sequence save building its long vector.
    """
    terms = min(4 * model.terms, model.available_terms)
    if terms <= model.terms:
        return None
    longer = model.variant(terms=terms, with_field=False)
    sampler.team.on_all(lambda: longer.check_memory("use fewer terms or a coarser mesh"))
    tail, head = MirroredTail(longer, model.dimension), model.variant(with_field=False)
    return sampler.measure(
        [Term("truncation", tail, head, 4, 8, embedded=embedded, auxiliary=True)]
    )


def size_of(difference: Estimate) -> Floats:
    return np.hypot(difference.mean, difference.standard_error)


def tail_widening(sampler: Sampler, model: MeshModel) -> tuple[Floats, Floats]:
    """Collective: about how far the omitted terms move a quantile, and the standard deviation σ.

    The variance s² that they add leaves the mean alone, but adds 3 s²/(2σ) at three σ.
    """
    terms, head = min(4 * model.terms, model.available_terms), model.variant(with_field=False)
    if terms <= model.terms:
        return np.zeros(len(model.names)), np.ones(len(model.names))
    term = Term(
        "variance of the tail",
        head.variant(terms=terms),
        head,
        4,
        8,
        embedded=False,
        auxiliary=True,
    )
    sampler.measure([term])
    values = sampler.team.on_root(lambda: kept_samples(sampler.ledger, term)[0])
    deviation = values[:, 0].std(axis=(0, 1)) + 1e-9 * np.abs(values).max(axis=(0, 1, 2)) + 1e-300
    return 1.5 * (values[:, 0] - values[:, 1]).var(axis=(0, 1)) / deviation, deviation
