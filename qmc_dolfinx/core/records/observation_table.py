"""Reads a table with a row for each observation."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.tables import limits
from qmc_dolfinx.core.tables.axes import AXES, KIND, plane_columns
from qmc_dolfinx.core.tables.calendar import Calendar
from qmc_dolfinx.core.tables.cells import is_number
from qmc_dolfinx.core.tables.dates import TIME_HEADINGS, times_in
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.limits import measured_in
from qmc_dolfinx.core.tables.numbers import numbers_in
from qmc_dolfinx.core.tables.table import Table, count_named
from qmc_dolfinx.core.tables.units import PERCENT, in_unit_of, unit_above

ROLES = ("x", "y", "z", "time", "zone", "value", "std", "name", *limits.ROLES)
_VALUE = r"values?|measured|measurement|observed|obs"
# The values may also be headed by what they are of. Each role's second pattern is less plain.
_OF = {"head": ("head", r"(hydraulic[ _])?heads?|water[ _]?level"), "field": ("field", "field")}
_OF_U = "u|concentration", r"conc\.?"
_STD = r"std|sd|stdev|std.?dev|sigma|error|uncertainty|standard.deviation"
_NAME = r"name|id|label|(well|station).?(id|name|no\.?)?"


class ObservationRows(NamedTuple):
    rows: list[tuple[int, dict[str, Any]]]  # each one's line, and the keys that its cells give
    remarks: list[str]


def read_observations(
    path: Path, keys: TableKeys, given: Mapping[str, Any], calendar: Calendar | None
) -> ObservationRows:
    """Read the table. `given` are the keys beside it, and a steady problem has no `calendar`."""
    of = str(given["of"]).strip().lower()
    plain, other = _OF.get(of, _OF_U)
    of_values = f"{_VALUE}|{plain}", f"results?([ _]?value)?|reading|{other}"

    def is_header(headings: Sequence[str]) -> bool:
        roles = *AXES.values(), TIME_HEADINGS, "|".join(of_values), _STD, _NAME
        return sum(bool(count_named(headings, pattern)) for pattern in roles) > 1

    table = Table(path, "table of observations", keys, is_header)
    points = _points(table, given)
    of_value = table.column("value", *of_values)
    numbers = {}
    if (of_std := table.column("std", _STD)) is not None:
        numbers["std"] = numbers_in(table, of_std, may_be_missing=True)
    is_of_u = of not in _OF  # the head and the field do not change in time
    needs_times = calendar is not None and is_of_u and given["time"] is None
    if times := times_in(table, is_needed=needs_times):
        if calendar is None and times.are_dates:
            table.note("the study is steady, so the dates do not matter")
        else:
            numbers["time"] = (calendar or Calendar()).times_of(times, f"{path} has dates")
    of_name = table.column("name", *[_NAME] * (len(table.matching(_NAME)) < 2))
    if of_name is None and "name" not in keys.columns and table.matching(_NAME):
        of_name = table.take(table.matching(_NAME)[0], "name")
    # By now the other columns have their roles, so that an error does not suggest one of those.
    if of_value is None:
        raise table.lacking("value")
    if of_std is None and given["std"] is None:
        raise table.lacking("std", "; or give std for all rows there")
    # This comes last too, since it looks for qualifiers in the columns that have no role.
    values, sides = measured_in(table, of_value, given["below"])
    if given["value"] is not None:
        values[np.isnan(values)] = given["value"]
    table.leave_out(np.isnan(values), "no value")
    if of_std is not None:
        numbers["std"] = in_unit_of(table, numbers["std"], of_std, of_value)
        if unit_above(table, of_std) == PERCENT != unit_above(table, of_value):
            table.note(f"{table.label(of_std)} is a share of each value")
            numbers["std"] *= 0.01 * (1.0 if given["log"] else np.abs(values))
    rows = []
    for i in np.flatnonzero(~np.isnan(values)).tolist():
        own: dict[str, Any] = dict.fromkeys(("value", "above", "below"))
        own[("value", "above", "below")[sides[i]]] = float(values[i])
        own |= {key: float(each[i]) for key, each in numbers.items() if not np.isnan(each[i])}
        if times and "time" in own:
            text = " ".join(table.cells[column][i].strip() for column in table.taken_as("time"))
            own["time"] = times.moment(i, own["time"], text)
        if "time" in numbers and "time" not in own and needs_times:
            raise InputError(f"{path}, line {table.lines[i]}: the time is missing; give one")
        if points is not None:
            if np.isnan(points[i, :2]).any():
                raise InputError(f"{path}, line {table.lines[i]}: x or y is missing; give both")
            own["point"] = points[i][~np.isnan(points[i])].tolist()
        if of_name is not None:
            own["name"] = " ".join(table.cells[of_name][i].split()) or given["name"]
        rows.append((table.lines[i], own))
    if not rows:
        raise InputError(f"{path} has no value in the column {table.label(of_value)}: give some")
    remarks = [table.remark(), *_mixed_kinds(table, ~np.isnan(values))]
    if needs_times and times is None:
        remarks.append(
            f"Warning: {path} has no column of times, so all its rows are taken at the end. Head "
            "a column time or date, name one in columns, or give time beside the file."
        )
    return ObservationRows(rows, remarks)


def _points(table: Table, given: Mapping[str, Any]) -> Floats | None:
    """Return the rows' coordinates, with NaN for a missing one, or None if the keys say where."""
    has_place = any(given[key] is not None for key in ("point", "kind", "expression"))
    has_axes = table.matching(r"x|y|easting|northing") or {"x", "y"} & table.keys.columns.keys()
    if has_place and not has_axes:
        return None
    columns = plane_columns(table, "x|easting", "y|northing")
    axes = [numbers_in(table, column, may_be_missing=True) for column in columns]
    if (of_z := table.column("z", "z", "elevation", AXES["z"])) is not None:
        # A 2D mesh has no use for a height, so only a 3D one refuses a row without it.
        cells = [cell if is_number(cell) else "" for cell in table.cells[of_z]]
        axes.append(numbers_in(table, of_z, cells=cells, may_be_missing=True, codes=None))
    return np.column_stack(axes)


def _mixed_kinds(table: Table, is_used: np.ndarray) -> Iterator[str]:
    for column in table.matching(KIND):
        cells = [cell.strip().lower() for cell in np.array(table.cells[column])[is_used].tolist()]
        if len(kinds := list(dict.fromkeys(filter(None, cells)))) > 1:
            yield (
                f"Warning: the column {table.label(column)} of {table.path} has both "
                f"{quoted(kinds[0])} and {quoted(kinds[1])}, but all rows are taken alike. Keep "
                "those of one kind and one unit."
            )
