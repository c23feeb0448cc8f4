"""One table, saved in random dialects, is read back the same."""

import csv
import io
import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmc_dolfinx import InputError, Observation
from qmc_dolfinx.core.records.observations import single_observations
from qmc_dolfinx.core.tables.calendar import Calendar
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.series import read_time_table
from qmc_dolfinx.mesh.file_data.point_table import PointTable

START = datetime(2019, 12, 25)
CALENDAR = Calendar("2019-12-25", "hour")
DATES = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S",
    "%Y/%m/%d %H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d-%b-%Y %H:%M",
    "%b %d, %Y %H:%M",
]
DIALECTS = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", ",,"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "titles": st.sampled_from([[], ["Données du site 7"], ["# x, y and time", "", "Export"]]),
        "dates": st.sampled_from(DATES),
        "case": st.sampled_from([str, str.upper, str.title]),
        "has_thousands": st.booleans(),
        "is_sheet": st.sampled_from([False] * 4 + [True]),
        "seed": st.integers(0, 1000),
    }
)


def columns_of(dialect):
    """Returns hours since the start, and three columns of numbers with two decimals."""
    rng = np.random.default_rng(dialect["seed"])
    count = rng.integers(3, 8)
    hours = np.concatenate([[0], np.cumsum(rng.integers(1, 900, count - 1))])
    return hours, *np.round(10 ** rng.uniform(-1, 6, (3, count)), 2)


def saved(folder, dialect, **columns):
    """Writes the columns in a random order, with one of notes among them."""
    rng = np.random.default_rng(dialect["seed"])
    count = len(next(iter(columns.values())))
    columns["note"] = rng.choice(["ok", "turbid, dark", 'a 2" pipe', "dry; again"], count).tolist()
    names = rng.permutation(list(columns)).tolist()
    rows = [list(map(dialect["case"], names)), *zip(*map(columns.get, names), strict=True)]
    if dialect["is_sheet"]:
        book = openpyxl.Workbook()
        for row in [*([title] for title in dialect["titles"]), *rows]:
            book.active.append(row)
        book.save(folder / "table.xlsx")
        return folder / "table.xlsx"
    delimiter, decimal = dialect["marks"]

    def text_of(cell):
        if isinstance(cell, float):
            text = f"{cell:,.2f}" if dialect["has_thousands"] else f"{cell:.2f}"
            return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text
        return cell.strftime(dialect["dates"]) if isinstance(cell, datetime) else cell

    text = io.StringIO()
    keys = {"quoting": dialect["quoting"], "lineterminator": dialect["newline"]}
    csv.writer(text, delimiter=delimiter, **keys).writerows(map(text_of, row) for row in rows)
    whole = dialect["newline"].join([*dialect["titles"], text.getvalue()])
    (folder / "table.csv").write_bytes(whole.encode(dialect["encoding"]))
    return folder / "table.csv"


def dates_at(hours):
    return [START + timedelta(hours=each) for each in hours.tolist()]


@settings(max_examples=150)
@given(DIALECTS)
def test_observations(tmp_path_factory, dialect):
    hours, x, y, values = columns_of(dialect)
    cells = ["<2", *values[1:].tolist()]
    folder = tmp_path_factory.mktemp("table")
    path = saved(folder, dialect, x=x.tolist(), y=y.tolist(), date=dates_at(hours), value=cells)
    rows = single_observations([Observation(file=path, std=1)], CALENDAR)
    assert [(*row.point, row.time) for row in rows] == list(zip(x, y, hours, strict=True))
    assert [(row.value, row.below) for row in rows] == [(None, 2), *((v, None) for v in values[1:])]


@settings(max_examples=150)
@given(DIALECTS)
def test_series(tmp_path_factory, dialect):
    hours, values, _, _ = columns_of(dialect)
    path = saved(tmp_path_factory.mktemp("t"), dialect, date=dates_at(hours), rate=values.tolist())
    series = read_time_table(path, TableKeys(), None, is_stepwise=False).dated(CALENDAR)
    assert (series.times.tolist(), series.values.tolist()) == (hours.tolist(), values.tolist())


@settings(max_examples=150)
@given(DIALECTS)
def test_points(tmp_path_factory, dialect):
    _, x, y, k = (column.tolist() for column in columns_of(dialect))
    path = saved(tmp_path_factory.mktemp("table"), dialect, easting=x, northing=y, k=k)
    table = PointTable(path, TableKeys(), None, 2)
    points, values = table.values(*table.names)
    assert (points[:, :2].T.tolist(), values.ravel().tolist()) == ([x, y], k)


def test_a_workbook_with_several_sheets_needs_a_name(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for year in (2023, 2024):
        sheet = book.create_sheet(str(year))
        for row in [("time", "rate"), (0, year), (1, year)]:
            sheet.append(row)
    book.save(path := tmp_path / "rates.xlsx")

    def read(**keys):
        return read_time_table(path, TableKeys.of(keys, ["time"]), None, is_stepwise=False)

    assert read(sheet=2024).values.tolist() == [2024, 2024]
    with pytest.raises(InputError, match=r"several sheets: it has .*'2023', '2024'"):
        read()
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=r"not a readable \.xlsx file"):
        read(sheet=2024)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"\[xlsx\]"):
        read(sheet=2024)
