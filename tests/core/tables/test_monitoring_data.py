"""Tables of observations, series and points in whole studies, whose answers are known."""

import re
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from scipy import stats

import qmc_dolfinx as qmc
from qmc_dolfinx.core.records.observations import remarks_of, single_observations
from qmc_dolfinx.core.tables.calendar import Calendar
from qmc_dolfinx.mesh.file_data.loading import read_array

BLOCK = """
mesh = { bounds = [[0, 100], [0, 100]], cells = 2 }
field.kind = "none"
boundary = [{ where = "all", flux = 0 }]
"""
# In this well-mixed block, u = 10 exp(−kt).
DECAY = f"""{BLOCK}
equation = {{ source = 0, diffusivity = 1, reaction = "k" }}
time = {{ start = 2020-01-01, unit = "day", end = 2021-02-04, initial = 10 }}
parameter = [{{ name = "k", distribution = "loguniform", lower = 0.001, upper = 0.03 }}]
functional = [{{ name = "left", point = [50, 50] }}]
"""
RATES = np.geomspace(0.001, 0.03, 20001)


def u_at(time):
    return 10 * np.exp(-RATES * time)


@pytest.fixture
def rows(tmp_path):
    def read(text, **keys):
        path = tmp_path / "wells.csv"
        path.write_text(text.replace(" | ", "\n"), "utf-8")
        given = qmc.Observation(file=path, **{"std": 1} | keys)
        return single_observations([given], Calendar("2020-01-01", "day"))

    return read


@pytest.mark.parametrize(
    ("header", "cells", "keys"),
    [
        ("value", ["<0.5", "3"], {}),
        ("value", ["< 0.5", "3 J"], {}),
        ("value", ["0.5 U", "3"], {}),
        ("value", ["ND (0.5)", "3"], {}),
        ("value", ["ND", "3"], {"below": 0.5}),
        ("result,MDL", ["n.d.,0.5", "3,0.5"], {}),
        ("flag,value", ["<,0.5", ",3"], {}),
        ("value,qualifier", ["0.5,LT", "3,"], {}),
        ("value,comment", ["0.5,Below detection limit", "3,turbid"], {}),
        ("result (mg/L),RL (µg/L)", ["ND,500", "3,500"], {}),
        ("value,lab_qualifier", ["0.5,U", "3,J"], {}),
        ("value,detected,reporting limit", [",N,0.5", "3,Y,0.5"], {}),
        ("value,censored", ["0.5,TRUE", "3,FALSE"], {}),
        ("TCE,D_TCE", ["0.5,0", "3,1"], {"columns": {"value": "TCE"}}),
        ("result_value,hit", ["0.5,0", "3,1"], {"columns": {"detected": "hit"}}),
        ("Cl,code", ["0.5,U", "3,"], {"columns": {"value": "Cl", "qualifier": "code"}}),
    ],
)
def test_the_ways_in_which_laboratories_write_a_non_detect(rows, header, cells, keys):
    found = rows(" | ".join([f"x,y,t,{header}", *(f"1,2,3,{each}" for each in cells)]), **keys)
    assert [(row.value, row.below) for row in found] == [(None, 0.5), (3, None)]
    assert "1 of them only gives a limit" in remarks_of(found)[0]


