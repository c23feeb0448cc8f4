"""Tables of times: their dates, their numbers, and what is refused."""

import re
from datetime import date

import numpy as np
import pytest

from qmc_dolfinx import InputError
from qmc_dolfinx.core.tables.calendar import Calendar
from qmc_dolfinx.core.tables.keys import TableKeys
from qmc_dolfinx.core.tables.series import ROLES, read_time_table

DAYS = Calendar("2021-03-01", "day")


@pytest.fixture
def series(tmp_path):
    def read(text, calendar=DAYS, column=None, step=False, **keys):
        path = tmp_path / "rates.csv"
        path.write_text(text.replace(" | ", "\n"), "utf-8")
        table = read_time_table(path, TableKeys.of(keys, ROLES), column, is_stepwise=step)
        return table.dated(calendar)

    return read


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("date,q | 2021-03-02,1 | 2021-04-01,2", [1, 31]),
        ("Datum;q | 02.03.2021;1 | 01.04.21;2", [1, 31]),
        ("date,q | 3/2/2021,1 | 3/14/2021,2", [1, 13]),
        ("date,q | 2/3/2021,1 | 14/3/2021,2", [1, 13]),
        ("date (dd/mm/yyyy),q | 2/3/2021,1 | 1/4/2021,2", [1, 31]),
        ("date (mm/dd/yy),q | 3/2/21,1 | 4/1/21,2", [1, 31]),
        ("date,q | 20210302,1 | 20210401,2", [1, 31]),
        ("month,q | 2021-03,1 | 2021-05,2", [0, 61]),
        ("date,q | 2 March 2021,1 | 01-Apr-21,2", [1, 31]),
        ("year,month,day,q | 2021,3,2,1 | 2021,4,1,2", [1, 31]),
        ("date,time,q | 2021-03-02,06:00,1 | 2021-03-02,6:00 PM,2", [1.25, 1.75]),
        ("date time q | 2021-03-02 12:00 1 | 2021-03-03 00:00 2", [1.5, 2]),
        ("time,q | 2021-03-02T06:00Z,1 | 2021-03-02T24:00Z,2", [1.25, 2]),
        ("2021-02-28,1 | 2021-03-02,2", [-1, 1]),
        ("date,q | 2021-04-01,2 | 2021-03-02,1", [1, 31]),
        ("time (h),q | 12,1 | 36,2", [0.5, 1.5]),
        ("Time (weeks),q | 1,1 | 3,2", [7, 21]),
        ("Time,q | h,kg/d | 12,1 | 36,2", [0.5, 1.5]),
        ("Year,q | 2021,1 | 2022,2", [-59, 306]),
        ("Year,Month,q | 2021,Mar,1 | 2021,May,2", [0, 61]),
        ("YYYYMMDD,HH,q | 20210302,6,1 | 20210302,24,2", [1.25, 2]),
        ("MESS_DATUM;q | 2021030206;1 | 2021030218;2", [1.25, 1.75]),
        ("TOA5,x | TIMESTAMP,q | TS,m3/h | ,Avg | 2021-03-02,1 | 2021-03-03,2", [1, 2]),
        (",totim,q | 0,0.5,1 | 1,4.0,2", [0.5, 4]),
    ],
)
def test_the_usual_spellings_of_time(series, text, times):
    table = series(text)
    assert (table.times.tolist(), table.values.tolist()) == (times, [1, 2])


