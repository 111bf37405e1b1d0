"""A user's text stays text, in a terminal, a picture and a refusal; and YAML means what it says."""

import io
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from xml.dom import minidom

import matplotlib
import pytest
import yaml

import bewley
from benchmarks.economies import SMALL
from bewley.documents.reading import read_document
from bewley_client import BewleyError
from bewley_client._jobs import encode_spec
from bewley_service.cli import main

CONTROLS = "\x1b[2J\x00\x0b\r\x7f\x9b\u202e\uffff"
GREEK = "\u03c1 = 0.05, caf\u00e9, \U0001d6fe"


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_the_summary_and_the_json_are_printed_in_any_encoding(encoding, monkeypatch):
    def printed(*options):
        monkeypatch.setattr(
            sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), encoding, write_through=True)
        )
        assert main(["solve", "household", "--set", f"description={GREEK}", *options]) == 0
        return raw.getvalue()

    assert printed().startswith(GREEK.encode(encoding, "backslashreplace"))
    assert json.loads(printed("--json").decode("utf-8"))["spec"]["description"] == GREEK


def test_control_characters_reach_no_picture_and_no_summary(tmp_path):
    result = bewley.solve(SMALL | {"description": f"My{CONTROLS}economy"})
    file = result.save(tmp_path / "picture.svg", panel=0, compare=result)
    assert minidom.parse(str(file)).documentElement.tagName == "svg"
    assert "economy" in file.read_text()
    assert (str(result) + result._repr_html_()).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "change",
    [
        {CONTROLS: 1},
        {"parameters": {CONTROLS: 1}},
        {"means": {"x": f"a + {CONTROLS}"}},
        {"task": {"type": "sweep", "parameter": CONTROLS, "values": [1]}},
    ],
)
def test_a_refusal_writes_control_characters_out(change):
    with pytest.raises(bewley.SolveError) as caught:
        bewley.solve(SMALL | change)
    error = caught.value
    assert "\\x1b" in str(error)
    assert "".join([str(error), *error.args, *(each["message"] for each in error.errors)]).isprintable()


def test_a_pointer_still_leads_to_the_field():
    with pytest.raises(bewley.SolveError) as caught:
        bewley.solve(SMALL | {"a\tb": 1})
    assert caught.value.errors[0]["pointer"] == "/a\tb"


def test_so_do_the_command_and_the_client(capsys):
    name = "no\x1b[2J\nfile"
    assert main(["solve", name]) == 1
    assert "no\\x1b[2J\\nfile" in capsys.readouterr().err
    with pytest.raises(BewleyError, match=r"no\\x1b\[2J\\nfile"):
        encode_spec({"task": {"data": {"series": name}}})


def test_threads_that_save_figures_leave_the_user_s_settings_and_get_the_same_picture(tmp_path):
    result = bewley.solve(SMALL)
    alone = result.save(tmp_path / "alone.svg", panel=0).read_bytes()
    with matplotlib.rc_context({"font.size": 17}), ThreadPoolExecutor(3) as pool:
        before = dict(matplotlib.rcParams)
        saved = pool.map(lambda k: result.save(tmp_path / f"{k}.svg", panel=0), range(3))
        matplotlib.rcParams["hist.bins"] = before["hist.bins"] = 33
        assert {file.read_bytes() for file in saved} == {alone}
        assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    "last",
    [
        "{<<: *a, y: 5}",
        "{y: 5, <<: *a}",
        "{<<: [*a, *b], z: 6}",
        "{<<: [*b, *a]}",
        "{<<: {<<: *a, x: 7}, w: {<<: *b}}",
        "{'<<': *a}",
    ],
)
def test_a_merge_key_is_read_as_pyyaml_reads_it(last):
    text = f"a: &a {{x: 1, y: 2}}\nb: &b {{y: 3, z: 4}}\nc: {last}"
    assert read_document(text.encode(), ".yaml") == yaml.safe_load(text)


def test_an_overridden_state_keeps_its_place():
    assert list(read_document(b"a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}", ".yaml")["b"]) == ["x", "y"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: {<<: 1}", "line 1, column 5: '<<' takes an object"),
        ("a: &a {x: 1}\nb: {<<: *a, <<: *a}", "line 2, column 13: '<<' is given twice"),
        ("a: &a {x: 1}\nb: {<<: *a, x: 2, x: 3}", "b.x: is given 2 times"),
        ("a: {<<: {x: 1, x: 2}}", "a.x: is given 2 times"),
        ("a: &a {<<: *a}", "nested"),
        ("[a, b]: 1", "a field's name should be text"),
    ],
)
def test_a_faulty_merge_is_refused_with_its_place(text, cause):
    with pytest.raises(bewley.SolveError) as caught:
        read_document(text.encode(), ".yaml")
    assert cause in caught.value.detail


def test_the_api_writes_control_characters_out_too(http, solved):
    detail = http.get(f"{solved}/result", params={"fields": CONTROLS}).json()["detail"]
    assert "\\x1b" in detail and detail.isprintable()