@pytest.mark.parametrize(
    ("text", "times", "said"),
    [
        ("x,y,days,value | 1,2,100,3", [100], "'days' as time"),
        ("x,y,sample date,value | 1,2,2020-04-10,3", [100], "'sample date' as time"),
        ("x,y,t,value | 1,2,9,3 | 1,2,8, | 1,2,7,-9999", [9], "lines 3, 4 with no value"),
        ("id,x,y,t,value | A,1,2,9,3 | #2,1,2,8,3", [9], "line 3 with a # at the start"),
        ('x,y,t,value,note | 1,2,9,3,"a, | b" | 1,2,8,3,', [9, 8], "left out the column 'note'"),
        ("x,y,t,value,flag | 1,2,9,3,J | 1,2,8,3,R", [9], "line 3 with the qualifier R"),
        ("x,y,when,value | 1,2,100,3", [None], "all its rows are taken at the end"),
        ("x,y,t,value,unit | 1,2,9,3,mg/L | 1,2,8,3,ug/L", [9, 8], "has both 'mg/l' and 'ug/l'"),
    ],
)
def test_nothing_is_dropped_in_silence(rows, text, times, said):
    found = rows(text)
    assert [row.time for row in found] == times
    assert said in " ".join(remarks_of(found))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,t,Cl | 1,2,3,4", "it has 'x', 'y', 't', 'Cl'. Head a column value, or name it"),
        ("x,y,t,value | 1,2,3,ND", "line 2: 'ND' in column 'value' is a non-detect with no limit"),
        ("x,y,t,value | 1,2,3,4 | 1,2,3,-999", "line 3: '-999' in column 'value' looks like a"),
        ("x,y,t,value | 1,2,3,4 mg/L", "line 2: '4 mg/L' in column 'value'"),
        ("x,y,t,value | 1,2,,4 | 1,2,3,4", "line 2: the time is missing"),
        ("lon,lat,t,value | 1,2,3,4", "degrees of longitude and latitude"),
    ],
)
def test_a_doubt_is_refused_with_its_line_and_cause(rows, text, message):
    with pytest.raises(qmc.InputError, match=re.escape(message)):
        rows(text)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(["--points", 32, "--shifts", 8], marks=pytest.mark.mesh_check),
        ["--rtol", 0.01],
        ["--total-rtol", 0.03],
        ["--points", 64, "--shifts", 8, "--rule", "mc"],
    ],
)
def test_dated_samples_with_a_dry_well_and_a_non_detect(cli, tmp_path, options):
    (tmp_path / "s.toml").write_text(DECAY + 'observation = [{ file = "w.csv", std = 0.05 }]')
    (tmp_path / "w.csv").write_text(
        "well,x,y,elevation,date,value,std\nA,20,30,112.4,20/02/2020,6,1\n"
        "B,60,70,110.9,04/02/2021,<0.5,\nC,10,10,111.0,04/02/2021,,\n"
    )
    likelihood = stats.norm(u_at(50), 1).pdf(6) * stats.norm(u_at(400), 0.05).cdf(0.5)
    run = cli("run", "s.toml", "--json", "--output", "r.h5", *options)
    result = qmc.load_result(tmp_path / "r.h5")
    low, high = result.interval[0]
    assert abs(result.mean[0] - np.average(u_at(400), weights=likelihood)) < high - low < 0.04
    assert result.posterior.log_evidence == pytest.approx(np.log(likelihood.mean()), abs=0.05)
    assert [each.limit for each in result.posterior.observations] == [None, "below"]
    (warning,) = [remark for remark in run.json["remarks"] if remark.startswith("Warning")]
    assert "line 4 with no value" in warning and "day/month/year" in warning


def test_a_yes_or_no_is_no_qualifier(rows):
    with pytest.raises(qmc.InputError, match="as detected or as censored"):
        rows("x,y,t,value,hit | 1,2,3,0.5,0 | 1,2,3,4,1", columns={"qualifier": "hit"})


def test_a_sheet_is_read_as_it_is_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in [("x", "y", "value"), (1, 2, 0.5), (None, 5, 3)]:
        book.active.append(row)
    book.active["C2"].number_format = '"<"0.0'
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "wells.xlsx")
    found = single_observations([qmc.Observation(file=tmp_path / "wells.xlsx", std=1)])
    assert [(r.point, r.value, r.below) for r in found] == [([1, 2], None, 0.5), ([1, 5], 3, None)]


def test_all_dates_keep_their_meaning_under_another_start(tmp_path):
    (tmp_path / "w.csv").write_text("x,y,date,value\n0.5,0.5,2020-01-21,3\n")
    problem = qmc.Problem(
        time=qmc.Time("2020-02-10", start="2020-01-01", unit="day"),
        functionals=[qmc.Functional("c", point=[0.5, 0.5], time="2020-01-31")],
        observations=[qmc.Observation(file=tmp_path / "w.csv", std=1)],
    )
    later = replace(problem, time=replace(problem.time, start="2020-01-11"))
    assert (later.time.end, later.functionals[0].time, later.observations[0].time) == (30, 20, 10)
    with pytest.raises(qmc.InputError, match="line 2: the date 2020-01-21 is before the start"):
        replace(problem, time=replace(problem.time, start="2020-01-25"))


def test_only_non_detects_with_lognormal_errors(cli, tmp_path):
    limit = "{ point = [20, 30], below = 1, std = 0.2, log = true }"
    (tmp_path / "s.toml").write_text(f"{DECAY}observation = [{limit}, {limit}]")
    likelihood = stats.lognorm(0.2, scale=u_at(400)).cdf(1) ** 2
    run = cli("run", "s.toml", "--json", "--rtol", 0.01).json
    exact = np.average(u_at(400), weights=likelihood)
    assert run["estimates"][-1]["mean"] == pytest.approx([exact], rel=0.015)
    assert not any(remark.startswith("Warning") for remark in run["remarks"])


@pytest.mark.parametrize(("step", "mass"), [("false", 35 + 20), ("true", 50 + 40)])
def test_a_dated_release_puts_its_mass_into_a_closed_block(cli, tmp_path, step, mass):
    (tmp_path / "q.csv").write_text("Date;kg/d\n01.01.2020;5\n11.01.2020;2\n31.01.2020;0\n")
    (tmp_path / "s.toml").write_text(f"""{BLOCK}
equation = {{ source = 0, diffusivity = 100 }}
time = {{ start = 2020-01-01, unit = "day", end = 30 }}
source = [{{ point = [40, 40], rate = {{ series = "q.csv", step = {step} }} }}]
functional = [{{ kind = "integral", time = 2020-01-31 }}]
""")
    run = cli("solve", "s.toml", "--json").json
    assert run["values"][0] == pytest.approx([mass], rel=1e-6)
    assert "Took 3 rows of" in " ".join(run["remarks"])


