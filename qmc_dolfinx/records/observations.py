"""Measurements as users state them, one by one or as a table. They need no DOLFINx."""

import os
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.support.columns import Columns, read_columns
from qmc_dolfinx.support.errors import InputError, quoted
from qmc_dolfinx.support.values import number, switch

# The keys that say what was measured. They mean what they do in a functional.
PLACE_KEYS = ("point", "kind", "region", "boundary", "weight", "expression", "of", "time", "level")
# The headings that a table may have for each of its columns
_HEADINGS = {
    "x": r"x|easting",
    "y": r"y|northing",
    "z": r"z|elevation",
    "time": r"t|time",
    "value": r"values?|measured|measurement|observed|obs",
    "std": r"std|sd|stdev|std.?dev|sigma|error|uncertainty|standard.deviation",
    "name": r"name|id|label|(well|station).?(id|name|no\.?)?",
}


@dataclass(frozen=True, eq=False)
class Observation:
    """A measured value with its error. All statistics are then those of the posterior.

    Parameters
    ----------
    name : str, optional
        Its name in results. For a `FunctionModel` it is the name of the value that was measured.
    value : float
        What was measured.
    std : float
        The standard deviation of the measurement's error, which is normal.
    log : bool, optional
        If true, it is the value's natural logarithm that has this error.
    file : str or path, optional
        A table with a row for each observation, and the columns x, y, (z), (time), value, (std)
        and (name). The other keys are then the rows' defaults.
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

    def __post_init__(self) -> None:
        if self.file is not None and not isinstance(self.file, str | os.PathLike):
            raise InputError("file must be the path of a table of observations", "file")
        checked: dict[str, Any] = {"log": switch("log", self.log)}
        for key, meaning in (("value", "what was measured"), ("std", "the size of its error")):
            if (given := getattr(self, key)) is not None:
                is_positive = key == "std" or checked["log"]
                checked[key] = number(key, given, above=0 if is_positive else -np.inf)
            elif self.file is None:
                raise InputError(f"an observation needs a {key}, which is {meaning}", key)
        vars(self).update(checked)


class _Row(Observation):
    """An observation from a table, which remembers its line for error messages."""

    origin = ""


def origin_of(observation: Observation) -> str:
    """Return the file and the line of a table's row as the start of a message, or else nothing."""
    return getattr(observation, "origin", "")


def single_observations(given: Any) -> tuple[Observation, ...]:
    """Return the observations with each table replaced by its rows, and with distinct names."""
    if not isinstance(given, list | tuple) or not all(isinstance(o, Observation) for o in given):
        raise InputError("observations must be a list of Observation(...)", "observations")
    singles = [row for each in given for row in ([each] if each.file is None else _rows(each))]
    named: dict[str, Observation] = {}
    for count, observation in enumerate(singles, 1):
        name = str(observation.name or "").strip() or f"observation {count}"
        name = f"{name} ({count})" if name in named else name
        named[name] = replace(observation, name=name)
        if origin := origin_of(observation):
            vars(named[name])["origin"] = origin
    return tuple(named.values())


def _rows(defaults: Observation) -> list[Observation]:
    """Return an observation for each row of a table."""
    path = Path(defaults.file)
    # The values may also be headed by what they are of.
    own = {"head": "head", "field": "field"}.get(
        str(defaults.of).strip().lower(), "u|concentration"
    )
    headings = _HEADINGS | {"value": f"{_HEADINGS['value']}|{own}"}

    def columns_of(names: Sequence[str]) -> dict[str, list[int]]:
        found = {
            key: [i for i, name in enumerate(names) if re.fullmatch(pattern, name, re.IGNORECASE)]
            for key, pattern in headings.items()
        }
        return {key: places for key, places in found.items() if places}

    table = read_columns(path, "table of observations", lambda names: len(columns_of(names)) > 1)
    columns = columns_of(table.names)
    _check_columns(table, columns, defaults)
    numbers = {
        key: table.numbers(places[0], may_be_missing=getattr(defaults, key, None) is not None)
        for key, places in columns.items()
        if key != "name"
    }
    rows: list[Observation] = []
    for i, line in enumerate(table.lines):
        cells = {key: float(each[i]) for key, each in numbers.items() if not np.isnan(each[i])}
        keys: dict[str, Any] = vars(defaults) | {"file": None}
        keys.update({k: v for k, v in cells.items() if k in ("time", "value", "std")})
        if "x" in cells:
            keys["point"] = [cells[axis] for axis in "xyz" if axis in cells]
        if "name" in columns:
            keys["name"] = " ".join(table.cells[columns["name"][0]][i].split()) or keys["name"]
        origin = f"{path}, line {line}: "
        try:
            rows.append(_Row(**keys))
        except InputError as error:
            raise InputError(f"{origin}{error}") from None
        vars(rows[-1])["origin"] = origin
    return rows


def _check_columns(table: Columns, columns: dict[str, list[int]], defaults: Observation) -> None:
    """Refuse a table that lacks a column, or that has two for one purpose."""
    has_place = any(getattr(defaults, key) is not None for key in ("point", "kind", "expression"))
    needed = ["value", *["std"] * (defaults.std is None)]
    needed += ["x", "y"] * (not has_place or not columns.keys().isdisjoint("xyz"))
    for key in needed:
        if key not in columns:
            found = ", ".join(map(quoted, table.names[:12])) or "no header"
            remedy = ", or give std for all rows beside the file" * (key == "std")
            raise InputError(f"{table.path} has {found}: head a column {key}{remedy}", "file")
    for key, places in columns.items():
        if len(places) > 1 and key != "name":
            both = " and ".join(quoted(table.names[i]) for i in places[:2])
            raise InputError(f"{table.path} has both {both} for {key}: rename one", "file")
