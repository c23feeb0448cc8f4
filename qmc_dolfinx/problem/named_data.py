"""Arrays in files, under names that a problem's expressions may use."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import KW_ONLY, dataclass, is_dataclass
from typing import Any

from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.records.observations import Observation
from qmc_dolfinx.core.tables.keys import TABLE_KEYS
from qmc_dolfinx.space.expressions.file_data import DataFile, FileData
from qmc_dolfinx.space.expressions.formula import Formula, is_taken, symbol_of
from qmc_dolfinx.space.expressions.inputs import set_frozen

# These fields of the settings are selections. One that is not listed cannot name data.
_SELECTIONS = ("where", "region", "boundary", "walls")


@dataclass(frozen=True, eq=False)
class Data:
    """An array in a file, which any expression may use by this name.

    Parameters
    ----------
    name : str
        Its name in expressions. A vector's components are NAME_x, NAME_y and NAME_z.
    file : str or path
        A mesh with data, a raster, or a table of points. It is read when a model is created.
    array : str or int, optional
        Its name in the file, or a band's number. It is needed if the file has several.
    fill : {"nearest"}, optional
        Takes the nearest value where the file has none. Otherwise that is an error.
    columns, missing, sheet : optional
        Of a table: its headings by their roles, its codes for a missing value, and its sheet.

    Examples
    --------
    >>> from qmc_dolfinx import Field, Problem
    >>> problem = Problem(data=[Data("k", "conductivity.tif")], field=Field(mean="log(k)"))
    """

    name: str
    file: str | os.PathLike[str]
    _: KW_ONLY
    array: str | int | None = None
    fill: str | None = None
    columns: Any = None
    missing: Any = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        symbol = symbol_of(self.name) if isinstance(self.name, str) else ""
        if not symbol.isidentifier() or is_taken(symbol):
            raise InputError(
                f"{quoted(self.name)} cannot name data: use a word of letters, digits and _ that "
                "is no coordinate, constant or function",
                "name",
            )
        keys = {key: getattr(self, key) for key in TABLE_KEYS}
        source = DataFile("data", self.file, self.array, self.fill, **keys)
        set_frozen(self, name=self.name.strip(), _source=source)


def source_of_data(data: Data) -> DataFile:
    return vars(data)["_source"]


def arrays_by_symbol(data: Sequence[Data]) -> dict[str, FileData]:
    """Return the array that each name means. A whole array named k_x goes before k's component."""
    symbols = [symbol_of(each.name) for each in data]
    arrays = {}
    for symbol, each in zip(symbols, data, strict=True):
        if symbols.count(symbol) > 1:
            raise InputError(
                f"two [[data]] are named {each.name!r}, in any letter case: rename one"
            )
        source = source_of_data(each)
        arrays[symbol] = FileData(source)
        for component, axis in enumerate("xyz"):
            arrays.setdefault(f"{symbol}_{axis}", FileData(source, component))
    return arrays


def bound(value: Any, arrays: Mapping[str, FileData]) -> Any:
    """Return a setting, or a tuple or dataclass of them, whose expressions know these arrays."""

    def with_arrays(key: str, own: Any) -> Any:
        if isinstance(own, str) and key in _SELECTIONS and arrays:
            with suppress(InputError):  # a group's name need not be an expression
                condition = Formula(key, own).with_arrays(arrays)
                return condition if condition.arrays and condition.is_condition else own
        return own.with_arrays(arrays) if isinstance(own, Formula) else own

    return rebuilt(value, with_arrays)


def rebuilt(value: Any, change: Callable[[str, Any], Any], key: str = "") -> Any:
    """Return a setting, or a tuple or dataclass of settings, with `change(key, each)` for each.

    What changes is copied, since the user may give one Boundary or Field to several problems.
    """
    if isinstance(value, tuple):
        parts = tuple(rebuilt(part, change, key) for part in value)
        return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
    if not is_dataclass(value) or isinstance(value, FileData | Data | Observation):
        return change(key, value)
    settings = {name: rebuilt(own, change, name) for name, own in vars(value).items()}
    if all(settings[name] is own for name, own in vars(value).items()):
        return value
    changed = copy(value)
    set_frozen(changed, **settings)
    return changed
