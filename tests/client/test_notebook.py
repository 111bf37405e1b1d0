import sys

import numpy as np
import pytest

import bewley
from benchmarks.economies import SMALL
from bewley.example_specs import load_example
from bewley_client import BewleyError, Client, Result

COARSE = {"grid": {"a": {"max": 60, "points": 60, "power": 2}}}


def received(spec):
    return Result.from_npz(bewley.solve(spec).to_npz())


@pytest.fixture(scope="module")
def reform():
    return received(load_example("capital_tax") | COARSE)


def test_the_summary_has_figures_with_errors_and_escapes_text():
    result = Result(
        {
            "prices": {"r": 0.0123456789, "<i>": None},
            "grid_error": {"prices": {"r": 0.000123}},
            "warnings": [{"code": "coarse_grid", "message": "<script>"}],
        }
    )
    page = result._repr_html_()
    assert "<td>0.0123</td><td>0.0001</td>" in page
    assert "&lt;script&gt;" in page and "&lt;i&gt;" in page and "undefined" in page


def test_xarray_labels_states_dates_and_snapshots(reform):
    data = reform.to_xarray()
    assert data["policies.saving"].dims == data["after.value"].dims == ("a", "z")
    assert data["snapshots.distribution.mass"].dims == ("snapshot_t", "a", "z")
    assert data["paths.r"].dims == data["time_error.r"].dims == ("t",)
    assert float((data["distribution.mass"] * data.a).sum()) == pytest.approx(
        data["aggregates.assets"].item()
    )


def test_pandas_gives_the_task_s_series_or_the_named_table(reform):
    paths, states = reform.to_pandas(), reform.to_pandas("states")
    np.testing.assert_array_equal(paths.index, reform["paths.t"])
    np.testing.assert_array_equal(paths["capital"], reform["paths.capital"])
    assert states.loc[(reform["grids.a"][3], reform["grids.z"][1]), "value"] == reform["value"][3, 1]
    assert reform.to_pandas("snapshots").index.names == ["snapshot_t", "a", "z"]
    with pytest.raises(KeyError, match="It has states, paths"):
        reform.to_pandas("sweep")


@pytest.mark.parametrize("package", ["pandas", "xarray"])
def test_a_missing_package_is_named(monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        getattr(Result({}), f"to_{package}")()


def test_a_result_s_picture_is_shown_and_saved(server, tmp_path):
    with Client(server.url) as client:
        result = client.solve(SMALL)
        assert client.plot(result)._repr_png_().startswith(b"\x89PNG")
        assert b"<svg" in client.download(result, tmp_path / "plot.svg").read_bytes()
        assert client.download(result, tmp_path / "plot.pdf", panel=1).read_bytes().startswith(b"%PDF")
        table = client.download(result, tmp_path / "far.csv", table="statistics").read_text()
        assert table == result.save(tmp_path / "near.csv", table="statistics").read_text()
        with pytest.raises(BewleyError, match="table: the result has no table 'paths'"):
            client.download(result, tmp_path / "none.csv", table="paths")
        with pytest.raises(BewleyError, match="no snapshot 2"):
            client.plot(result.job_id, snapshot=2)
        with pytest.raises(ValueError, match="names no job"):
            client.plot(Result({}))


def test_an_economy_s_responses_and_their_parts_are_one_table():
    result = received(load_example("hank"))
    table, data = result.to_pandas(), result.to_xarray()
    np.testing.assert_array_equal(table["Y"], result["responses.Y"])
    assert data["responses.Y"].dims == data["decomposition.hh.consumption.r"].dims
    assert float(data["agents.hh.distribution.mass"].sum()) == pytest.approx(1)
    gini = result["agents.hh.responses.wealth_gini"]
    np.testing.assert_array_equal(result.to_pandas("agents.hh.responses")["wealth_gini"], gini)
    assert data["agents.hh.responses.wealth_gini"].dims == data["responses.Y"].dims
    assert str(result).count("agents.hh.wealth_gini ") == 3
    assert result.plot(panel="hh.wealth_gini").axes[0].lines[0].get_ydata()[5] == gini[5]


@pytest.mark.parametrize("suffix", [".npz", ".json"])
def test_a_client_s_result_and_a_local_one_save_and_show_alike(tmp_path, suffix):
    local = bewley.solve("hank")
    for result in (local, Result.from_npz(local.to_npz())):
        again = bewley.read_result(result.save(tmp_path / f"saved{suffix}"))
        assert str(again) == str(result) == str(local)
        assert again.to_pandas().equals(local.to_pandas())
        assert [axes.get_title("left") for axes in result.plot().axes][:2] == ["shock", "Y"]


def test_a_state_may_have_the_name_of_a_field():
    state = {"value": {"min": 0, "max": 1, "drift": "u"}}
    spec = {"model": "control", "rho": 0.1, "states": state, "controls": {"u": {"min": -1, "max": 1}}}
    result = bewley.solve(spec | {"reward": "-(value - 0.5)^2 - u^2", "grid": {"value": {"points": 11}}})
    np.testing.assert_array_equal(result.to_xarray()["value_function"], result["value"])
    assert list(result.to_pandas().reset_index())[:2] == ["value", "value_function"]


def test_text_in_a_csv_is_no_formula(tmp_path):
    saved = Result({"aggregates": {"=1+1": -2.5, "\u03c0": np.nan}}).save(
        tmp_path / "a.csv", table="aggregates"
    )
    assert saved.read_text(encoding="utf-8") == "\ufeffname,value\n'=1+1,-2.5\n\u03c0,\n"
