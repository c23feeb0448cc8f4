"""The headings of coordinates and of labels, which several kinds of table share."""

from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.tables.table import Table

_AFTER = r"[ _-]?(m|ft|utm|coord\w*|loc\w*( in \w+)?)"
AXES = {
    "x": rf"x|x{_AFTER}|(utm|point)[ _]?x|easting|east|points[:_]0",
    "y": rf"y|y{_AFTER}|(utm|point)[ _]?y|northing|north|points[:_]1",
    "z": rf"z|z{_AFTER}|point[ _]?z|points[:_]2",
}
# A column that says where a row was measured, and one that only counts the rows
STATION = (
    r"(well|station|site|location|bore(hole)?|hole|piezometer|outfall|gauge|sensor)"
    r"[ _]?(id|name|no\.?|code)?"
)
INDEX = r"|#|no\.?|nr\.?|id|index|row|unnamed: 0"
# A column that says what was measured, or in which unit
KIND = r"units?|analyte|parameter|constituent|species|substance|chemical([ _]name)?"
DEGREES = r"lon|long|longitude|lng|lat|latitude"


def plane_columns(table: Table, *plainest: str) -> list[int]:
    """Return the columns of x and y. Headings that match the two `plainest` patterns come first."""
    columns = []
    for i, axis in enumerate("xy"):
        column = table.column(axis, *plainest[i : i + 1], AXES[axis])
        if column is None and len(table.matching(DEGREES)) > 1:
            raise InputError(
                f"{table.path} is in degrees of longitude and latitude, which are no lengths: give "
                "columns x and y in the mesh's coordinates"
            )
        if column is None:
            raise table.lacking(axis)
        columns.append(column)
    return columns
