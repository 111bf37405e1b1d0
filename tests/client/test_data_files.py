"""Series as people save them give the clean file's numbers, or a message that names the cause."""

import pandas as pd
import pytest

import bewley
from bewley_client import Client
from bewley_client._views.data import DataError, with_series

CLEAN = {"gap": [0.5, None, -0.25, 1.0], "i": [0.01, 0.02, None, -0.03]}
ROWS = ["0.5,0.01", ",0.02", "-0.25,NA", "1,-3e-2"]
PLAIN = "\n".join(["gap,i", *ROWS])


def dated(heading, dates, order=1):
    return "\n".join(
        [f"{heading},gap,i", *[f"{date},{row}" for date, row in zip(dates, ROWS, strict=True)][::order]]
    )


def read(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    spec = {"variables": {"gap": 0}, "definitions": {"i": 0}, "task": {"data": {"series": "data.csv"}}}
    return with_series(spec, tmp_path)["task"]["data"]["series"]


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
    ],
)
def test_the_same_numbers(tmp_path, content):
    assert read(tmp_path, content) == CLEAN


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "a line with the names"),
        ("\n".join(ROWS), "a line with the names"),
        (b"PK\3\4...", "workbook"),
        (PLAIN.replace(".", ","), "decimal commas"),
        (PLAIN.replace("0.02", "2%"), "line 3, column 'i'"),
        (PLAIN.replace("gap", "i"), "two columns"),
        (PLAIN.replace("NA", "NA\n,"), "line 5 is empty"),
        (dated("date", ["2000Q1", "2000Q2", "2000Q3", "Mean"]), "line 5 has 'Mean' for its date"),
        (dated("date", [1990, 1991, 1992, ""]), "line 5 has '' for its date"),
        (dated("date", ["spring", "summer", "autumn", "winter"]), "line 2 has 'spring' for its date"),
        (PLAIN + "\nSource: made up", "If it is a note"),
        ("gap\n1\n\n2\n3", "line 3 is empty"),
        (dated("date", ["1999Q3", "1999Q4", "2000Q1", "2000Q3"]), "at line 5 the dates skip"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, content, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, content)


def test_a_frame_and_a_file_give_the_same_likelihood_here_and_on_a_server(server, tmp_path):
    spec = bewley.example("estimate")
    task, data = spec["task"], spec["task"]["data"]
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
