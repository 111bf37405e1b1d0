"""Entrepreneurs as an agent of an `economy`, against the built-in model and against identities."""

import numpy as np
import pytest

from benchmarks.economies import without
from bewley import solve
from bewley.example_specs import load_example
from tests.solvers.economies import AIYAGARI, NO_ERRORS, grid, refusal, transition

BUILT_IN = without(load_example("entrepreneurs"), "description")
PEOPLE = without(BUILT_IN, "corporate_tfp") | {"r": "r", "w": "w"}


def buera_shin(**fields):
    return {
        "model": "economy",
        "parameters": {"A": 1.15, "alpha": 0.35, "delta": 0.05},
        "agents": {"people": PEOPLE | fields},
        "variables": {"r": 0.05},
        "definitions": {"k": "(alpha*A/(r + delta))^(1/(1 - alpha))", "w": "(1 - alpha)*A*k^alpha"},
        "equations": {"capital": "people.assets = people.capital + k*(people.labor - people.hired_labor)"},
    }


def no_corporations(**fields):
    return {
        "model": "economy",
        "agents": {"people": PEOPLE | fields},
        "variables": {"r": 0.02, "w": 1},
        "equations": {
            "capital": "people.assets = people.capital",
            "labor": "people.labor = people.hired_labor",
        },
    }


def test_buera_and_shin_s_economy_in_equations_is_the_built_in_model():
    axis = grid(150, 600, 2)
    own, built_in = solve(buera_shin(**axis)), solve(BUILT_IN | axis)
    people = own["agents.people"]
    for name in ("r", "w"):
        assert own[f"aggregates.{name}"] == pytest.approx(built_in[f"prices.{name}"], rel=1e-6)
    for name in ("assets", "consumption", "labor", "credit", "intermediation"):
        assert people["aggregates"][name] == pytest.approx(built_in[f"aggregates.{name}"], rel=1e-5)
    assert people["aggregates"]["entrepreneur"] == pytest.approx(
        built_in["statistics.entrepreneur_share"], rel=1e-5
    )
    made = built_in["aggregates.output"] - built_in["aggregates.corporate_output"]
    assert people["aggregates"]["output"] == pytest.approx(made, rel=1e-5)


def test_without_a_corporate_sector_both_markets_clear_and_so_does_that_for_goods():
    result = solve(no_corporations(technologies=[{"tfp": 1.3}], means={"owned": "a*entrepreneur"}))
    own, mass = result["agents.people.aggregates"], result["agents.people.distribution.mass"]
    assert np.vdot(result["agents.people.policies.capital"], mass) == pytest.approx(own["assets"], rel=1e-6)
    assert np.vdot(result["agents.people.policies.hired_labor"], mass) == pytest.approx(
        own["labor"], rel=1e-6
    )
    assert own["output"] == pytest.approx(own["consumption"] + 0.05 * own["assets"] + own["intermediation"])
    # Labour is hired freely, so it is paid its share of output. Capital is rationed, and is paid less.
    assert result["aggregates.w"] * own["labor"] == pytest.approx(0.65 * 0.75 * own["output"])
    assert (result["aggregates.r"] + 0.05) * own["capital"] < 0.35 * 0.75 * own["output"]
    assert own["owned"] < own["capital"] <= PEOPLE["leverage"] * own["owned"]


COARSE = grid(150, 120, 2)


def reform(path="agents.people.leverage"):
    return NO_ERRORS | transition(changes={path: 3}, horizon=200, steps=12, times=[0, 5, 20])


def test_its_path_is_the_built_in_model_s_too():
    own, built_in = solve(buera_shin(**COARSE) | reform()), solve(BUILT_IN | COARSE | reform("leverage"))
    np.testing.assert_allclose(own["paths.r"], built_in["paths.r"], rtol=1e-5)
    np.testing.assert_allclose(own["agents.people.paths.assets"], built_in["paths.assets"], rtol=1e-5)


def test_in_a_small_open_economy_the_wage_clears_the_labour_market_at_every_date():
    market = {"variables": {"w": 1}, "equations": {"labor": "people.labor = people.hired_labor"}}
    paths = solve(no_corporations(r=0.03, **COARSE) | market | reform())["agents.people.paths"]
    np.testing.assert_allclose(paths["hired_labor"], paths["labor"], rtol=1e-6)


def test_demands_that_do_not_feed_back_may_enter_any_equation():
    fund = {
        "variables": {"B": 1},
        "predetermined": ["B"],
        "equations": {"fund": "d(B) = people.output - B/5"},
    }
    result = solve(no_corporations(r=0.03, w=1.2, **COARSE) | fund | reform())
    assert result["before.aggregates.B"] < result["paths.B"][-1] < result["after.aggregates.B"]


SHOCKS = {
    "type": "aggregate_shocks",
    "shocks": {"tfp": {"parameter": "parameters.A", "reversion": 1, "volatility": 0.01}},
}


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (
            buera_shin(corporate_tfp=1),
            "agents.people.corporate_tfp: unknown field. An agent takes 'r' and 'w'",
        ),
        (BUILT_IN | {"r": 0.03}, "r: unknown field. In this model the market sets it"),
        (buera_shin(r=0.08), "agents.people.r: r = 0.08 is not below rho"),
        (buera_shin(r=-0.05), "agents.people.r: r + delta = 0 is the rent of capital"),
        (buera_shin(**COARSE) | {"task": SHOCKS}, "jump where people change occupation"),
        (no_corporations(**grid(150, 300, 2)) | reform(), "A path is then found only with one variable"),
    ],
)
def test_what_entrepreneurs_cannot_be_asked(spec, words):
    assert words in refusal(spec).detail


@pytest.mark.parametrize(
    ("spec", "name"),
    [(BUILT_IN, "net_labor"), (AIYAGARI | {"death": {"rate": 0.02, "annuities": False}}, "estates")],
)
def test_a_user_s_mean_never_enters_a_built_in_market(spec, name):
    assert solve(spec | {"means": {name: 0.5}})["prices"] == solve(spec)["prices"]


def test_talents_that_are_indifferent_as_a_whole_are_named_and_the_advice_works():
    """All of low talent who are rich enough earn one profit, so they run firms all together or not at all."""
    spec = without(load_example("buera_shin"), "task") | NO_ERRORS
    spec["parameters"]["lambda"] = 1.5
    people = spec["agents"]["hh"]
    people["grid"]["a"]["points"] = 101
    assert "hh.entrepreneurs jumps from 0.12" in str(refusal(spec))
    people["definitions"]["runs"] = "1/(1 + exp(-(profit - w)/0.01))"
    means = solve(spec)["agents.hh.aggregates"]
    assert means["capital"] == pytest.approx(means["a"], rel=1e-6)
    assert 0.12 < means["entrepreneurs"] < 0.17
