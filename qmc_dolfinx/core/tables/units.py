"""Converts a column to the unit of the values beside it, if both headings name their units."""

import re

import numpy as np

from qmc_dolfinx.core.arrays import Floats
from qmc_dolfinx.core.tables.table import Table

# The units of one quantity, each with its size. In dilute water, a ppm is a mg/L.
_QUANTITIES = (
    {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254},
    {"g/l": 1e3, "kg/m3": 1e3, "mg/l": 1.0, "g/m3": 1.0, "ppm": 1.0}
    | {"ug/l": 1e-3, "mg/m3": 1e-3, "ppb": 1e-3, "ng/l": 1e-6},
)
PERCENT = "%"


def unit_above(table: Table, column: int) -> str:
    """Return the first word in a heading's brackets, as m for "Head (m AOD)", or else nothing."""
    found = re.search(r"[\[(]\s*(?:in\s+(?=\w))?([^\s\])]+)", table.caption(column))
    return re.sub("[µμ]", "u", found[1].lower()).replace("³", "3") if found else ""


def in_unit_of(table: Table, values: Floats, column: int, of_values: int) -> Floats:
    """Return the `values` of one column in the unit of the column `of_values`."""
    own = unit_above(table, column)
    wanted = unit_above(table, of_values)
    for sizes in _QUANTITIES:
        if own in sizes and wanted in sizes:
            if sizes[own] != sizes[wanted]:
                table.note(f"{table.label(column)} is converted to {wanted}")
            return np.asarray(values * (sizes[own] / sizes[wanted]))
    if own != wanted and "/" in own and "/" in wanted:  # so both are surely units
        table.note(f"{table.label(column)} is not converted to {wanted}", is_doubt=True)
    return values
