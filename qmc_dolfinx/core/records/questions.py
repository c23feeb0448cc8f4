"""The *questions* of a run: the probabilities and quantiles that are asked besides the means."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.values import number

MOST = 100  # thresholds, or levels, for one value


@dataclass(frozen=True)
class Questions:
    """Pairs of a value's index and a threshold, or a quantile's level."""

    exceed: tuple[tuple[int, float], ...] = ()
    quantiles: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(
        cls, exceed: Iterable[Sequence[float]], quantiles: Iterable[Sequence[float]]
    ) -> "Questions":
        """Return the questions from a list of thresholds and a list of levels for each value."""
        pairs = (
            tuple((i, t) for i, own in enumerate(each) for t in own) for each in (exceed, quantiles)
        )
        return cls(*pairs)

    def __bool__(self) -> bool:
        return bool(self.exceed or self.quantiles)


def as_thresholds(key: str, value: Any) -> tuple[float, ...]:
    """Return one number or a list as a tuple of distinct numbers."""
    items = value if isinstance(value, list | tuple | np.ndarray) else [value]
    if len(items) > MOST:
        raise InputError(f"{key} takes up to {MOST} numbers; the report draws the whole curve", key)
    return tuple(dict.fromkeys(number(key, item) for item in items))


def as_levels(key: str, value: Any) -> tuple[float, ...]:
    levels = as_thresholds(key, value)
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"{key} are between 0 and 1, as 0.95 for 95%, and not {level:g}", key)
    return levels
