"""A coefficient that follows a table of times and values, such as a measured release.

It is an expression with one more name, which stands for the table's value at the time t. So it can
go wherever an expression in t can, and whoever supplies t supplies that name too.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.expressions.file_data import FileData
from qmc_dolfinx.expressions.formula import Formula
from qmc_dolfinx.support.arrays import Floats, fingerprint
from qmc_dolfinx.support.columns import Columns, read_columns
from qmc_dolfinx.support.errors import InputError, quoted

_TIME = re.compile(r"t|time.*|(second|minute|hour|day|year)s?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class TimeTable:
    """Values that are linear in time between the rows. A time that is repeated makes a jump."""

    path: Path
    column: str | None
    times: Floats
    values: Floats

    @property
    def symbol(self) -> str:
        """Its name in expressions, which differs if its contents do."""
        return f"series_{fingerprint(self.times, self.values)}"

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.values)


class TimeSeries(Formula):
    """The expression `scale` times a table's value."""

    def __init__(
        self, key: str, table: TimeTable, scale: str, arrays: Mapping[str, FileData] | None = None
    ) -> None:
        super().__init__(key, f"({Formula(key, scale)}) * {table.symbol}", arrays)
        self.table = table
        self.scale = scale

    @classmethod
    def inline(cls, key: str, setting: Mapping[str, Any]) -> "TimeSeries":
        """Read `{ series = ..., column = ..., scale = ... }` in place of an expression."""
        given = {str(name).strip().lower(): value for name, value in setting.items()}
        is_path = isinstance(given["series"], str | os.PathLike)
        if not is_path or given.keys() - {"series", "column", "scale"}:
            raise InputError(
                f'to read {key} from a table of times, write {{ series = "release.csv" }}, with a '
                "column or a scale if needed",
                key,
            )
        column = None if given.get("column") is None else str(given["column"])
        try:
            table = read_time_table(Path(given["series"]), column)
        except InputError as error:
            raise InputError(str(error), key) from None
        return cls(key, table, str(given.get("scale", 1)))

    def with_arrays(self, arrays: Mapping[str, FileData]) -> "TimeSeries":
        return TimeSeries(self.key, self.table, self.scale, arrays)

    def as_typed(self) -> dict[str, str]:
        """Return the setting as a study file has it."""
        column = {} if self.table.column is None else {"column": self.table.column}
        return {"series": str(self.table.path), **column, "scale": self.scale}


def read_time_table(path: Path, column: str | None) -> TimeTable:
    """Read the times and one column of values, and refuse times that are out of order."""

    def is_header(names: Sequence[str]) -> bool:
        has_column = column is not None and column.casefold() in map(str.casefold, names)
        return len(names) > 1 and (has_column or any(map(_TIME.fullmatch, names)))

    table = read_columns(path, "table of times", is_header)
    of_time = next((i for i, name in enumerate(table.names) if _TIME.fullmatch(name)), 0)
    of_values = _value_column(table, of_time, column)
    times = table.numbers(of_time)
    values = table.numbers(of_values, may_be_missing=True)
    if np.isnan(values).any():
        line = table.lines[np.isnan(values).argmax()]
        raise InputError(f"{path}, line {line}: the value is missing; give one, or remove the row")
    if (is_back := np.diff(times) < 0).any():
        row = int(is_back.argmax()) + 1
        raise InputError(
            f"{path}, line {table.lines[row]}: the time {times[row]:g} is out of order, after "
            f"{times[row - 1]:g}; sort the rows by time"
        )
    return TimeTable(path, column, times, values)


def _value_column(table: Columns, of_time: int, wanted: str | None) -> int:
    others = [i for i in range(table.width) if i != of_time and table.has_numbers(i)]
    names = [table.names[i] if table.names else str(i + 1) for i in others]
    if wanted is not None:
        others = [
            i for i, n in zip(others, names, strict=True) if n.casefold() == wanted.casefold()
        ]
    if len(others) == 1:
        return others[0]
    if not names:
        raise InputError(f"{table.path} needs two columns of numbers: the time and the value")
    raise InputError(
        f"{table.path} has the values {', '.join(map(quoted, names[:20]))}: name one, as in "
        f'{{ series = "{table.path.name}", column = "{names[0]}" }}'
    )
