"""The keys that stand beside a table's file, and say what its headings and cells do not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qmc_dolfinx.core.errors import InputError, quoted, suggestion
from qmc_dolfinx.core.values import number

TABLE_KEYS = ("columns", "missing", "sheet")


@dataclass(frozen=True)
class TableKeys:
    # By its role, a column's heading or its number from 1. An empty heading means no column.
    columns: Mapping[str, str | int] = field(default_factory=dict)
    # The numbers and the words that stand for no value, or None if the user has not said.
    missing: tuple[float | str, ...] | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any], roles: Sequence[str]) -> "TableKeys":
        """Check those of the `given` keys that concern a table whose columns have these roles."""
        sheet = given.get("sheet")
        if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
            raise InputError("sheet must be the name of a sheet, in quotes", "sheet")
        return cls(
            _columns(given.get("columns"), roles),
            _missing(given.get("missing")),
            None if sheet is None else str(sheet),
        )

    def as_typed(self) -> dict[str, Any]:
        """Return the keys that were given, as a study file has them."""
        missing = None if self.missing is None else list(self.missing)
        keys = {"columns": dict(self.columns) or None, "missing": missing, "sheet": self.sheet}
        return {key: value for key, value in keys.items() if value is not None}


def _columns(given: Any, roles: Sequence[str]) -> dict[str, str | int]:
    if given is None:
        return {}
    is_table = isinstance(given, Mapping)
    if not is_table or any(type(each) not in (str, int) for each in given.values()):
        raise InputError(
            f'columns gives the heading for each role, as in {{ {roles[0]} = "A heading" }}',
            "columns",
        )
    columns = {str(role).strip().lower(): heading for role, heading in given.items()}
    for role in columns.keys() - set(roles):
        raise InputError(
            f"columns has no role {quoted(role)}: {suggestion(role, roles)}", "columns"
        )
    return columns


def _missing(given: Any) -> tuple[float | str, ...] | None:
    if given is None:
        return None
    codes: list[float | str] = []
    for code in given if isinstance(given, list | tuple) else [given]:
        try:
            codes.append(number("missing", code))
        except InputError:
            if not isinstance(code, str):
                raise
            codes.append(code.strip().lower())
    return tuple(codes)
