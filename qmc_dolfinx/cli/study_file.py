"""Reads study files: TOML tables whose keys are the arguments of the Python classes.

Those classes check the values. This module checks the tables and keys, finds files relative to the
study, lets flags override keys, and adds the line to any error about a key.
"""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from qmc_dolfinx.core.errors import InputError, quoted, suggestion
from qmc_dolfinx.core.files import read_text, remark_on_file
from qmc_dolfinx.core.values import choice
from qmc_dolfinx.physics.keys import Table, tables_of
from qmc_dolfinx.problem.functionals import Functional
from qmc_dolfinx.problem.parameters import LAWS
from qmc_dolfinx.problem.statement import SHAPES, Problem, equation_keys
from qmc_dolfinx.uq.sampling.options import TARGETS, Sampling

MAX_BYTES = 1 << 20


def _tables_in(kind: type, prefix: str = "") -> dict[str, Table]:
    """Return the tables that a dataclass of settings holds at any depth, by their full names."""
    found = {}
    for table in tables_of(kind).values():
        found[prefix + table.name] = table
        found |= _tables_in(table.kind, f"{prefix}{table.name}.")
    return found


def _keys_of(kind: type) -> list[str]:
    names = {name: table.name for name, table in tables_of(kind).items()}
    # A form is code, which a study file never holds.
    return [names.get(entry.name, entry.name) for entry in fields(kind) if entry.name != "form"]


