import json

import numpy as np
import pytest
from matplotlib import rc_context

from bewley import Result, solve
from bewley.example_specs import load_example
from bewley_client.results.plots import NotDrawnError
from bewley_client.results.plots.style import render
from bewley_service.cli import main

ROUGH = {"solver": {"estimate_error": False}}
OU = {
    "type": "ou",
    "mean": 1,
    "reversion": 0.3,
    "volatility": 0.1,
    "grid": {"min": 0.6, "max": 1.4, "points": 9},
}
TWO_STATES = {
    "model": "control",
    "rho": 0.1,
    "states": {
        "x": {"min": -1, "max": 1, "drift": "u", "volatility": 0.2},
        "y": {"min": -1, "max": 1, "drift": "x - y", "volatility": 0.2},
    },
    "controls": {"u": {"min": -2, "max": 2}},
    "reward": "-x^2 - y^2 - u^2",
    "grid": {"x": {"points": 21}, "y": {"points": 21}},
}


def small(name, **changes):
    spec = load_example(name)
    return solve(spec | ROUGH | changes)


def coarse(top, points=60):
    return {"a": {"max": top, "points": points, "power": 2}}


def panels(result, snapshot=None):
    figure = result.plot(snapshot=snapshot)
    return {axes.get_title("left"): axes for axes in figure.axes if axes.get_title("left")}


CASES = {
    "Lorenz curve": lambda: small("household"),
    "Joint density": lambda: small("household", income=OU, grid=coarse(20)),
    "Asset supply": lambda: small("asset_supply", grid=coarse(5)),
    "Saving": lambda: small("skiba", grid={"k": {"min": 0.1, "max": 6, "points": 100}}),
    "Stopping region": lambda: small(
        "stopping", exogenous=OU, profit="z*x^0.5", grid={"x": {"min": 0, "max": 2, "points": 60}}
    ),
    "Pareto tail": lambda: small("risky_asset", grid=coarse(2000, 200)),
    "Wealth by age": lambda: small("life_cycle", life_cycle={"length": 40, "steps": 20}, grid=coarse(40)),
    "Inaction region, z = 0.5": lambda: small(
        "two_asset", grid={"b": {"max": 40, "points": 22}, "a": {"max": 70, "points": 20}}
    ),
    "Distribution of y": lambda: solve(TWO_STATES | ROUGH),
    "Histories of a": lambda: small("panel"),
    "gap": lambda: small("estimate"),
    "Mean of ore": lambda: small("mine", grid={"ore": {"points": 30}}),
    "Simulated capital": lambda: small("krusell_smith", grid=coarse(200)),
}


@pytest.fixture(scope="module")
def reform():
    return small("capital_tax", grid=coarse(60))


@pytest.mark.parametrize("title", CASES)
def test_each_kind_of_result_has_its_panel_and_all_axes_are_labelled(title):
    drawn = panels(CASES[title]())
    assert title in drawn
    assert all(axes.get_xlabel() and axes.get_ylabel() and axes.has_data() for axes in drawn.values())


def test_the_mass_at_the_limit_is_a_point_and_the_axis_is_cropped():
    result = small("household", grid=coarse(100, 300))
    figure = result.plot()
    (stems,) = (axes for axes in figure.axes if axes.get_ylabel().startswith("point mass"))
    (dot,) = (line.get_xydata()[0] for line in stems.lines if line.get_marker() == "o")
    assert dot == pytest.approx([result["grids.a"][0], result["distribution.mass"][0, 0]])
    top = stems.get_xlim()[1]
    assert top < 20
    assert result["distribution.mass"][result["grids.a"] <= top].sum() > 0.995


def test_snapshots_differ_on_the_same_axes(reform):
    first, last = (reform.plot(snapshot=index).axes for index in (0, 3))
    assert [axes.axis() for axes in first] == [axes.axis() for axes in last]
    assert not np.allclose(first[0].lines[0].get_ydata(), last[0].lines[0].get_ydata())
    with pytest.raises(NotDrawnError, match="0 to 3"):
        reform.plot(snapshot=4)


def test_a_transition_shows_paths_and_welfare(reform):
    assert {"Interest rate r", "Capital", "Welfare gain", "Distribution of wealth a"} <= set(panels(reform))


def test_names_are_not_read_as_mathtext():
    text = r"$\broken{$"
    series = {"parameter": "rho", "values": np.arange(3.0), "aggregates": {text: np.arange(3.0)}}
    result = Result({"spec": {"model": "control", "task": {"type": "sweep"}}, "sweep": series})
    with rc_context({"svg.fonttype": "none"}):
        assert text.encode() in render(result.plot(), "svg")


@pytest.mark.parametrize(("name", "start"), [("plot.png", b"\x89PNG"), ("plot.SVG", b"<?xml")])
def test_the_command_saves_a_picture(tmp_path, name, start):
    (tmp_path / "spec.json").write_text(json.dumps(load_example("menu_cost")))
    assert main(["solve", str(tmp_path / "spec.json"), "--out", str(tmp_path / name)]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_control_named_stop_is_only_a_control():
    spec = load_example("control") | {"controls": {"stop": {"min": 0, "max": 5}}}
    states = {"k": {"min": 0.5, "max": 12, "drift": "stop - 0.1*k"}}
    spec |= {"states": states, "reward": "k^0.4 - stop - stop^2/k", "grid": {"k": {"points": 40}}}
    result = solve({name: value for name, value in spec.items() if name not in ("exogenous", "means")})
    axes = panels(result)["Control stop"]
    assert "stopping region" not in [patch.get_label() for patch in axes.patches]
    assert render(axes.figure, "png").startswith(b"\x89PNG")


def test_a_point_mass_is_labelled_with_its_total_over_levels():
    result = solve(load_example("household") | {"grid": {"a": {"points": 2}}})
    texts = [text.get_text() for axes in result.plot().axes for text in axes.texts]
    assert texts == ["100% at the limit in all"]


def test_a_sweep_marks_the_values_that_failed():
    task = {"type": "sweep", "parameter": "r", "values": [0, 0.02, 0.06]}
    axes = solve(load_example("household") | {"task": task}).plot().axes[0]
    assert [line.get_xdata()[0] for line in axes.lines if line.get_label() == "no result"] == [0.06]


def test_one_panel_has_the_economy_s_name_and_another_result_s_curves():
    first, second = (small("household", r=rate, grid=coarse(20)) for rate in (0.01, 0.03))
    figure = second.plot("saving", compare=first)
    (axes,) = figure.axes
    assert figure.get_suptitle().startswith("A household that saves")
    dashed = [line.get_ydata() for line in axes.lines if line.get_linestyle() == "--"]
    np.testing.assert_array_equal(np.transpose(dashed), first["policies.saving"][: len(dashed[0])])
    with pytest.raises(NotDrawnError, match="0 'Consumption', 1 'Saving'"):
        second.plot("wages")
