"""A model for measuring what the terms beyond the truncation would add."""

from qmc_dolfinx.models.base import Model
from qmc_dolfinx.rules.weights import Weights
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
