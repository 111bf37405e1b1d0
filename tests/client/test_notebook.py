import sys

import numpy as np
import pytest

import solvers
from benchmarks.economies import SMALL
from bewley_client import BewleyError, Client, Result
from solvers.examples import load_example

COARSE = {"grid": {"a": {"max": 60, "points": 60, "power": 2}}}


def received(spec):
    return Result.from_npz(solvers.solve(spec).to_npz())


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
    assert "<td>0.0123457</td><td>0.00012</td>" in page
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
