"""Results of agents with regimes and moves, in each of their forms."""

import csv

import numpy as np
import pytest

import bewley
from bewley_client.results.plots.flows import flows_between

# Dixit's closed form, with the example's numbers.
OPENS, CLOSES = np.log(1.4667), np.log(0.7657)
HOMES = bewley.example("rent_or_own") | {"grid": {"a": {"points": 200}}}


@pytest.fixture(scope="module")
def homes():
    return bewley.solve(HOMES)


@pytest.fixture(scope="module")
def plants():
    return bewley.solve(bewley.example("dixit"))


def panels(result, **options):
    return {axes.get_title("left"): axes for axes in result.plot(**options).axes}


@pytest.mark.parametrize("suffix", ["npz", "json"])
def test_regimes_name_an_axis_of_a_stored_result(homes, tmp_path, suffix):
    result = bewley.read_result(homes.save(tmp_path / f"result.{suffix}"))
    data = result.to_xarray()
    assert data["value"].dims == ("a", "z", "regime")
    assert data["distribution.mass"].sel(regime="owner").sum() == pytest.approx(homes["aggregates.owner"])
    assert data["value"].sel(regime="renter", a=slice(None, -0.01)).isnull().all()
    assert (data["policies.c"].isnull() >= (data["policies.buy"] == 1)).all()
    assert result.to_pandas("statistics.flows").loc["renter", "buy"] == pytest.approx(homes["aggregates.buy"])
    assert "share of agents  0.333  0.667" in str(result)


def test_a_csv_file_has_a_row_for_each_regime(homes, tmp_path):
    rows = list(csv.DictReader(homes.save(tmp_path / "states.csv").read_text().splitlines()))
    renters = [row for row in rows if row["regime"] == "renter"]
    assert sum(float(row["distribution.mass"]) for row in renters) == pytest.approx(
        homes["aggregates.renter"]
    )
    assert renters[0]["value"] == ""


@pytest.mark.parametrize("entry", [{"at": {"log_price": 0}}, {"at": {"log_price": 1}, "rate": 0.3}])
def test_flows_into_each_regime_balance_those_out(entry):
    """From a price of 1 in logs, entrants open at once."""
    result = bewley.solve(bewley.example("dixit") | {"entry": entry})
    flows = {pair: sum(each.values()) for pair, each in flows_between(result).items()}
    for regime in result["grids.regime"]:
        out, into = (sum(flow for pair, flow in flows.items() if pair[end] == regime) for end in (0, 1))
        assert out == pytest.approx(into, rel=1e-8)
    assert flows["idle", "active"] == pytest.approx(result["aggregates.open"])
    assert result["statistics.flows.obsolete"][1] == pytest.approx(0.01 * result["aggregates.active"])


def test_the_picture_has_dixit_s_thresholds(plants):
    drawn = panels(plants)
    _, opens, _, closes_end = (bar.get_x() for bar in drawn["Where agents act"].patches)
    step = np.diff(plants["grids.log_price"]).max()
    assert (opens, closes_end) == pytest.approx((OPENS, CLOSES), abs=step)
    texts = [text.get_text() for text in drawn["Masses, and flows per unit of time"].texts]
    assert f"open {plants['aggregates.open']:.3g}" in texts


def test_two_states_have_a_map_of_actions_for_each_regime():
    spec = bewley.example("dixit") | {"solver": {"estimate_error": False}}
    spec["states"]["log_price"] |= {"min": -2, "max": 2}
    spec["states"]["wage"] = {"min": 0.5, "max": 1.5, "drift": "0.1*(1 - wage)", "volatility": 0.05}
    spec["entry"]["at"]["wage"] = 1
    spec |= {
        "reward": "active*(exp(log_price) - wage)",
        "grid": {"log_price": {"points": 25}, "wage": {"points": 11}},
    }
    drawn = panels(bewley.solve(spec))
    for regime, option in (("idle", "open"), ("active", "close")):
        legend = drawn[f"Actions, {regime}"].get_legend()
        assert [text.get_text() for text in legend.texts] == ["wait", option]


def test_a_lump_has_its_table_and_is_named_in_the_picture():
    task = {"type": "transition", "changes": {"parameters.cost": 1.3}, "horizon": 40, "steps": 12}
    result = bewley.solve(bewley.example("dixit") | {"task": task, "grid": {"log_price": {"points": 121}}})
    lump = result.to_pandas("impact").loc["close"]
    assert lump["value"] == result.headline()["impact"]["close"] > 0
    assert lump["time_error"] == result["time_error.impact.close"]
    assert "impact.close" in str(result) and "impact.close" in result._repr_html_()
    drawn = panels(result)
    assert f"{lump['value']:.3g} at t = 0" in drawn["Close"].get_xlabel()
    assert drawn["Gain in value"].get_ylabel() == "change in value"


def test_a_first_order_result_names_its_deviations_by_path():
    task = {"type": "aggregate_shocks", "parameter": "parameters.cost", "reversion": 0.5, "volatility": 0.01}
    result = bewley.solve(bewley.example("dixit") | {"task": task, "grid": {"log_price": {"points": 121}}})
    assert result["responses.deviation.log_price"].shape == result["responses.t"].shape
    assert "deviation.log_price" in str(result)
    assert "Idle" in panels(result)
