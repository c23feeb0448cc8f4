"""Tables with a row for each point: its x, y, perhaps z, and its values."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.axes import AXES, DEGREES, INDEX, STATION, plane_columns
from qmc_dolfinx.core.tables.cells import NUMBER
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.limits import REJECTED, rejected_in
from qmc_dolfinx.core.tables.numbers import numbers_in
from qmc_dolfinx.core.tables.table import Table, count_named

# Columns that number the points, and so are no values unless they are asked for
_LABELS = rf"{INDEX}|{STATION}|name|fid|objectid|(point|sample)[ _]?(id|no\.?)?"
# A number with its unit in one cell
_WITH_UNIT = re.compile(rf"({NUMBER.pattern}) +[^\d\s]\S*", re.IGNORECASE)
_COMPONENT = re.compile(r"(.+)[:_ ]([012xyz])", re.IGNORECASE)
# The codes that the manual names as missing in any file of data
_CODES = (-9999.0, -1e30, 1e30)


class PointTable:
    """A table's `points`, and the `names` of its arrays. Only those in use need hold numbers.

    `wanted` is the name of the array, if the user gave one.
    """

    def __init__(self, path: Path, keys: TableKeys, wanted: str | None, dimension: int) -> None:
        self._table = table = Table(path, "table of points", keys, _is_header)
        if not (table.names or keys.columns):
            _name_columns(table, dimension)
        axes = plane_columns(table)
        if (of_values := table.column("value")) is not None:
            self._columns = {
                wanted or (table.names or ["value"] * table.width)[of_values]: [of_values]
            }
        else:
            self._columns = _arrays(table, _columns_of_values(table, wanted, dimension))
        used = [i for columns in self._columns.values() for i in columns]
        if set(table.matching(AXES["z"])).isdisjoint(used):
            axes += [z for z in [table.column("z", AXES["z"])] if z is not None]
        self.points = np.column_stack([numbers_in(table, axis) for axis in axes])
        self.names = list(self._columns)

    def values(self, name: str) -> tuple[Floats, Floats]:
        """Return the points, and one array (points, components) with NaN for a missing value.

        Points whose values the user has declared as missing are left out, and so are rejected ones.
        """
        table = self._table
        columns = [table.take(i, "value") for i in self._columns[name]]
        values = np.column_stack(
            [numbers_in(table, i, may_be_missing=True, codes=_CODES) for i in columns]
        )
        is_missing = np.isnan(values).any(axis=1)
        is_rejected = rejected_in(table)
        table.leave_out(is_rejected, REJECTED)
        table.leave_out(is_missing, "no value")
        is_kept = ~(is_rejected | is_missing) if table.keys.missing else ~is_rejected
        return self.points[is_kept], values[is_kept]

    def remark(self) -> str:
        """Return the line on what was taken, once `values` has taken it."""
        return self._table.remark()


def _is_header(headings: Sequence[str]) -> bool:
    has_axes = count_named(headings, AXES["x"]) and count_named(headings, AXES["y"])
    return bool(has_axes) or count_named(headings, DEGREES) >= 2


def _name_columns(table: Table, dimension: int) -> None:
    if table.titles or table.width not in (3, dimension + 1):
        raise InputError(
            f"{table.path} has no header with the columns x and y: add one, as in x,y,k. For a "
            "plain matrix of values, add the header of an ESRI ASCII grid instead"
        )
    table.names = [*"xyz"[: table.width - 1], "value"]


def _columns_of_values(table: Table, wanted: str | None, dimension: int) -> list[int]:
    """Return the columns that may be arrays. As in an .xyz file, z is one if there is no other."""
    if not table.names:
        raise table.lacking("value")
    heights = table.matching(AXES["z"])
    numeric = [i for i in table.free() if table.has_numbers(i) and table.names[i]]
    if wanted is not None:
        is_height = dimension == 2 and any(
            table.names[i].lower() == wanted.lower() for i in heights
        )
        return heights if is_height else [i for i in numeric if i not in heights]
    others = [i for i in numeric if i not in heights]
    # Such a column is refused by its line later, which is better than to take the heights.
    with_units = [
        i for i in table.free() if all(map(_WITH_UNIT.fullmatch, table.sample(i) or [""]))
    ]
    unlabelled = [i for i in others if i not in table.matching(_LABELS)]
    return unlabelled or with_units or heights or others


def _arrays(table: Table, columns: list[int]) -> dict[str, list[int]]:
    """Return the columns of each array. Columns such as U_x and U_y also make one vector U."""
    found: dict[str, list[int]] = {}
    parts: dict[str, dict[int, int]] = defaultdict(dict)
    for i in columns:
        name = table.names[i]
        if name in found:
            raise table.ambiguous("value", [*found[name], i])
        found[name] = [i]
        if part := _COMPONENT.fullmatch(name):
            parts[part[1]]["012xyz".index(part[2].lower()) % 3] = i
    for stem, own in parts.items():
        if sorted(own) in ([0, 1], [0, 1, 2]):
            found.setdefault(stem, [own[axis] for axis in sorted(own)])
    return found
