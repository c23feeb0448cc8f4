"""A coefficient that follows a table of times and values, such as a measured release.

It is an expression with one more name, which stands for the table's value at the time t. So it can
go wherever an expression in t can, and whoever supplies t supplies that name too.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.calendar import Calendar
from qmc_dolfinx.core.tables.keys import TABLE_KEYS, TableKeys
from qmc_dolfinx.core.tables.series import ROLES, TimeTable, read_time_table
from qmc_dolfinx.core.values import switch
from qmc_dolfinx.space.expressions.file_data import FileData
from qmc_dolfinx.space.expressions.formula import Formula


class TimeSeries(Formula):
    """The expression `scale` times a table's value. `typed` are the keys for reading it."""

    def __init__(
        self,
        key: str,
        table: TimeTable,
        scale: str,
        typed: Mapping[str, Any],
        arrays: Mapping[str, FileData] | None = None,
    ) -> None:
        super().__init__(key, f"({Formula(key, scale)}) * {table.symbol}", arrays)
        self.table = table
        self.scale = scale
        self._keys = typed

    @classmethod
    def inline(cls, key: str, setting: Mapping[str, Any]) -> "TimeSeries":
        """Read `{ series = ..., column = ..., scale = ... }` in place of an expression."""
        given = {str(name).strip().lower(): value for name, value in setting.items()}
        is_path = isinstance(given["series"], str | os.PathLike)
        if not is_path or given.keys() - {"series", "column", "scale", "step", *TABLE_KEYS}:
            raise InputError(
                f'to read {key} from a table of times, write {{ series = "release.csv" }}, and if '
                "needed column, scale, step, columns, missing or sheet",
                key,
            )
        column = None if given.get("column") is None else str(given["column"])
        try:
            keys = TableKeys.of(given, ROLES)
            is_stepwise = switch("step", given.get("step", False))
            table = read_time_table(Path(given["series"]), keys, column, is_stepwise=is_stepwise)
        except InputError as error:
            raise InputError(str(error), key) from None
        typed = {"column": column, "step": is_stepwise or None} | keys.as_typed()
        return cls(key, table, str(given.get("scale", 1)), typed)

    def with_arrays(self, arrays: Mapping[str, FileData]) -> "TimeSeries":
        return TimeSeries(self.key, self.table, self.scale, self._keys, arrays)

    def dated(self, calendar: Calendar) -> "TimeSeries":
        """Return the series with its table's dates or units turned into t."""
        try:
            table = self.table.dated(calendar)
        except InputError as error:
            raise InputError(str(error), self.key) from None
        return TimeSeries(self.key, table, self.scale, self._keys, self.arrays)

    def as_typed(self) -> dict[str, Any]:
        """Return the setting as a study file has it."""
        keys = {key: value for key, value in self._keys.items() if value is not None}
        return {"series": str(self.table.path), **keys, "scale": self.scale}
