"""Any function of y as a model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmc_dolfinx.lattice.points import RULES
from qmc_dolfinx.lattice.weights import Weights, product_weights
from qmc_dolfinx.models.base import Model, Share
from qmc_dolfinx.support.arrays import Floats, fingerprint, rounded_fingerprint
from qmc_dolfinx.support.errors import InputError
from qmc_dolfinx.support.values import number, whole


class FunctionModel(Model):
    """A function from an array (n, dimension) of y in [−½, ½] to an array (n,) or (n, q).

    Args:
        names: Of the q values; by default G1, G2, ….
        importance: About how far each y_j moves the values, to any scale; by default 1/j.
        cost: About the seconds that a sample takes. It only sizes the blocks of work.
    """

    key = "function"

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        dimension: int,
        *,
        names: Sequence[str] = (),
        importance: ArrayLike | None = None,
        cost: float = 3e-3,
    ) -> None:
        if not callable(function):
            raise InputError("a FunctionModel needs a function of an array (n, dimension)")
        self._function, self.dimension = function, whole("dimension", dimension, 1, 100_000)
        self.names = (names,) if isinstance(names, str) else tuple(map(str, names))
        self.cost = number("cost", cost, above=0)
        self._importance = None if importance is None else np.asarray(importance, dtype=float)
        if self._importance is not None and not (
            self._importance.shape == (self.dimension,)
            and (np.isfinite(self._importance) & (self._importance >= 0)).all()
        ):
            raise InputError(f"importance must be {self.dimension} finite numbers, none negative")

    def evaluate(self, y: Floats) -> Floats:
        given = np.asarray(self._function(y), dtype=float)
        values = given[:, None] if given.ndim == 1 else given
        if values.ndim != 2 or values.shape != (len(y), len(self.names) or values.shape[1]):
            raise InputError(
                f"for y of shape {y.shape} the function gave the shape {given.shape}: return a "
                "row for each row of y, with a column for each name"
            )
        return values

    def prepare(self, share: Share) -> None:
        if not self.names:
            self.names = tuple(f"G{i + 1}" for i in range(share(lambda: self._probe.shape[1])))

    def describe(self) -> dict[str, Any]:
        settings = {
            "values": rounded_fingerprint(self._probe),
            "dimension": self.dimension,
            "names": list(self.names),
        }
        if self._importance is not None:
            settings["importance"] = fingerprint(self._importance)
        return {"function": settings}

    def identity(self) -> tuple[dict[str, Any], Floats]:
        importance = None if self._importance is None else fingerprint(self._importance)
        settings = {"dimension": self.dimension, "names": self.names, "cost": self.cost}
        return settings | {"importance": importance}, self._at_two_points()

    def weights(self, rule: str) -> Weights:
        if self._importance is None:
            return super().weights(rule)
        return product_weights(self._importance, RULES[rule].smoothness)

    @cached_property
    def _probe(self) -> Floats:
        """The values at two fixed points tell how many there are, and one function from another."""
        return self._at_two_points()

    def _at_two_points(self) -> Floats:
        return self.evaluate(np.random.default_rng(0).random((2, self.dimension)) - 0.5)