def test_the_start_its_zone_and_the_unit(series):
    text = "date,q | 2021-03-27T12:00+01:00,1 | 2021-03-28T12:00+02:00,2"
    assert series(text, Calendar("2021-03-27T10:00:00+00:00", "hour")).times.tolist() == [1, 24]
    in_utc = Calendar("2021-03-14T00:00:00+00:00", "hour")
    beside = "datetime,tz_cd,q | 2021-03-14 01:00,EST,1 | 2021-03-14 03:00,EDT,2"
    above = '"Date Time, GMT-05:00",q | 2021-03-14 01:00,1 | 2021-03-14 02:00,2'
    assert series(beside, in_utc).times.tolist() == series(above, in_utc).times.tolist() == [6, 7]
    with pytest.raises(InputError, match="several time zones"):
        series(text)
    with pytest.raises(InputError, match=r"has dates: under \[time\], give the date"):
        series(text, Calendar())
    assert Calendar("2020-01-01", "year").time_of("end", date(2024, 1, 1)) == 4


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("time\tq | 0\t950.5 | 1\t1,250.0 | 2\t1,100", [950.5, 1250, 1100]),
        ("time\tq | 0\t1,250 | 1,200,000\t2.5", [1250, 2.5]),
        ("time;q | 0;950,5 | 1;1,250", [950.5, 1.25]),
        ("time;q | 0;1.250,5 | 1;1.100", [1250.5, 1100]),
        ("time;q | 0;1'250.5 | 1;1 100", [1250.5, 1100]),
        ("time q | 0 1.5D+03 | 1 −2", [1500, -2]),
        ("time,q | 0,-1200 | 1,-999 | 2,-800", [-1200, -999, -800]),
    ],
)
def test_a_mark_in_a_number_is_read_as_the_column_shows_it(series, text, values):
    assert series(text).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,q | 2/3/2021,1 | 4/3/2021,2", "may be day/month/year or month/day/year"),
        ("date,q | 13/3/2021,1 | 3/14/2021,2", "line 3: '3/14/2021' in column 'date' has its day"),
        ("date,q | 2021-02-27,1 | 2021-02-30,2", "line 3: '2021-02-30' in column 'date' is not a"),
        ("date,q | 44257,1 | 44258,2", "line 2: '44257' in column 'date' is not a date"),
        ("time\tq | 0\t950.5 | 4\t1,250", "line 3: '1,250' in column 'q' may be 1.250 or 1250"),
        ("time,q | 0,2 | 5,-9999 | 6,2", "line 3: '-9999' in column 'q' looks like a code"),
        ("time,q | 0,2 | 5,-999.9 | 6,2", "missing = [-999.9]"),
        ("time,q | 0,2 | 5, | 6,2", "line 3: the value is missing"),
        ("time,q | 0,2 | 5,<1", "line 3: '<1' in column 'q' is a limit"),
        ("day,hour,q | 0,0,0 | 0,6,1 | 0,12,0", "has both 'day' and 'hour' for time"),
        ("time,q | 0,0 | 0,1 | 0,0", "line 3: three rows have one time"),
        ("a,b,q | 0,1,2 | 1,2,3", "no column for time; it has 'a', 'b', 'q'"),
        ('time,q | 0,"1 | 1,2 | 2,3', "line 2: a quote is never closed"),
    ],
)
def test_a_doubt_is_refused_with_its_line_and_cause(series, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        series(text)


def test_the_keys_settle_each_doubt_and_the_remark_says_what_was_taken(series):
    text = "a,b,q,flag | 0,1,2,A | 1,2,-999,A | 2,3,4,P"
    table = series(text, columns={"time": "B", "value": 3}, missing=[-999])
    assert (table.times.tolist(), table.values.tolist()) == ([1, 3], [2, 4])
    assert re.fullmatch(
        r"Warning: took 2 rows of \S+, with 'b' as time, 'q' as value; "
        r"left out the columns 'a', 'flag', and line 3 with no value\.",
        *table.remarks,
    )
    assert series(text, columns={"time": "b"}, column="q", missing=[]).values[1] == -999


@pytest.mark.parametrize(("end", "warnings"), [("2021-03-31", 0), ("2021-03-20", 1)])
def test_a_pause_between_periods_is_not_filled_in_silence(series, end, warnings):
    text = f"Start date,End date,q | 2021-03-01,{end},5 | 2021-04-01,2021-04-30,2"
    table = series(text, step=True, columns={"time": "Start date"})
    assert sum("Add a row for each pause" in remark for remark in table.remarks) == warnings


def test_a_stepwise_series_holds_each_value_until_the_next_row(series):
    table = series("date,q | 2021-03-01,5 | 2021-03-11,0 | 2021-03-21,2", step=True)
    assert table.at(np.array([0, 9.99, 10.01, 19.99, 20.01, 99])).tolist() == [5, 5, 0, 0, 2, 2]


@pytest.mark.parametrize(
    "text",
    [
        "day,well,rate | 0,A,1 | 1,B,10 | 2,A,3",
        "day,pipe,rate | 0,A,1 | 0,B,10 | 2,A,3 | 2,B,20",
        "day,units,rate | 0,kg,1 | 1,t,10",
    ],
)
def test_the_rows_of_several_stations_are_not_spliced(series, text):
    with pytest.raises(InputError, match=r"line 3: .* several series"):
        series(text)
    assert series(text, columns={"name": ""}).values[1] == 10


def test_words_beside_a_jump_do_not_make_two_series(series):
    table = series("day,pump,rate | 0,on,1 | 5,on,1 | 5,off,0 | 9,off,0")
    assert table.values.tolist() == [1, 1, 0, 0]


def test_a_rejected_row_is_left_out_and_a_limit_is_doubted(series):
    table = series("day,load,flag | 0,1, | 3,90,R | 5,2,J")
    assert table.values.tolist() == [1, 2]
    assert re.match("Warning: .* line 3 with the qualifier R", table.remarks[0])
    assert re.match(
        "Warning: .* with 'U' under 'flag'", series("t,c,flag | 0,1,U | 1,2,").remarks[0]
    )
    assert len(series("day,load,flag | 0,1, | 3,90,R", columns={"qualifier": ""}).values) == 2


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Date,Time,Flow | 2021-03-01,1800,1 | 2021-03-02,0600,2", [0.75, 1.25]),
        ("Month,Load | 202103,1 | 202104,2", [0, 31]),
        ("From,To,Load | 2021-03-01,2021-03-03,1 | 2021-03-04,2021-03-09,2", [0, 3]),
        (
            "Weir 4 | Time step: 1 day | Date Time,Flow | 2021-03-01 00:00,1 | 2021-03-02 12:00,3",
            [0, 1.5],
        ),
    ],
)
def test_times_as_loggers_and_offices_write_them(series, text, times):
    assert series(text).times == pytest.approx(times)


@pytest.mark.parametrize("title", ["# Time zone: UTC", "All times are in GMT"])
def test_a_zone_above_the_header_counts(series, title):
    calendar = Calendar("2021-03-01T00:00:00+06:00", "hour")
    table = series(f"{title} | date,flow | 2021-03-01 00:00,1 | 2021-03-01 01:00,2", calendar)
    assert table.times == pytest.approx([6, 7])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,value,well | 0,1,Well #1 | 1,5,Well #2", "several series"),
        ("date,time,value | 2021-03-01,1030,1 | 2021-03-02,1430,2", "both 'date' and 'time'"),
    ],
)
def test_what_could_mean_two_things_is_refused(series, text, message):
    with pytest.raises(InputError, match=message):
        series(text)
