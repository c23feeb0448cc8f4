"""Uncertain scalars, and the quantile functions that turn a uniform input into their values.

The settings here identify a stored study: see problem/identity.py before you add or rename one.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from math import inf, log, log1p, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmc_dolfinx.core.arrays import Floats, rounded_fingerprint
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.values import choice, number
from qmc_dolfinx.space.expressions.formula import is_taken, symbol_of
from qmc_dolfinx.space.expressions.inputs import set_frozen

# The keys that each law needs, and those that it may have
LAWS = {
    "normal": (("mean", "std"), ("lower", "upper")),
    "lognormal": (("mean", "std"), ("lower", "upper")),
    "uniform": (("lower", "upper"), ()),
    "loguniform": (("lower", "upper"), ()),
    "triangular": (("lower", "mode", "upper"), ()),
}
_KEYS = ("mean", "std", "lower", "mode", "upper")
_EDGE = 2.0**-53


def probability(y: ArrayLike) -> Floats:
    """Return y + ½, kept off 0 and 1 so that no value is infinite. A normal stays within 8.3 σ."""
    return np.clip(np.add(y, 0.5), _EDGE, 1 - _EDGE)


@dataclass(frozen=True, eq=False)
class Parameter:
    """An uncertain scalar that expressions may name.

    Parameters
    ----------
    name : str
        Its name in expressions.
    distribution : str or frozen law of scipy.stats
        "normal", "lognormal", "uniform", "loguniform" or "triangular".
    mean, std : float, optional
        For a normal or lognormal law. They are those of the parameter itself, and not of its
        logarithm, before any truncation.
    lower, upper : float, optional
        The bounds. They truncate a normal or lognormal law, and the others need them.
    mode : float, optional
        The peak of a triangular law.

    Examples
    --------
    >>> leak = Parameter("leak", "lognormal", mean=20, std=6)
    >>> decay = Parameter("decay", "uniform", lower=0.1, upper=0.3)
    """

    name: str
    distribution: Any
    _: KW_ONLY
    mean: float | None = None
    std: float | None = None
    lower: float | None = None
    mode: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        set_frozen(self, name=str(self.name).strip())
        if not self.symbol.isidentifier() or len(self.name) > 60:
            raise InputError(
                f"a parameter cannot be named {quoted(self.name)}: use up to 60 letters, digits "
                "and _, and start with a letter",
                "name",
            )
        if is_taken(self.symbol) or self.symbol == "field":
            hint = ', and write diffusivity = "NAME"' * (self.symbol == "epsilon")
            raise InputError(f"the name {self.name!r} is taken: rename the parameter{hint}", "name")
        needed, optional = self._read_distribution()
        for key in _KEYS:
            if getattr(self, key) is not None and key not in needed + optional:
                takes = (
                    f"it takes {', '.join(needed + optional)}" if needed else "put it in the law"
                )
                raise self._error(f"its distribution has no {key}; {takes}", key)
            if getattr(self, key) is not None:
                set_frozen(self, **{key: number(key, getattr(self, key))})
            elif key in needed:
                raise self._error(f"give its {' and '.join(needed)}", "distribution")
        self._check_numbers()
        try:
            with np.errstate(all="ignore"):
                probe = self.at([-0.499, 0.0, 0.499])
        except (TypeError, ValueError, OverflowError):
            probe = np.full(3, np.nan)
        if probe.shape != (3,) or not np.isfinite(probe).all():
            raise self._error("its law has no finite quantiles; check its numbers", "distribution")

    @property
    def symbol(self) -> str:
        return symbol_of(self.name)

    def at(self, y: ArrayLike) -> Floats:
        """Return its values for inputs y in [−½, ½]."""
        return np.asarray(self._quantile(probability(y)), dtype=float)

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the largest value that it can take, which may be infinite."""
        low, high = np.asarray(self._quantile(np.array([0.0, 1.0])), dtype=float)
        is_named = isinstance(self.distribution, str)
        if not is_named and hasattr(self.distribution, "support"):  # a discrete ppf(0) lies below
            low, high = self.distribution.support()
        low = low if self.lower is None else self.lower
        high = high if self.upper is None else self.upper
        return float(low), float(high)

    def reached(self) -> list[float]:
        """Return the ends of its support that samples come close to. A lognormal law has none."""
        low, high = self.support
        near = self.at([-0.5 + 1e-6, 0.5 - 1e-6])
        spread = np.ptp(self.at([-0.25, 0.25]))
        is_bounded = np.isfinite(high - low) and self.distribution != "lognormal"
        ends = zip((low, high), near, strict=True)
        return [end for end, own in ends if is_bounded or abs(own - end) <= 1e-5 * spread]

    def describe(self) -> dict[str, Any]:
        law = self.distribution
        if not isinstance(law, str):
            law = f"quantiles {rounded_fingerprint(self.at(np.linspace(-0.499, 0.499, 41)))}"
        return {"name": self.name, "distribution": law} | {key: getattr(self, key) for key in _KEYS}

    def _error(self, cause: str, key: str) -> InputError:
        return InputError(f"the parameter {self.name!r}: {cause}", key)

    def _read_distribution(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Check the law's name, and return the keys that it needs and those that it may have."""
        if hasattr(self.distribution, "ppf") or hasattr(self.distribution, "icdf"):
            return (), ()
        word = "".join(filter(str.isalnum, str(self.distribution).lower()))
        word = {"gaussian": "normal"}.get(word, word)
        set_frozen(self, distribution=choice("distribution", word, tuple(LAWS)))
        return LAWS[self.distribution]

    def _check_numbers(self) -> None:
        low, high = self._limits
        if self.std is not None and self.std <= 0:
            raise self._error("std must be positive; for a certain value write the number", "std")
        if low >= high:
            raise self._error("lower must be below upper", "upper")
        if self.mode is not None and not low <= self.mode <= high:
            raise self._error("its mode must lie between lower and upper", "mode")
        if self.distribution == "loguniform" and low <= 0:
            raise self._error("a loguniform law needs lower > 0", "lower")
        if self.distribution == "lognormal" and min(self.mean or 0.0, high) <= 0:
            raise self._error(
                "it is positive, so its mean and upper must be; they are its own, not its "
                "logarithm's",
                "mean",
            )

    @property
    def _limits(self) -> tuple[float, float]:
        return -inf if self.lower is None else self.lower, inf if self.upper is None else self.upper

    @cached_property
    def _quantile(self) -> Callable[[Floats], Floats]:
        if not isinstance(self.distribution, str):
            return getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return _Law(
            self.distribution, self.mean or 0.0, self.std or 1.0, self.mode or 0.0, *self._limits
        )


class _Law:
    """The quantile function of a named law. A logarithmic law is the exponential of another."""

    def __init__(
        self, name: str, mean: float, std: float, mode: float, low: float, high: float
    ) -> None:
        from scipy import stats  # slow to load

        self._is_logarithmic = name.startswith("log")
        if self._is_logarithmic:
            low = log(low) if low > 0 else -inf
            high = log(high)
        if name == "lognormal":
            variance = log1p((std / mean) ** 2)
            mean = log(mean) - variance / 2
            std = sqrt(variance)
        if name == "triangular":
            self._law = stats.triang((mode - low) / (high - low), low, high - low)
        elif name.endswith("uniform"):
            self._law = stats.uniform(low, high - low)
        elif (low, high) == (-inf, inf):
            self._law = stats.norm(mean, std)
        else:
            self._law = stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)

    def __call__(self, p: Floats) -> Floats:
        values = self._law.ppf(p)
        return np.exp(values) if self._is_logarithmic else values
