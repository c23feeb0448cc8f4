"""Measurements as users state them, one by one or as a table. They need no DOLFINx."""

import os
from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.records.observation_table import ROLES, read_observations
from qmc_dolfinx.core.tables.calendar import Calendar, is_date
from qmc_dolfinx.core.tables.keys import TABLE_KEYS, TableKeys
from qmc_dolfinx.core.values import number, switch

# The keys that say what was measured. They mean what they do in a functional.
PLACE_KEYS = ("point", "kind", "region", "boundary", "weight", "expression", "of", "time", "level")
# The keys that say what came out: a value, or a limit that it lies below or above
OUTCOMES = ("value", "below", "above")


@dataclass(frozen=True, eq=False)
class Observation:
    """A measured value with its error. All statistics are then those of the posterior.

    Parameters
    ----------
    name : str, optional
        Its name in results. For a `FunctionModel` it is the name of the value that was measured.
    value : float
        What was measured.
    below, above : float, optional
        In place of the value: a limit that it was below, as for a non-detect, or above.
    std : float
        The standard deviation of the measurement's error, which is normal.
    log : bool, optional
        If true, it is the value's natural logarithm that has this error.
    file : str or path, optional
        A table with a row for each observation, and the columns x, y, (z), (time), value, (std)
        and (name). The other keys are then the rows' defaults.
    columns, missing, sheet : optional
        The table's headings by their roles, its codes for a missing value, and its sheet.
    point, kind, region, boundary, weight, expression, of, time, level : optional
        What was measured, as in a `Functional`.

    Examples
    --------
    >>> level = Observation("MW-1", of="head", point=[120, 40], value=12.3, std=0.05)
    """

    name: str | None = None
    _: KW_ONLY
    value: Any = None
    std: Any = None
    log: bool = False
    file: Any = None
    point: Any = None
    kind: Any = None
    region: Any = None
    boundary: Any = None
    weight: Any = None
    expression: Any = None
    of: Any = None
    time: Any = None
    level: Any = None
    below: Any = None
    above: Any = None
    columns: Any = None
    missing: Any = None
    sheet: Any = None

    def __post_init__(self) -> None:
        if self.file is not None and not isinstance(self.file, str | os.PathLike):
            raise InputError("file must be the path of a table of observations", "file")
        checked: dict[str, Any] = {"log": switch("log", self.log)}
        for key in (*OUTCOMES, "std"):
            if (given := getattr(self, key)) is not None:
                is_positive = key == "std" or checked["log"]
                checked[key] = number(key, given, above=0 if is_positive else -np.inf)
        vars(self).update(checked)
        if self.file is not None:
            TableKeys.of(vars(self), ROLES)
            if self.above is not None:
                raise InputError("in a table, write a value above a limit as >100", "above")
            return
        for key in (key for key in TABLE_KEYS if getattr(self, key) is not None):
            raise InputError(f"{key} is for a table: give a file too, or remove it", key)
        if not (outcomes := [key for key in OUTCOMES if key in checked]):
            raise InputError(
                "an observation needs a value, which is what was measured, or below for a "
                "non-detect",
                "value",
            )
        if len(outcomes) > 1:
            raise InputError(f"give an observation {' or '.join(outcomes)}, not both", outcomes[1])
        if self.std is None:
            raise InputError("an observation needs a std, which is the size of its error", "std")


class _Row(Observation):
    """An observation from a table, which remembers its line, and the remarks on its table."""

    origin = ""
    remarks: tuple[str, ...] = ()


def origin_of(observation: Observation) -> str:
    """Return the file and the line of a table's row as the start of a message, or else nothing."""
    return getattr(observation, "origin", "")


def remarks_of(observations: Sequence[Observation]) -> list[str]:
    """Return what was taken from the tables that these observations came from."""
    return list(
        dict.fromkeys(text for each in observations for text in getattr(each, "remarks", ()))
    )


def changed(observation: Observation, **keys: Any) -> Observation:
    """Return the observation with other keys, and with what it knows of its table."""
    other = copy(observation)
    vars(other).update(keys)
    return other


def single_observations(given: Any, calendar: Calendar | None = None) -> tuple[Observation, ...]:
    """Return the observations with each table replaced by its rows, and with distinct names.

    A transient problem has a `calendar`, by which dates become times.
    """
    if not isinstance(given, list | tuple) or not all(isinstance(o, Observation) for o in given):
        raise InputError("observations must be a list of Observation(...)", "observations")
    singles: list[Observation] = []
    for each in given:
        if is_date(each.time):
            each = changed(each, time=(calendar or Calendar()).time_of("time", each.time))
        singles += [each] if each.file is None else _rows(each, calendar)
    named: dict[str, Observation] = {}
    for count, observation in enumerate(singles, 1):
        name = str(observation.name or "").strip() or f"observation {count}"
        name = f"{name} ({count})" if name in named else name
        named[name] = changed(observation, name=name)
    return tuple(named.values())


def _rows(defaults: Observation, calendar: Calendar | None) -> list[Observation]:
    """Return an observation for each row of a table."""
    path = Path(defaults.file)
    table = read_observations(path, TableKeys.of(vars(defaults), ROLES), vars(defaults), calendar)
    shared: dict[str, Any] = vars(defaults) | dict.fromkeys(("file", *TABLE_KEYS))
    rows = []
    for line, keys in table.rows:
        origin = f"{path}, line {line}: "
        try:
            rows.append(changed(_Row(**shared | keys), origin=origin, remarks=table.remarks))
        except InputError as error:
            raise InputError(f"{origin}{error}") from None
    return rows
