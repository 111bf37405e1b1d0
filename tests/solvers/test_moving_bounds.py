"""Bounds of a `control` state that move along a path."""

import numpy as np
import pytest

import bewley
from bewley.specs.control import ControlSpec
from tests.solvers.economies import refusal

INCOME = {"type": "poisson", "levels": [0.6, 1.4], "rates": [[0, 0.5], [0.5, 0]]}
GRID = {"a": {"points": 61, "power": 1}}
HOUSEHOLD = {
    "model": "household",
    "rho": 0.05,
    "r": "r",
    "utility": {"type": "crra", "gamma": 2},
    "income": INCOME,
    "borrowing_limit": "-limit",
    "grid": {"a": GRID["a"] | {"max": 10}},
    "means": {"wealth": "a", "spending": "consumption"},
}
CONTROL = {
    "model": "control",
    "rho": 0.05,
    "exogenous": INCOME,
    "states": {"a": {"min": "-limit", "max": 10, "drift": "z + r*a - c"}},
    "controls": {"c": {"min": 0, "max": 20}},
    "reward": "-1/c",
    "grid": GRID,
    "means": {"wealth": "a", "spending": "c"},
}


def crunch(agent, reversion=0.3):
    """Bonds are in fixed supply while the limit tightens from 1.5 to 1.2."""
    shocks = [{"parameter": "parameters.limit", "initial": 1.5, "reversion": reversion}]
    return {
        "model": "economy",
        "parameters": {"limit": 1.5},
        "agents": {"hh": agent},
        "variables": {"r": 0.02},
        "definitions": {"C": "hh.spending"},
        "equations": {"bonds": "hh.wealth = 0.5"},
        "solver": {"estimate_error": False},
        "task": {
            "type": "transition",
            "changes": {"parameters.limit": 1.2},
            "shocks": shocks,
            "times": [0.5, 1, 2, 5, 10],
        },
    }


def test_a_tightening_limit_moves_a_control_agent_as_it_does_a_household(monkeypatch):
    monkeypatch.setattr(ControlSpec, "first_steps", None)  # so that both have the same dates
    built_in, own = (bewley.solve(crunch(agent))["paths"] for agent in (HOUSEHOLD, CONTROL))
    assert np.ptp(built_in["r"]) > 1e-3
    assert own["r"] == pytest.approx(built_in["r"], abs=1e-6)
    assert own["C"] == pytest.approx(built_in["C"], abs=1e-6)


def at_given_prices(agent, reversion):
    spec = crunch(agent, reversion)
    return spec | {"parameters": {"limit": 1.5, "r": 0.02}, "variables": {}, "equations": {}}


def test_drifts_are_reported_as_the_agents_own():
    spec = at_given_prices(CONTROL, 0.3)
    spec["task"] = spec["task"] | {"snapshots": [1]}
    snapshots = bewley.solve(spec)["agents"]["hh"]["snapshots"]
    policies = snapshots["policies"]
    income = np.array(INCOME["levels"]) + 0.02 * snapshots["grids"]["a"][0][:, None]
    assert policies["drift_a"][0] == pytest.approx(income - policies["c"][0], abs=1e-9)


def test_a_limit_may_not_tighten_faster_than_agents_can_repay():
    error = refusal(at_given_prices(CONTROL, 5))
    assert error.code == "no_solution" and "tighten more slowly" in error.detail


def test_a_limit_may_not_jump_past_anyone():
    spec = at_given_prices(CONTROL, 0.3)
    error = refusal(spec | {"task": spec["task"] | {"shocks": []}})
    assert (error.code, error.errors[0]["pointer"]) == ("no_solution", "/agents/hh/states/a/min")


@pytest.mark.parametrize("agent", [HOUSEHOLD, CONTROL])
def test_a_limit_has_no_first_order(agent):
    task = {"type": "aggregate_shocks", "parameter": "parameters.limit", "reversion": 0.3, "volatility": 0.01}
    assert "the limit cannot jump" in refusal(crunch(agent) | {"task": task}).detail
