"""Tables with a row for each point: its x, y, perhaps z, and its values."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qmc_dolfinx.support.arrays import Floats
from qmc_dolfinx.support.columns import Columns, read_columns
from qmc_dolfinx.support.errors import InputError

_AXES = (
    r"x|x[ _-]?(m|ft|utm|coord\w*)|(utm|point)[ _]?x|easting|east|points[:_]0",
    r"y|y[ _-]?(m|ft|utm|coord\w*)|(utm|point)[ _]?y|northing|north|points[:_]1",
    r"z|z[ _-]?(m|ft|coord\w*)|point[ _]?z|points[:_]2",
)
_DEGREES = r"lon|long|longitude|lng|lat|latitude"
_COMPONENT = re.compile(r"(.+)[:_ ]([012xyz])", re.IGNORECASE)


class PointTable:
    """A table's `points`, and the `names` of its arrays. Only those in use need hold numbers."""

    def __init__(self, path: Path, dimension: int) -> None:
        self._table = table = read_columns(path, "table of points", _is_header)
        if not table.names:
            _name_columns(table, dimension)
        axes = [_column_of(table, pattern) for pattern in _AXES]
        if axes[0] is None or axes[1] is None:
            raise InputError(
                f"{path} is in degrees of longitude and latitude, which are no lengths: give "
                "columns x and y in the mesh's coordinates"
            )
        others = [i for i, name in enumerate(table.names) if i not in axes and name]
        if not others and axes[2] is not None:  # in an .xyz file, z is the value
            others = [axes.pop() or 0]
        self.points = np.column_stack([table.numbers(axis) for axis in axes if axis is not None])
        self._columns = _arrays(table, [i for i in others if table.has_numbers(i)])
        self.names = list(self._columns)

    def values(self, name: str) -> Floats:
        """Return one array, (points, components), with NaN for an empty cell."""
        columns = [self._table.numbers(i, may_be_missing=True) for i in self._columns[name]]
        return np.column_stack(columns)


def _is_header(names: Sequence[str]) -> bool:
    def count(pattern: str) -> int:
        return sum(bool(re.fullmatch(pattern, name, re.IGNORECASE)) for name in names)

    return bool(count(_AXES[0]) and count(_AXES[1])) or count(_DEGREES) >= 2


def _column_of(table: Columns, pattern: str) -> int | None:
    found = [i for i, name in enumerate(table.names) if re.fullmatch(pattern, name, re.IGNORECASE)]
    if len(found) > 1:
        first, second = (table.names[i] for i in found[:2])
        raise InputError(
            f"{table.path} has the columns {first!r} and {second!r} for one coordinate: rename one"
        )
    return found[0] if found else None


def _name_columns(table: Columns, dimension: int) -> None:
    if table.has_title or table.width not in (3, dimension + 1):
        raise InputError(
            f"{table.path} has no header with the columns x and y: add one, as in x,y,k. For a "
            "plain matrix of values, add the header of an ESRI ASCII grid instead"
        )
    table.names = [*"xyz"[: table.width - 1], "value"]


def _arrays(table: Columns, columns: list[int]) -> dict[str, list[int]]:
    """Return the columns of each array. Columns such as U_x and U_y also make one vector U."""
    found: dict[str, list[int]] = {}
    parts: dict[str, dict[int, int]] = defaultdict(dict)
    for i in columns:
        name = table.names[i]
        if name in found:
            raise InputError(f"{table.path} has two columns {name!r}: rename one")
        found[name] = [i]
        if part := _COMPONENT.fullmatch(name):
            parts[part[1]]["012xyz".index(part[2].lower()) % 3] = i
    for stem, own in parts.items():
        if sorted(own) in ([0, 1], [0, 1, 2]):
            found.setdefault(stem, [own[axis] for axis in sorted(own)])
    return found
