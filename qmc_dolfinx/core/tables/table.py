"""A table whose columns are found by their roles, and which says what was taken from it.

Its cells stay text until they are asked for, so that only the columns in use need be numbers.
numbers.py and dates.py read them.
"""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qmc_dolfinx.core.errors import InputError, quoted
from qmc_dolfinx.core.files import check_readable, read_text
from qmc_dolfinx.core.tables import sheets
from qmc_dolfinx.core.tables.cells import MISSING, is_number
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.layout import DELIMITERS, IsHeader, is_comment, layout_of, without_unit
from qmc_dolfinx.core.tables.rows import MAYBE_DATA, rows_of

MAX_BYTES = 1 << 30
_SAMPLE = 100  # cells of a column that tell what it holds
_MOST_LISTED = 12  # headings or lines in one message


class Table:
    """The table under the first line that `is_header` accepts, or else the first in the file.

    `what` names the file in errors. `names` are the `headings` without their units, and both are
    empty if there is no header. `titles` are the lines of words above the table, and the `preamble`
    is all the text there, with the comments.
    """

    def __init__(
        self,
        path: Path,
        what: str,
        keys: TableKeys,
        is_header: IsHeader,
        *,
        may_be_short: bool = False,
    ) -> None:
        self.path = path
        self.keys = keys
        lines, delimiters, hidden = _lines_of(path, what, keys)
        wanted = [_plain(each) for each in keys.columns.values() if each and isinstance(each, str)]

        def accepts(headings: Sequence[str]) -> bool:
            if wanted:
                return set(wanted) <= set(map(_plain, [*headings, *map(without_unit, headings)]))
            return is_header(headings)

        try:
            layout = layout_of(lines, delimiters, accepts)
            rows = layout and rows_of(path, lines, layout, may_be_short=may_be_short)
        except csv.Error as error:
            raise InputError(f"{path}: {error}; save it as plain CSV") from None
        if not (layout and rows and rows.lines):
            raise InputError(f"the {what} {path} has no rows of numbers: give it some")
        self.delimiter = layout.delimiter
        self.headings = layout.headings
        self.names = list(map(without_unit, layout.headings))
        above = enumerate(lines[: layout.titles], 1)
        self.titles = {
            n: line for n, line in above if line.strip(' \t,;|"') and not is_comment(line)
        }
        self.preamble = "\n".join(lines[: layout.titles])
        self.cells, self.lines, self._no_data, self._units = rows
        self._roles: dict[int, str] = {}
        self._left_out: dict[str, list[int]] = {}
        self._notes: list[str] = []
        self._has_doubt = False
        if unseen := sorted(hidden.intersection(self.lines)):
            self.note(f"rows that the sheet hides count too: {_some(unseen)}", is_doubt=True)
        self._named = {role: self._named_column(each) for role, each in keys.columns.items()}

    @property
    def width(self) -> int:
        return len(self.cells)

    def label(self, column: int) -> str:
        """Return a column's heading in quotes, or its number if it has none."""
        heading = self.headings[column] if self.headings else ""
        return quoted(heading) if heading else str(column + 1)

    def caption(self, column: int) -> str:
        """Return all that stands above a column: its heading, and its cell in a row of units."""
        unit = [f"({cell.strip()})" for cell in self._units[column : column + 1] if cell.strip()]
        return " ".join([*self.headings[column : column + 1], *unit])

    def sample(self, column: int) -> list[str]:
        """Return some of a column's cells that are not empty."""
        cells = self.cells[column]
        return [
            c.strip()
            for c in cells[:: len(cells) // _SAMPLE + 1]
            if c.strip().lower() not in MISSING
        ]

    def has_numbers(self, column: int) -> bool:
        """Say whether a sample of the column holds any number, or only missing values."""
        sample = self.sample(column)
        return any(map(is_number, sample)) or not sample

    def free(self) -> list[int]:
        """Return the columns that have no role yet."""
        return [
            i for i in range(self.width) if i not in self._roles and i not in self._named.values()
        ]

    def matching(self, pattern: str) -> list[int]:
        """Return the free columns whose names match."""
        names = self.names or [""] * self.width
        return [i for i in self.free() if re.fullmatch(pattern, names[i], re.IGNORECASE)]

    def column(self, role: str, *patterns: str) -> int | None:
        """Give a role to the column that `columns` names, or else that the first pattern matches.

        A later pattern counts only if no earlier one matches. Two matches are an error.
        """
        if role in self._named:
            found = self._named[role]
            return None if found is None else self.take(found, role)
        for pattern in patterns:
            if len(matches := self.matching(pattern)) > 1:
                raise self.ambiguous(role, matches)
            if matches:
                return self.take(matches[0], role)
        return None

    def take(self, column: int, role: str) -> int:
        self._roles[column] = role
        return column

    def taken_as(self, role: str) -> list[int]:
        return [column for column, own in self._roles.items() if own == role]

    def ambiguous(self, role: str, columns: Sequence[int]) -> InputError:
        first, second = map(self.label, columns[:2])
        return InputError(
            f"{self.path} has both {first} and {second} for {role}: "
            f"say which it is, by {self._example(role, columns[0])} or "
            f"{self._example(role, columns[1])}"
        )

    def lacking(self, role: str, remedy: str = "") -> InputError:
        """Return the error for a needed column that no heading names."""
        # To suggest a column would be a guess, unless it is the only one that can hold values.
        blank = '"its heading"' if self.headings else "its number"
        example = f"columns = {{ {role} = {blank} }}"
        numeric = [i for i in self.free() if self.has_numbers(i)]
        if role == "value" and len(numeric) == 1:
            example = self._example(role, numeric[0])
        return InputError(
            f"{self.path} has no column for {role}; it has {self._listing()}. Head a column "
            f"{role}, or name it beside the file, as in {example}{remedy}"
        )

    def error(self, row: int, column: int, complaint: str) -> InputError:
        cell = quoted(self.cells[column][row].strip())
        place = f"{self.path}, line {self.lines[row]}"
        return InputError(f"{place}: {cell} in column {self.label(column)} {complaint}")

    def leave_out(self, is_left_out: np.ndarray, why: str) -> None:
        """Record that some rows are not used. The reason reads after "with"."""
        before = [line for lines in self._left_out.values() for line in lines]
        if len(lines := np.setdiff1d(np.array(self.lines)[is_left_out], before)):
            self._left_out[why] = lines.tolist()

    def note(self, text: str, *, is_doubt: bool = False) -> None:
        """Add a phrase on how the cells were read to the remark. A doubt makes that a warning."""
        if text not in self._notes:
            self._notes.append(text)
        self._has_doubt |= is_doubt

    def remark(self) -> str:
        """Return the one line on what was taken. It is a warning if rows of data were left out."""
        count = len(self.lines) - sum(map(len, self._left_out.values()))
        which = "" if self.headings else "column "
        taken = [f"{which}{self.label(i)} as {role}" for i, role in sorted(self._roles.items())]
        if not any(self._roles.values()):  # a matrix, whose columns are all alike
            taken = [f"{len(self._roles)} column{'s' * (len(self._roles) > 1)}"]
        parts = [f"Took {count:,} row{'s' * (count != 1)} of {self.path}, with {_some(taken)}"]
        others = [i for i in range(self.width) if i not in self._roles]
        unused = [self.label(i) for i in others if self.names[i : i + 1] != [""] or self.sample(i)]
        omitted = [f"the column{'s' * (len(unused) > 1)} {_some(unused)}"] if unused else []
        for why, lines in (self._no_data | self._left_out).items():
            omitted.append(f"line{'s' * (len(lines) > 1)} {_some(lines)} with {why}")
        parts += [*self._notes, *[f"left out {', and '.join(omitted)}"] * bool(omitted)]
        text = "; ".join(parts) + "."
        needs_warning = self._left_out or self._has_doubt or self._no_data.keys() & MAYBE_DATA
        return f"Warning: t{text[1:]}" if needs_warning else text

    def _named_column(self, heading: str | int) -> int | None:
        if heading == "":
            return None
        if isinstance(heading, int) and str(heading) not in self.headings:
            found = [heading - 1] * (1 <= heading <= self.width)
        else:
            found = [
                i for i, own in enumerate(self.headings) if _plain(own) == _plain(str(heading))
            ]
            found = found or [
                i for i, own in enumerate(self.names) if _plain(own) == _plain(str(heading))
            ]
        if len(found) == 1:
            return found[0]
        count = "several columns" if found else "no column"
        raise InputError(
            f"{self.path} has {count} {quoted(heading)}; it has {self._listing()}. In columns, "
            "give a heading or a column's number"
        )

    def _listing(self) -> str:
        if not self.headings:
            return f"{self.width} columns and no header"
        return _some(list(map(self.label, range(self.width))), 3 * _MOST_LISTED)

    def _example(self, role: str, column: int) -> str:
        heading = self.headings[column] if self.headings else ""
        is_plain = heading and self.headings.count(heading) == 1 and '"' not in heading
        return f"columns = {{ {role} = " + (f'"{heading}" }}' if is_plain else f"{column + 1} }}")


def count_named(headings: Sequence[str], pattern: str) -> int:
    """Return how many headings match a pattern, once they are without their units."""
    return sum(bool(re.fullmatch(pattern, without_unit(each), re.IGNORECASE)) for each in headings)


def _lines_of(path: Path, what: str, keys: TableKeys) -> tuple[list[str], Sequence[str], set[int]]:
    """Return the file's lines, the delimiters that they may have, and those that a sheet hides."""
    suffix = path.suffix.lower()
    if suffix in sheets.OTHER_SUFFIXES:
        raise InputError(f"{path} is a spreadsheet that is not read: save it as .xlsx or CSV")
    if suffix in sheets.SUFFIXES:
        check_readable(path, what, MAX_BYTES)
        lines, hidden = sheets.lines_of_sheet(path, keys.sheet)
        return lines, [sheets.DELIMITER], hidden
    if keys.sheet is not None:
        raise InputError(f"{path} is no .xlsx file, so it has no sheets: remove the key sheet")
    return read_text(path, what, MAX_BYTES).replace("−", "-").split("\n"), DELIMITERS, set()


def _plain(heading: str) -> str:
    return " ".join(heading.split()).casefold()


def _some(items: Sequence[object], most: int = _MOST_LISTED) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
