"""The one seam of the package: a model maps parameters (n, s) to values (n, q)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmc_dolfinx.lattice.points import RULES
from qmc_dolfinx.lattice.weights import Weights, product_weights
from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.errors import InputError, SampleError
from qmc_dolfinx.support.events import Event
from qmc_dolfinx.support.questions import Questions

type Share = Callable[[Callable[[], Any]], Any]  # runs a function on one rank, for all ranks


class Model(ABC):
    """Of these, only the call, `dimension` and `names` are public."""

    dimension: int
    names: tuple[str, ...]  # of the first values; any beyond them are a field's
    key: str  # tells this model's stored work from that of others in the same study
    cost: float  # nominal seconds a sample: counted, never timed, so that runs repeat exactly
    solves = 1  # full solves a sample
    questions = Questions()
    parameters: tuple[str, ...] = ()  # the names of the first inputs
    field_levels: tuple[float, ...] = ()  # the thresholds that are in the units of a field

    def __call__(self, y: ArrayLike) -> Floats:
        """The values (..., q) at parameters (..., s) in [−½, ½]. Not collective."""
        parameters = np.asarray(y, dtype=float)
        if parameters.shape[-1:] != (self.dimension,):
            raise InputError(
                f"the model takes {self.dimension} parameters along the last axis, "
                f"not an array of shape {parameters.shape}"
            )
        values = self.checked(parameters.reshape(-1, self.dimension))
        return values.reshape(*parameters.shape[:-1], values.shape[1])

    def checked(self, y: Floats) -> Floats:
        return finite(self.evaluate(y))

    @abstractmethod
    def evaluate(self, y: Floats) -> Floats: ...

    def prepare(self, share: Share) -> None:  # noqa: B027
        """Collective: settle what must be the same on every rank."""

    def build(self) -> None:  # noqa: B027
        """Do now the heavy set-up that the first evaluation would do."""

    def describe(self) -> dict[str, Any]:
        """The settings that decide the values."""
        return {}

    def identity(self) -> tuple[dict[str, Any], Floats]:
        """Settings and computed values that tell this model from another rank's."""
        return self.describe(), np.zeros(0)

    def revisions(self) -> list[str]:
        """The parts of the method in use that an earlier release computed otherwise."""
        return []

    def remarks(self) -> list[str]:
        """Warnings for the user."""
        return []

    def events(self) -> list[Event]:
        """The known outcomes of conditions on y, across which the values may jump."""
        return []

    def inputs(self, y: Floats) -> Floats:
        """The parameters' own values, and then the rest of y."""
        return y

    def importance(self) -> Floats:
        """About how far each y_j moves the values, as far as that is known without a sample."""
        return 1 / np.arange(1, self.dimension + 1)

    def weights(self, rule: str) -> Weights:
        """The weights to build a generating vector with."""
        return product_weights(self.importance(), RULES[rule].smoothness)


def finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise SampleError(
            "the model's value is not finite; check the model there, or any expression", row
        )
    return values