CORNERS = [(0, 0), (100, 0), (0, 100), (100, 100), (40, 50)]


@pytest.mark.parametrize(
    ("head", "row", "keys"),
    [
        ("North field\n4\nXlocation\nYlocation\nCl\nweight", "{x}\t {y} {c} 1", ', array = "Cl"'),
        ("id,x,y,z", "{i},{x},{y},{c}", ""),
        ("E,N,c\n50,60,-999", "{x},{y},{c}", ', missing = -999, columns = { x = "E", y = "N" }'),
    ],
)
def test_a_measured_plume_keeps_its_average(cli, tmp_path, head, row, keys):
    lines = [row.format(i=i, x=x, y=y, c=2 + x / 100) for i, (x, y) in enumerate(CORNERS, 1)]
    (tmp_path / "plume.dat").write_text("\n".join([head, *lines]))
    (tmp_path / "s.toml").write_text(f"""{BLOCK}
equation = {{ source = 0, diffusivity = 1 }}
data = [{{ name = "c", file = "plume.dat", fill = "nearest"{keys} }}]
time = {{ end = 1, initial = "c" }}
functional = [{{ kind = "average" }}]
""")
    assert cli("solve", "s.toml", "--json").json["values"][0] == pytest.approx([2.5])


@pytest.mark.parametrize(
    ("heading", "keys", "std"),
    [("cm", {}, 0.02), ("m", {}, 2), ("%", {}, 0.8), ("%", {"log": True}, 0.02), ("1 sd", {}, 2)],
)
def test_an_error_is_converted_to_the_unit_of_its_value(rows, heading, keys, std):
    (found,) = rows(f"x,y,value (m AOD),error ({heading}) | 1,1,40,2", **keys)
    assert found.std == pytest.approx(std)


def test_a_validators_rejection_counts_beside_the_laboratorys_qualifier(rows):
    text = "x,y,result,lab qual,validation | 1,1,0.5,U, | 2,2,9,,R | 3,3,1,XY,"
    found = rows(text, columns={"qualifier": "lab qual"})
    assert [(each.below, each.value) for each in found] == [(0.5, None), (None, 1)]
    assert "values with 'XY' under 'lab qual' count as they stand" in str(remarks_of(found))


def test_a_sheets_format_may_mark_a_non_detect_and_its_hidden_rows_are_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y", "result"], [1, 1, 0.5], [2, 2, 3], [3, 3, 4]):
        book.active.append(row)
    book.active["C2"].number_format = '0.0" U"'
    book.active["C3"].number_format = '0.0" ug/L"'
    book.active.row_dimensions[4].hidden = True
    book.save(tmp_path / "lab.xlsx")
    found = single_observations([qmc.Observation(file=tmp_path / "lab.xlsx", std=1)], None)
    assert [(each.below, each.value) for each in found] == [(0.5, None), (None, 3), (None, 4)]
    assert re.search("Warning: .*the sheet hides count too: 4", str(remarks_of(found)))


def points(tmp_path, name, text):
    (tmp_path / name).write_text(text.replace(" | ", "\n"))
    return read_array(tmp_path / name, None, 2)


def test_the_values_of_points_are_neither_a_boreholes_number_nor_a_rejected_row(tmp_path):
    text = "borehole,x,y,z,flag | 101,0,0,7, | 102,9,0,7, | 103,0,9,7, | 104,2,2,90,R"
    assert points(tmp_path, "k.csv", text).at(np.array([[[2.0, 2.0]]])) == pytest.approx(7)
    with pytest.raises(qmc.InputError, match="'10 m/d' in column 'k' is not a plain number"):
        points(tmp_path, "k.csv", "x,y,z,k | 0,0,110,10 m/d | 9,0,111,20 m/d | 0,9,112,5 m/d")


@pytest.mark.parametrize(("declared", "warnings"), [("", 1), ("nodata_value -999 | ", 0)])
def test_a_raster_warns_of_a_code_that_it_does_not_declare(tmp_path, declared, warnings):
    header = "ncols 2 | nrows 2 | xllcorner 0 | yllcorner 0 | cellsize 1"
    array = points(tmp_path, "k.asc", f"{header} | {declared}20 21 | -999 22")
    assert sum("looks like a code" in remark for remark in array.remarks) == warnings


def test_units_that_cannot_be_converted_are_a_warning(rows):
    found = rows("x,y,value (mg/kg),std (ug/kg) | 1,1,40,2")
    assert re.search("Warning: .*is not converted to mg/kg", str(remarks_of(found)))
