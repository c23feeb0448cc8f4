"""Turns any Python function of y into a model, so that it can use the estimators."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmc_dolfinx.core.arrays import Floats, fingerprint, rounded_fingerprint
from qmc_dolfinx.core.errors import InputError, quoted, suggestion
from qmc_dolfinx.core.models.base import Model, Share
from qmc_dolfinx.core.models.limits import Limit
from qmc_dolfinx.core.models.observed import OF_OBSERVATIONS, Measurements, Observed
from qmc_dolfinx.core.records.observations import (
    OUTCOMES,
    PLACE_KEYS,
    Observation,
    single_observations,
)
from qmc_dolfinx.core.records.questions import Questions, as_levels, as_thresholds
from qmc_dolfinx.core.values import number, whole


class FunctionModel(Model):
    """A model from a function of uniform inputs. It needs no DOLFINx.

    Parameters
    ----------
    function : callable
        Maps an array (n, dimension) of y in [−½, ½] to an array (n,) or (n, q).
    dimension : int
        The number of inputs.
    names : sequence of str, optional
        The names of the q values. By default they are G1, G2 and so on.
    importance : array_like, optional
        About how far each y_j moves the values, to any scale. By default it is 1/j.
    cost : float, optional
        About the seconds that one sample takes. It only sizes the blocks of work.
    exceed, quantiles : list or dict, optional
        The thresholds of probabilities, and the levels of quantiles. A list applies to all
        values, and a dict gives lists by the values' names.
    observations : list of Observation, optional
        Measurements of some of the values, each given by that value's name.

    Examples
    --------
    >>> from qmc_dolfinx import estimate
    >>> model = FunctionModel(lambda y: np.exp(y.sum(axis=1)), 3)
    >>> result = estimate(model, tol=1e-6)
    >>> bool(abs(result.mean[0] - (2 * np.sinh(0.5)) ** 3) < 2e-6)
    True
    """

    key = "function"
    is_opaque = True

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        dimension: int,
        *,
        names: Sequence[str] = (),
        importance: ArrayLike | None = None,
        cost: float = 3e-3,
        exceed: Any = (),
        quantiles: Any = (),
        observations: Sequence[Observation] = (),
    ) -> None:
        if not callable(function):
            raise InputError("a FunctionModel needs a function of an array (n, dimension)")
        self._function = function
        self.dimension = whole("dimension", dimension, 1, 100_000)
        self.names = (names,) if isinstance(names, str) else tuple(map(str, names))
        self.cost = number("cost", cost, above=0)
        self._asked = (
            _by_name("exceed", exceed, as_thresholds),
            _by_name("quantiles", quantiles, as_levels),
        )
        self._observations = _checked_observations(observations)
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
        named = {name for asked in self._asked for name in asked}
        for name in (named | {o.name for o in self._observations}) - {None, *self.names}:
            raise InputError(
                f"no value is named {quoted(name)}: {suggestion(str(name), self.names)}"
            )
        exceed, quantiles = (
            [asked.get(name, asked.get(None, ())) for name in self.names] for asked in self._asked
        )
        self.questions = Questions.of(exceed, quantiles)

    def describe(self) -> dict[str, Any]:
        settings = {
            "values": rounded_fingerprint(self._probe),
            "dimension": self.dimension,
            "names": list(self.names),
        }
        if self._importance is not None:
            settings["importance"] = fingerprint(self._importance)
        measured = [
            {
                key: value
                for key in ("name", *OUTCOMES, "std", "log")
                if (value := vars(each)[key]) is not None
            }
            for each in self._observations
        ]
        return {"function": settings} | ({"observation": measured} if measured else {})

    def observed(self) -> Observed | None:
        if not self._observations:
            return None
        columns = np.array([self.names.index(str(each.name)) for each in self._observations])
        return Observed(self, Measurements(self._observations), columns, len(self.names))

    def limits(self) -> list[Limit]:
        return super().limits() + list(OF_OBSERVATIONS if self._observations else ())

    def identity(self) -> tuple[dict[str, Any], Floats]:
        importance = None if self._importance is None else fingerprint(self._importance)
        settings = {"dimension": self.dimension, "names": self.names, "cost": self.cost}
        return settings | {
            "importance": importance,
            "asked": repr((self._asked, self._observations)),
        }, self._at_two_points()

    def importance(self) -> Floats:
        return super().importance() if self._importance is None else self._importance

    @cached_property
    def _probe(self) -> Floats:
        """The values at two fixed points, which show their number and tell functions apart."""
        return self._at_two_points()

    def _at_two_points(self) -> Floats:
        # The values at these points stand in the stored settings, so the points must stay.
        return self.evaluate(np.random.default_rng(0).random((2, self.dimension)) - 0.5)


def _checked_observations(given: Sequence[Observation]) -> tuple[Observation, ...]:
    single_observations(given)  # only checks them, since it would rename a repeated name
    for each in given:
        if each.name is None or any(
            getattr(each, key) is not None for key in (*PLACE_KEYS, "file")
        ):
            raise InputError(
                "an observation of a function has only the name of one of its values, a value or a "
                "limit, a std, and perhaps log"
            )
    return tuple(given)


def _by_name(
    key: str, given: Any, read: Callable[[str, Any], tuple[float, ...]]
) -> dict[str | None, tuple[float, ...]]:
    """Return the checked lists by the name of their value. The name None stands for all values."""
    if isinstance(given, Mapping):
        return {str(name): read(key, value) for name, value in given.items()}
    return {None: read(key, given)}