_TABLES = _tables_in(Problem)
REPEATED_TABLES = [name for name, table in _TABLES.items() if table.is_repeated]
KEYS = {
    "mesh": ["shape", "cells", "bounds", "file", "tags"],
    "equation": equation_keys(),
    **{name: _keys_of(table.kind) for name, table in _TABLES.items()},
    "sampling": _keys_of(Sampling),
    "petsc": [],  # any
}
# What to write for a key that its table needs, unless that is a number
_NEEDED = {
    "where": '"a name, a tag or a condition"',
    "name": '"a name"',
    "distribution": f"one of {', '.join(LAWS)}",
    "file": '"a path"',
    "point": "[x, y]",
    "end": "the last time",
}
# The table and the key of each setting that is a file's path.
_FILES = (
    ("mesh", "file"),
    ("mesh", "tags"),
    ("data", "file"),
    ("observation", "file"),
    ("field", "modes"),
    ("sampling", "vector"),
)
# Advice for a line that is not valid TOML, by a pattern in it. The first that matches is given.
_HINTS = {
    r"=\s*[-+]?\d+,\d": "write decimals with a point, and no thousands separator",
    "[“”‘’„]": 'use straight quotes (")',
    # The second byte of many East Asian characters is a backslash in Windows-1252.
    r"[\x80-\xff\u0152-\u2122]\\": "write paths with /, and save Shift-JIS, GBK or Big5 as UTF-8",
    r'".*\\': "write paths with / in place of \\",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "write a digit on both sides of the decimal point",
    r"=\s*[^\s\"'\[]*[^\s\d\"'\[.eE+-]": 'put text and expressions in quotes, as in rule = "tent"',
    r"=.*,": "put a list in brackets, as in [1, 2]",
}


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Return the problem in a study file. Its [sampling] and [petsc] tables are left out.

    Parameters
    ----------
    path : str or path
        A TOML file. The files that it names are found relative to it.

    Returns
    -------
    Problem

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "study.toml").write_text("equation = { epsilon = 0.05 }")
    ...     load_problem(Path(folder, "study.toml")).epsilon
    0.05
    """
    return Study(Path(path)).problem()


class Study:
    """A study file, or the paper's problem without one. `flags` override the file's keys."""

    def __init__(self, path: Path | None, flags: Mapping[str, Any] | None = None) -> None:
        self.name = path.stem if path else "paper"
        self._path = path
        self._text = read_text(path, "study file", MAX_BYTES) if path else ""
        self._flags = {key: value for key, value in (flags or {}).items() if value is not None}
        self._tables: dict[str, list[dict[str, Any]]] = {}
        with self.locating():
            for name, content in _normalised(self._parse()).items():
                self._tables[name] = self._checked(name, content)
            for name in _TABLES:
                outer, _, key = name.rpartition(".")
                if key in (keys := self._tables.get(outer, [{}])[0]):
                    self._tables[name] = self._checked(name, keys.pop(key))
            self._resolve_files()
        if path and not self._tables:
            remark_on_file(
                f"Warning: the study file {path} has no settings, so this is the paper's problem."
            )

    def problem(self) -> Problem:
        with self.locating("mesh"):
            mesh = self._table("mesh")
            if "file" in mesh and "shape" in mesh:
                raise InputError("give the mesh a shape or a file, not both", "file")
            where = mesh.get("file") or choice("shape", mesh.get("shape", "square"), tuple(SHAPES))
        tables = self._held_by(Problem)
        with self.locating():
            return Problem(
                mesh=where,
                cells=mesh.get("cells"),
                bounds=mesh.get("bounds"),
                tags=mesh.get("tags", ()),
                **tables,
                **self._table("equation"),
            )

    def sampling(self) -> Sampling:
        table = self._table("sampling")
        ways = [{"points"}, {"tol", "rtol"}, {"total_tol", "total_rtol"}]
        if self._flags.keys() & {"points", *TARGETS}:  # a flag replaces the file's other ways
            for key in set().union(*(way for way in ways if not way & self._flags.keys())):
                table.pop(key, None)
        with self.locating("sampling"):
            return Sampling(**table)

    def petsc_options(self) -> dict[str, Any]:
        return self._table("petsc") | self._flags.get("petsc", {})

    @contextmanager
    def locating(self, table: str | None = None, index: int = 0) -> Iterator[None]:
        """Put the file and the line before an error about a key, in the `index`th such table."""
        try:
            yield
        except InputError as error:
            lines = self._lines(error.key, table, index) if error.key not in self._flags else []
            if len(lines) != 1:
                raise
            raise InputError(f"{self._path}, line {lines[0]}: {error}") from None

    def _held_by(self, kind: type, prefix: str = "") -> dict[str, Any]:
        """Return the keywords that give a dataclass of settings its tables."""
        keywords = {}
        for keyword, table in tables_of(kind).items():
            name = prefix + table.name
            if table.is_repeated:
                given = enumerate(self._tables.get(name, []))
                keywords[keyword] = [self._entry(name, index, keys) for index, keys in given]
            elif name in self._tables or self._table(name):
                keywords[keyword] = self._entry(name, 0, self._table(name))
        return keywords

    def _entry(self, name: str, index: int, keys: dict[str, Any]) -> Any:
        """Return the settings that one table states."""
        kind = _TABLES[name].kind
        if kind is Functional:
            keys = {"name": f"G{index + 1}", **keys}
        tables = self._held_by(kind, f"{name}.")
        with self.locating(name, index):
            for entry in fields(kind):
                if entry.default is MISSING and entry.name not in keys:
                    head = f"a [[{name}]]" if name in REPEATED_TABLES else f"[{name}]"
                    example = _NEEDED.get(entry.name, "a number")
                    raise InputError(f"{head} needs {entry.name} = {example}")
            return kind(**keys, **tables)

    def _lines(self, key: str | None, table: str | None, index: int) -> list[int]:
        """Return the lines on which the key stands, or else the line that heads its table."""
        found = []
        heads = []
        inside = table is None
        for number, line in enumerate(self._text.split("\n"), start=1):
            head = re.match(r"\s*\[+\s*\"?([\w .-]+?)\"?\s*\]+\s*(#|$)", line)
            if head and table:
                heads += [number] * (_plain(head[1]) == table)
                inside = _plain(head[1]) == table and len(heads) == index + 1
            entry = head or re.match(r"\s*\"?([\w -]+?)\"?\s*=", line)
            if inside and entry and _plain(entry[1]) == key:
                found.append(number)
        return found or (heads[index : index + 1] if table in REPEATED_TABLES else [])

    def _parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self._text)
        except RecursionError:
            raise InputError(f"{self._path} nests too deeply to be a study: check it") from None
        except ValueError as error:
            lines = self._text.split("\n")
            place = re.search(r" \(at line (\d+).*", str(error))
            number = int(place[1]) if place else len(self._text.rstrip().split("\n"))
            line = lines[number - 1].strip()
            hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:300]))
            raise InputError(
                f"{self._path}, line {number}: {quoted(line)} is not valid TOML "
                f"({re.sub(r' .at (line|end).*', '', str(error))[:100]}); "
                + next(hints, "write [table] and key = value lines, each key once")
            ) from None

    def _checked(self, name: str, content: Any) -> list[dict[str, Any]]:
        """Return the tables of this name as a list, or refuse an unknown table or key."""
        if name not in KEYS:
            hint = _home_of(name) or suggestion(name, KEYS)
            raise InputError(f"unknown table or key {quoted(name)}: {hint}", name)
        tables = content if isinstance(content, list) and name in REPEATED_TABLES else [content]
        if not all(isinstance(table, dict) for table in tables):
            head = f"[[{name}]]" if name in REPEATED_TABLES else f"[{name}]"
            hint = f", or if it is a key, {home}" if (home := _home_of(name)) else ""
            raise InputError(
                f"{name} is a table: write {head} on a line, then its keys{hint}", name
            )
        for i, table in enumerate(tables):
            with self.locating(name, i):
                tables[i] = _normalised(table)
                for key in tables[i] if name != "petsc" else ():
                    if key not in KEYS[name]:
                        hint = _home_of(key) or suggestion(key, KEYS[name])
                        raise InputError(f"unknown key {quoted(key)} in [{name}]: {hint}", key)
        return tables

    def _resolve_files(self) -> None:
        """Make every path in the tables relative to the study's folder."""
        for name, tables in self._tables.items():
            for table in tables if name != "petsc" else ():
                table.update({key: self._with_paths(key, value) for key, value in table.items()})
        for name, key in _FILES:
            for table in self._tables.get(name, []):
                if key == "tags" and isinstance(table.get(key), list):
                    table[key] = [self._beside(key, each) for each in table[key]]
                elif key in table and not (key == "modes" and isinstance(table[key], list)):
                    table[key] = self._beside(key, table[key])

    def _with_paths(self, key: str, value: Any) -> Any:
        """Return a setting with the path of each `{ file = ... }` in it resolved."""
        if isinstance(value, list):
            return [self._with_paths(key, item) for item in value]
        if isinstance(value, dict):
            value = _normalised(value)
            for name in value.keys() & {"file", "series"}:
                value[name] = self._beside(key, value[name])
        return value

    def _beside(self, key: str, name: Any) -> Path:
        if not isinstance(name, str) or "\0" in name or not self._path:
            raise InputError(f"{key} must be a file's path in quotes", key)
        return self._path.parent / name.strip().replace("\\", "/")

    def _table(self, name: str) -> dict[str, Any]:
        """Return a table's keys, with the flags that override them."""
        # A flag overrides the key of its own name, whichever table has that.
        flags = {key: self._flags[key] for key in KEYS[name] if key in self._flags}
        return self._tables.get(name, [{}])[0] | flags


def _plain(key: str) -> str:
    return re.sub(r"[- ]", "_", key.strip().lower())


def _normalised(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table with plain keys.

    Two spellings are refused, as they would lose their order.
    """
    result = {}
    for key, value in table.items():
        if _plain(key) in result:
            raise InputError(f"{quoted(key)} is given in two spellings: keep one", _plain(key))
        result[_plain(key)] = value
    return result


def _home_of(key: str) -> str | None:
    """Return a hint at the table in which a misplaced key belongs, if there is one."""
    homes = [name for name, keys in KEYS.items() if key in keys]
    homes = [f"[{name}]" if name in REPEATED_TABLES and "." in name else name for name in homes]
    return f"it belongs under [{homes[0]}]" if homes else None
