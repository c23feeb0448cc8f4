"""Writes the samples of a run as CSV, for pandas and spreadsheets.

The ledger keeps only the functionals. Each sample's inputs are made again from its point set.
"""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from qmc_dolfinx.core.arrays import Floats, Integers
from qmc_dolfinx.core.errors import InputError
from qmc_dolfinx.core.files import check_writable, write_atomically
from qmc_dolfinx.core.lattice.points import PointSet
from qmc_dolfinx.core.models.base import Model
from qmc_dolfinx.core.tables.cells import as_cell
from qmc_dolfinx.uq.sampling.summands import Summand

type Kept = Iterable[tuple[Summand, PointSet, Floats, Integers, Floats]]

_ROWS = 4096  # made at a time


def check_sample_output(path: Path) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(
            f"samples names the file to write them to, which ends in .csv, not {path}; points "
            "sets their number"
        )
    check_writable(path)


def write_samples(path: Path, model: Model, kept: Kept) -> None:
    """Write a row for each sample that `Sampler.kept_samples` gives."""
    write_atomically(path, _chunks(model, kept))


def _chunks(model: Model, kept: Kept) -> Iterator[bytes]:
    """Yield the file's bytes piece by piece, so that a long run needs little memory.

    The values are (shifts of all repeats, models, points, functionals). Of a difference of two
    models, only the finer one is written.
    """
    for number, (summand, point_set, values, points, weights) in enumerate(kept):
        if is_weighted := summand.fine.is_weighted:
            values = np.concatenate([values, weights[..., None]], axis=3)
        if not number:
            width = summand.fine.inputs(np.zeros((1, summand.fine.dimension))).shape[1]
            of_field = (f"y{j + 1}" for j in range(width - len(model.parameters)))
            names = ["model", "shift", "point", *model.parameters, *model.names]
            names += [*["weight"] * is_weighted, *of_field]
            # Without the mark, Excel garbles names that are not ASCII.
            yield b"\xef\xbb\xbf" * (not "".join(names).isascii()) + _lines(
                [list(map(as_cell, names))]
            )
        label = "reduced" if not summand.fine.solves else getattr(summand.fine, "label", "function")
        count = len(model.parameters)
        for shift, start in product(range(len(values)), range(0, len(points), _ROWS)):
            own = points[start : start + _ROWS]
            place = divmod(shift, summand.shifts)  # the repeat, and the shift within it
            chunks = point_set.chunks(*place, int(own[0]), int(own[-1]) + 1)
            inputs = summand.fine.inputs(_picked(chunks, own - own[0]))
            table = np.hstack(
                [inputs[:, :count], values[shift, 0, start : start + _ROWS], inputs[:, count:]]
            )
            rows = zip(own.tolist(), table.tolist(), strict=True)
            yield _lines([label, shift + 1, point + 1, *row] for point, row in rows)


def _picked(chunks: Iterable[Floats], rows: Integers) -> Floats:
    """Return some rows of the array that the chunks make up together."""
    found = []
    first = 0
    for chunk in chunks:
        found.append(chunk[rows[(rows >= first) & (rows < first + len(chunk))] - first])
        first += len(chunk)
    return np.vstack(found)


def _lines(rows: Iterable[list[Any]]) -> bytes:
    csv.writer(buffer := io.StringIO()).writerows(rows)
    return buffer.getvalue().encode()
