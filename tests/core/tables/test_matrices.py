"""Tables that are one matrix of numbers: samples and modes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from qmc_dolfinx import InputError
from qmc_dolfinx.core.tables.matrix import read_matrix


@given(
    table=arrays(
        float, st.tuples(st.integers(1, 4), st.integers(2, 5)), elements=st.floats(-0.5, 0.5)
    ),
    marks=st.sampled_from([" .", "\t.", ",.", ";.", ";,", "\t,", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.booleans(),
    quote=st.sampled_from(["", '"']),
)
def test_a_table_reads_the_same_however_it_is_saved(
    tmp_path_factory, table, marks, encoding, newline, header, quote
):
    delimiter, decimal = marks
    lines = [
        delimiter.join(f"{quote}{x!r}{quote}".replace(".", decimal) for x in row)
        for row in table.tolist()
    ]
    if header:
        lines = ["Paramètres", delimiter.join(f"y{j}" for j in range(table.shape[1])), *lines]
    path = tmp_path_factory.mktemp("table") / "y.csv"
    path.write_bytes(newline.join([*lines, "", "# fin"]).encode(encoding))
    assert read_matrix(path, "table").values.tolist() == table.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1 0.2\n0.1\n", "line 2: 1 values, but the table has 2"),
        ("O.1 0.2 0.3\n0.1 0.2 0.3\n", "line 1: 'O.1'"),
        ("y1,y2\n#DIV/0!,0.1\n0.1,0.2\n", "line 2: '#DIV/0!' in column 'y1'"),
        ("0.1,,0.3\n", "line 1: '' in column 2 is missing"),
        ("y1 y2\n0.1 nan\n", "line 2: 'nan' in column 'y2' is missing"),
        ("y1 y2\n", "has no rows of numbers"),
        ('y1,y2\n"1,500",30\n', "line 2: '1,500' in column 'y1' may be 1.500 or 1500"),
    ],
)
def test_a_doubtful_row_is_never_dropped(tmp_path, text, message):
    (tmp_path / "y.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "y.txt", "table")


def test_numbered_columns_are_put_in_order(tmp_path):
    (tmp_path / "y.csv").write_text("y1,y10,y2\n1,10,2\n")
    assert read_matrix(tmp_path / "y.csv", "table").values.tolist() == [[1, 2, 10]]


def test_a_file_in_two_encodings_is_refused(tmp_path):
    (tmp_path / "y.csv").write_bytes("# é\n".encode() + "# é\n1 2".encode("cp1252"))
    with pytest.raises(InputError, match="line 2: a character is not UTF-8"):
        read_matrix(tmp_path / "y.csv", "table")


def test_pickled_arrays_are_refused(tmp_path):
    np.save(tmp_path / "y.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="not a whole NumPy array"):
        read_matrix(tmp_path / "y.npy", "table")


@pytest.mark.parametrize(
    "text",
    [
        'case,y2,note,y1\n,-,,[m]\nrun #1,0.2,"a, b",0.1\nB,0.4,,0.3\n',
        ",y1,y2\n0,0.1,0.2\n1,0.3,0.4\n",
        "id\ty1 (m)\ty2 (m)\nfirst run\t0,1\t0,2\n\n\t0,3\t0,4\n",
        "y1 y2 label\nm 1/s -\n0.1 0.2 a\n0.3 0.4 b # last\n",
        "Y_1;Y_2;G\n0,1;0,2;61,2\n0,3;0,4;\n",
    ],
)
def test_under_y_headings_other_columns_and_units_are_passed_over(tmp_path, text):
    (tmp_path / "y.csv").write_text(text)
    assert read_matrix(tmp_path / "y.csv", "table").values.tolist() == [[0.1, 0.2], [0.3, 0.4]]


def test_a_guessed_encoding_gets_a_remark(cli, tmp_path):
    (tmp_path / "s.toml").write_bytes(
        '[[functional]]\nname = "débit"\nkind = "average"'.encode("cp1252")
    )
    run = cli("run", "s.toml", "--cells", 4, "--terms", 1, "--points", 2, "--json")
    assert run.json["functionals"] == ["débit"]
    assert any(
        "s.toml is not UTF-8, so it was read as Windows-1252" in r for r in run.json["remarks"]
    )


def matrix(tmp_path, text, names=(), **keys):
    (tmp_path / "m.csv").write_text(text.replace(" | ", "\n"))
    return read_matrix(tmp_path / "m.csv", "file", names, **keys)


@pytest.mark.parametrize("names", [("Low", "Mean", "High"), ("Min", "Mean", "Max")])
def test_a_scenario_named_mean_is_a_row(tmp_path, names):
    rows = " | ".join(f"{name},{i}" for i, name in enumerate(names))
    assert matrix(tmp_path, f"case,k | {rows}", ["k"]).values.ravel().tolist() == [0, 1, 2]


def test_a_last_row_named_mean_is_left_out_with_a_warning(tmp_path):
    found = matrix(tmp_path, "case,k | A,1 | B,3 | Mean,2", ["k"])
    assert found.values.ravel().tolist() == [1, 3]
    assert found.remarks[0].startswith("Warning")


@pytest.mark.parametrize("text", ["Node,EOF2,EOF1 | 1,6,5 | 2,8,7", ",a,b | 0,5,6 | 1,7,8"])
def test_a_column_that_counts_the_rows_is_no_mode(tmp_path, text):
    assert matrix(tmp_path, text, is_by_node=True).values.tolist() == [[5, 6], [7, 8]]


@pytest.mark.parametrize("text", ["x,y,a | 0,0,5 | 0,1,7", "node,a | 2,5 | 1,7"])
def test_modes_cannot_be_placed_by_a_column(tmp_path, text):
    with pytest.raises(InputError, match="in the order of the mesh's nodes"):
        matrix(tmp_path, text, is_by_node=True)


def test_a_heading_that_holds_a_missing_parameters_name_is_refused(tmp_path):
    with pytest.raises(InputError, match="did you mean 'decay'"):
        matrix(tmp_path, "decay rate,load | 1,2", ["decay", "load"])


def test_a_gap_in_the_numbered_columns_is_a_warning(tmp_path):
    (remark,) = matrix(tmp_path, "y1,y2,y4 | 0,0,0").remarks
    assert remark.startswith("Warning") and "y4 is taken as the one after y2" in remark
