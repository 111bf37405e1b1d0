"""Series as people save them give the clean file's numbers, or a message that names the cause."""

from contextlib import nullcontext

import pandas as pd
import pytest

import bewley
from bewley_client import Client
from bewley_client.datafiles.cells import DataError
from bewley_client.datafiles.series import with_series

CLEAN = {"gap": [0.5, None, -0.25, 1.0], "i": [0.01, 0.02, None, -0.03]}
ROWS = ["0.5,0.01", ",0.02", "-0.25,NA", "1,-3e-2"]
PLAIN = "\n".join(["gap,i", *ROWS])
QUARTERS = ["1999-07-01", "1999-10-01", "2000-01-01", "2000-04-01"]
MONTHS = ["1999-11-30", "1999-12-31", "2000-01-31", "2000-02-29"]


def dated(heading, dates, order=1):
    return "\n".join(
        [f"{heading},gap,i", *[f"{date},{row}" for date, row in zip(dates, ROWS, strict=True)][::order]]
    )


def series_of(given, **data):
    spec = {"variables": {"gap": 0}, "definitions": {"i": 0}, "task": {"data": {"series": given, **data}}}
    return with_series(spec)["task"]["data"]["series"]


def read(tmp_path, content, **data):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return series_of(tmp_path / "data.csv", **data)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n\n"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        ("Données, en écart;\n\n" + PLAIN.replace(",", ";") + "\n;\n;\n").encode("cp1252"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# made up\n" + PLAIN.replace(",", " , ").replace("-0", "\N{MINUS SIGN}0").upper(),
        PLAIN.replace("\n,", "\n.,").replace(",", "   "),
        PLAIN.replace("\n", ",\n") + ",",
        'gap,i\n"0,5","0,01"\n,"0,02"\n"-0,25",\n1,"-0,03"',
        "\n".join(['"gap","i"', *(f'"{k}",{row}' for k, row in enumerate(ROWS, 1))]),
        dated("", range(4)),
        "\n".join(["gap,i,remark", *(f"{row},revised" for row in ROWS)]),
        dated("quarter", ["1999Q3", "1999Q4", "2000Q1", "2000Q2"], -1),
        dated("observation_date", ["1999-07-01", "1999-10-01", "2000-01-01", "2000-04-01"]).replace(
            "NA", "NA\n,,"
        ),
        dated("when", ["7/1/1999", "10/1/1999", "1/1/2000", "4/1/2000"]),
        dated("year,quarter", ["1999,3", "1999,4", "2000,1", "2000,2"]),
        dated("date", [199907, 199910, 200001, 200004], -1),
        dated("month", ["Nov-99", "Dec-99", "Jan-00", "Feb-00"], -1),
        dated("when", ["01jul1999", "01oct1999", "01jan2000", "01apr2000"], -1),
        dated("when", ["1999-III", "1999-IV", "2000-I", "2000-II"], -1),
        dated("date", [1999.3, 1999.4, 2000.1, 2000.2]),
        PLAIN + "\n\nSource: made up in 2020",
        PLAIN.replace("gap,i", "Exported,2020\ngap,i\npercent,percent"),
        PLAIN.replace("\n,", "\nNA,").replace(",", " ").replace(".", ","),
        PLAIN.replace("\n,", "\n#N/A,"),
        ("Выпуск и ставка\n" + PLAIN).encode("cp1251"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("gap,i", "gap,i\n-,%"),
        # Row numbers or a count of rows, beside dates that fall.
        *(
            dated(f"{name},date", [f"{3 - k},{date}" for k, date in enumerate(QUARTERS)], -1)
            for name in ("", "X", "t", "Unnamed: 0")
        ),
        dated(",date", ["3,158", "2,159", "1,160", "0,161"], -1),
        dated(",date", ["3,36342", "2,36434", "1,36526", "0,36617"], -1),
        dated("quarter,year", ["Q3,1999", "Q4,1999", "Q1,2000", "Q2,2000"], -1),
        dated("year,month,day", [date.replace("-", ",") for date in MONTHS], -1),
        dated("when", ["1976m11", "1976m12", "1977m1", "1977m2"], -1),
        dated("when", ["Nov-01", "Dec-01", "Jan-02", "Feb-02"], -1),
        dated("when", ["1/1/50", "1/1/70", "1/1/90", "1/1/10"], -1),
        dated("Datum", ["01.07.1999", "01.10.1999", "01.01.2000", "01.04.2000"], -1),
        dated("", [f"{date} 00:00:00+01:00" for date in MONTHS], -1),
        # As the ECB, Eurostat and the ONS lay their files out.
        dated("DATE,TIME PERIOD", [f"{date},{date[:7]}" for date in MONTHS], -1),
        dated(
            "DATAFLOW,LAST UPDATE,geo,OBS_FLAG,TIME_PERIOD",
            [f"ESTAT:X(1.0),07/03/24 23:00:00,DE,,2000-Q{k}" for k in (1, 2, 3, 4)],
            -1,
        ).replace("NA", ":"),
        dated("Title", ["1999 NOV", "1999 DEC", "2000 JAN", "2000 FEB"]).replace(
            "gap,i", "gap,i\nCDID,AB12,CD34\nUnit,%,%\nRelease date,30-09-2024,30-09-2024\nImportant notes,,"
        ),
    ],
)
def test_the_same_numbers(tmp_path, content):
    assert read(tmp_path, content) == CLEAN


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "a line with the names"),
        ("\n".join(ROWS), "a line with the names"),
        (b"PK\3\4\24\0\0\0\b\0\0\0!", "workbook"),
        (PLAIN.replace(".", ","), "decimal commas"),
        (PLAIN.replace("0.02", "2%"), "line 3, column 'i'"),
        (PLAIN.replace("gap", "i"), "two columns"),
        (PLAIN.replace("NA", "NA\n,"), "line 5 is empty"),
        (dated("date", ["2000Q1", "2000Q2", "2000Q3", "Mean"]), "line 5 has 'Mean' for its date"),
        (dated("date", [1990, 1991, 1992, ""]), "line 5 has '' for its date"),
        (dated("date", ["spring", "summer", "autumn", "winter"]), "line 2 has 'spring' for its date"),
        (PLAIN.replace("NA", "NA\nRevised from here"), "If it is a note"),
        (PLAIN + "\n" + PLAIN, "line 6, column 'gap'"),
        (PLAIN + "\ninf,inf", "line 6, column 'gap'"),
        (PLAIN.replace("0.02", "0.02 p"), "line 3, column 'i'"),
        (dated("sasdate", QUARTERS).replace("gap,i", "gap,i\nTransform:,5,2"), "line 2 has 'Transform:'"),
        (
            dated("when", QUARTERS).replace("gap,i", "gap,i\nfactors,0,1\ntransform,5,2"),
            "line 2 has 'factors'",
        ),
        (
            dated(",date", [f"{k},{year}" for k, year in enumerate([1990, 1991, 1993, 1994])]),
            "line 4 the dates skip",
        ),
        (dated("Title", ["1999", "2000", "1999 Q1", "1999 Q2"]), "line 4 has '1999 Q1'"),
        (dated("", range(4), -1), "line 3 the row numbers fall"),
        ("date,gap\n1/2/2000,1\n2/1/2000,2", "line 3 the dates may rise or fall"),
        ("geo,2000-Q1,2000-Q2\ngap,0.5,1", "the dates run along line 1"),
        ('gap,i\n"1,956",1\n987,2', "line 2, column 'gap': '1,956' could be 1956 or 1.956"),
        ('gap,i\n987,0.5\n"-1,956",2', "line 3, column 'gap': '-1,956' could be"),
        ("gap\n1,956\n2,003", "line 2, column 'gap': '1,956' could be"),
        ("gap;i\n1.956;1\n987;2", "line 2, column 'gap': '1.956' could be"),
        ("gap\ti\n1.956\t0,5\n987\t2", "line 2, column 'gap': '1.956' could be"),
        ("gap;i\n0,5;1\n0.25;2", "line 3, column 'gap': the column has both"),
        ("gap,i\n987,1\n1,956,\n", "line 3 has 3 cells"),
        ("gap\n" + "1\n" * 20_001, "the limit is 20,000"),
        ("gap\n1\n\n2\n3", "line 3 is empty"),
        (dated("date", ["1999Q3", "1999Q4", "2000Q1", "2000Q3"]), "at line 5 the dates skip"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, content, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize("content", ["gap;i\n1,956;0,5\n2;1", "gap,i\n1.956,1\n2,1", "gap\n1,956\n2,00"])
def test_three_decimals_are_read_where_the_mark_is_clear(tmp_path, content):
    assert read(tmp_path, content)["gap"] == [1.956, 2]


@pytest.mark.parametrize(
    ("dates", "data", "cause"),
    [
        *((MONTHS, {"period": period}, None) for period in (1 / 12, 0.083, 1 / 3, 1)),
        *((QUARTERS, {"period": period}, None) for period in (0.25, 1, 3)),
        (["2000-01-07", "2000-01-14", "2000-01-21", "2000-01-28"], {"period": 1 / 52}, None),
        (["1/1/2000", "2/1/2000", "3/1/2000", "4/1/2000"], {"period": 1 / 12}, None),
        (range(4), {"period": 0.7}, None),
        (range(1990, 1994), {"period": 0.2, "time_unit": 5}, None),
        (QUARTERS, {"period": 1, "time_unit": "quarter"}, None),
        (
            MONTHS,
            {"period": 0.25},
            "line 2 and line 3 are a month apart.* 0.0833333 in years, 0.333333 in quarters",
        ),
        (QUARTERS, {"period": 1 / 12}, "a quarter apart"),
        (range(1990, 1994), {"period": 0.25}, "a year apart"),
        (MONTHS, {"period": 1, "time_unit": "quarter"}, "should be 0.333333 in quarters.$"),
    ],
)
def test_dates_are_a_period_apart(tmp_path, dates, data, cause):
    with pytest.raises(DataError, match=cause) if cause else nullcontext():
        assert read(tmp_path, dated("date", dates), **data) == CLEAN


def test_a_name_keeps_its_accents_in_windows_encoding(tmp_path):
    assert read(tmp_path, "écart\n1\n2".encode("cp1252"), noise={"écart": 1}) == {"écart": [1, 2]}


def test_a_workbook_s_first_sheet_is_read(tmp_path):
    frame, file = pd.DataFrame(CLEAN, pd.to_datetime(QUARTERS)), tmp_path / "data.xlsx"
    with pd.ExcelWriter(file) as book:
        frame[::-1].to_excel(book, sheet_name="data", startrow=2, startcol=1)
        (2 * frame).to_excel(book, sheet_name="more")
    assert series_of(file, period=0.25) == CLEAN
    frame.drop(frame.index[2]).to_excel(file)
    with pytest.raises(DataError, match="at row 4 of the first sheet the dates skip"):
        series_of(file)
    file.write_text(PLAIN)
    with pytest.raises(DataError, match="no workbook"):
        series_of(file)


def test_frames_and_their_columns_get_the_same_checks():
    frame = pd.DataFrame(CLEAN, pd.to_datetime(MONTHS))[::-1]
    by_quarter = frame.set_axis(pd.MultiIndex.from_tuples([(2000, 2), (2000, 1), (1999, 4), (1999, 3)]))
    for given in (frame, dict(frame), frame.reset_index(), by_quarter):
        assert series_of(given, period=1) == CLEAN
        with pytest.raises(DataError, match="apart"):
            series_of(given, period=0.5)
    with pytest.raises(DataError, match="at row 2 the dates skip"):
        series_of(frame.drop(frame.index[2]).reset_index())
    with pytest.raises(DataError, match="different dates"):
        series_of({"gap": frame["gap"][1:], "i": frame["i"][:-1]})


def test_a_frame_and_a_file_give_the_same_likelihood_here_and_on_a_server(server, tmp_path):
    spec = bewley.example("estimate")
    task, data = spec["task"], spec["task"]["data"]
    data["time_unit"] = "year"
    task["unknowns"], data["series"]["i"][3] = {}, None
    expected = bewley.solve(spec)["log_likelihood"]
    frame = pd.DataFrame(data["series"], pd.period_range("2000Q1", periods=80, freq="Q"))
    frame.to_csv(tmp_path / "data.csv", sep=";", decimal=",")
    with Client(server.url) as client:
        for data["series"] in (frame, dict(frame), tmp_path / "data.csv"):
            assert [each(spec)["log_likelihood"] for each in (bewley.solve, client.solve)] == [
                pytest.approx(expected)
            ] * 2
    data["series"] = str(tmp_path / "data.csv")
    assert "reads no file" in server.http.post("/v1/solve", json=spec).json()["detail"]


OFFICE = "National accounts\nQuarter,Real GDP,Exports,Rate (%),i\n2000Q2,101.5,7 p,1.5,9\n2000Q1,100,6,,8\n"


def test_columns_choose_and_name_the_series(tmp_path):
    columns, expected = {"gap": "real gdp", "i": "Rate (%)"}, {"gap": [100, 101.5], "i": [None, 1.5]}
    assert read(tmp_path, OFFICE, columns=columns) == expected
    frame = pd.read_csv(tmp_path / "data.csv", skiprows=1, index_col=0)
    assert series_of(frame, columns=columns) == expected
    twice = read(tmp_path, OFFICE, columns={"gap": "Real GDP", "i": "Real GDP"})
    assert twice["gap"] == twice["i"] == expected["gap"]


def test_a_column_that_the_file_lacks_is_named(tmp_path):
    with pytest.raises(DataError, match=r"has no column 'Real GNP'\. Did you mean 'Real GDP'"):
        read(tmp_path, OFFICE, columns={"gap": "Real GNP"})


@pytest.mark.parametrize(
    "cell", ["-1,209,069.3", "-1.209.069,3", "-1 209\N{NO-BREAK SPACE}069,3", "-1'209'069.3"]
)
def test_marks_of_thousands_that_can_be_nothing_else_are_read(tmp_path, cell):
    assert read(tmp_path, f"gap;i\n{cell};1\n7;2\n")["gap"] == [-1209069.3, 7]


def test_a_number_that_is_ambiguous_beside_those_is_still_refused(tmp_path):
    with pytest.raises(DataError, match="could be 9069 or"):
        read(tmp_path, 'gap,i\n"9,100.5",1\n"9,069",2\n')
