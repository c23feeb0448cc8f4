"""Checks that turn a setting, as typed or as given in Python, into the value that it means.

Each takes the setting's `key`, and raises an InputError that names it.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from qmc_dolfinx.core.errors import InputError, quoted, suggestion

_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SECONDS_PER_UNIT = {"s": 1, "m": 60, "h": 3600, "d": 86400}


class Default:
    """Marks a setting that the user has left out, so that a run may choose it or warn of it."""


class DefaultInt(int, Default):
    pass


class DefaultText(str, Default):
    pass


def is_named(setting: object) -> bool:
    """Say whether the user gave this setting, and did not leave the default."""
    return not isinstance(setting, Default)


def number(key: str, value: Any, *, above: float = -math.inf, most: float = math.inf) -> float:
    """Return a finite number in (above, most], perhaps given as text.

    >>> number("epsilon", " 1e-3 ", above=0)
    0.001
    """
    result = math.nan
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if _DECIMAL.fullmatch(text):
            result = float(text)
        elif "," in text:
            raise InputError(
                f"{key} = {quoted(value)} holds a comma: write decimals with a point, "
                "and no thousands separator",
                key,
            )
    elif isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            result = float(value)
    if not math.isfinite(result):
        raise InputError(f"{key} must be a finite number, not {quoted(value)}", key)
    if result <= above:
        raise InputError(f"{key} must be greater than {above:g}, not {result:g}", key)
    if result > most:
        raise InputError(f"{key} must be at most {most:g}, not {result:g}", key)
    return result


def whole(key: str, value: Any, least: int, most: int) -> int:
    """Return a whole number in [least, most], which may be given as text or as 16.0."""
    digits = isinstance(value, str) and re.fullmatch(r"\s*\d{1,40}\s*", value)
    if digits or (isinstance(value, Integral) and not isinstance(value, bool)):
        result = int(value)
    elif (real := number(key, value)).is_integer():
        result = int(real)
    else:
        raise InputError(f"{key} must be a whole number, not {quoted(value)}", key)
    if not least <= result <= most:
        raise InputError(f"{key} must be from {least:,} to {most:,}, not {quoted(value)}", key)
    return result


def choice(key: str, value: Any, options: Sequence[str]) -> str:
    """Return one of the options, which may be given in any letter case."""
    word = str(value).strip().lower().replace("_", "-")
    if word not in options:
        raise InputError(f"unknown {key} {quoted(value)}: {suggestion(word, options)}", key)
    return word


def switch(key: str, value: Any) -> bool:
    return choice(key, value, ("true", "false")) == "true"


def duration(key: str, value: Any) -> float:
    """Return seconds, from a number, a number with a unit, or hours:minutes:seconds.

    >>> duration("limit", "90m") == duration("limit", "1:30:00") == 5400
    True
    """
    text = str(value).strip().lower()
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        hours, minutes, seconds = map(int, clock.groups())
        return 3600.0 * hours + 60 * minutes + seconds
    unit = _SECONDS_PER_UNIT.get(text[-1:])
    amount = text[:-1].strip() if unit else text
    if not _DECIMAL.fullmatch(amount) or float(amount) < 0:
        raise InputError(
            f"{key} must be a time such as 90 (seconds), 30m, 2h or 1:30:00, not {quoted(value)}",
            key,
        )
    return number(key, amount) * (unit or 1)
