"""The time to read large tables, at two sizes, beside NumPy's reader where that can read them."""

import common  # isort: skip

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.matrix import read_matrix
from qmc_dolfinx.core.tables.series import read_time_table
from qmc_dolfinx.mesh.file_data.point_table import PointTable

ROWS = 100_000, 1_000_000


def numbers(rows: int, header: str) -> str:
    values = 1000 * np.random.default_rng(0).random((rows, 3))
    return "\n".join([header, *(f"{x:.4f},{y:.4f},{k:.4f}" for x, y, k in values.tolist())])


def logger(rows: int) -> str:
    dates = np.datetime64("2000-01-01T00:00") + 15 * np.arange(rows)
    return "\n".join(["date,level", *(f"{date},{i % 997 / 8}" for i, date in enumerate(dates))])


def points(path: Path) -> object:
    return PointTable(path, TableKeys(), None, 2).values("k")


KINDS: dict[str, tuple[Callable[[int], str], Callable[[Path], object]]] = {
    "Points": (partial(numbers, header="x,y,k"), points),
    "Points with decimal commas": (
        lambda rows: numbers(rows, "x,y,k").replace(",", ";").replace(".", ","),
        points,
    ),
    "Parameters": (partial(numbers, header="y1,y2,y3"), partial(read_matrix, what="table")),
    "A series with dates": (
        logger,
        partial(read_time_table, keys=TableKeys(), column=None, is_stepwise=False),
    ),
}

if __name__ == "__main__":
    common.header("Table", "A million rows, s", "Times as long as 100,000", "Times NumPy's")
    with tempfile.TemporaryDirectory() as folder:
        small, large, plain = (Path(folder, f"{name}.csv") for name in ("small", "large", "plain"))
        plain.write_text(numbers(ROWS[1], "# x,y,k"))
        for name, (text_of, read) in KINDS.items():
            small.write_text(text_of(ROWS[0]))
            large.write_text(text_of(ROWS[1]))
            works = partial(read, large), partial(read, small)
            works += (partial(np.loadtxt, plain, delimiter=","),)
            times = [list(map(common.seconds, works)) for _ in range(common.SEEDS)]
            figures = [(own, own / tenth, own / peer) for own, tenth, peer in times]
            common.row(name, *map(median, zip(*figures, strict=True)))
