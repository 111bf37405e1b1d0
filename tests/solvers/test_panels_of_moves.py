"""Panels and mobility of control agents with moves."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import bewley

MENU_COST = {
    "model": "control",
    "rho": 0.04,
    "states": {"x": {"min": -0.4, "max": 0.4, "drift": 0, "volatility": 0.12}},
    "reward": "-15*x^2",
    "options": {
        "change": {
            "choose": {"new": {"min": -0.3, "max": 0.3}},
            "to": {"x": "new"},
            "payoff": -0.03,
            "totals": {"second": "(new - x)^2", "fourth": "(new - x)^4"},
        }
    },
}
DIXIT = {
    "model": "control",
    "rho": 0.04,
    "regimes": ["idle", "active"],
    "states": {"x": {"min": -4, "max": 6, "drift": -0.02, "volatility": 0.2}},
    "reward": "active*(exp(x) - 1)",
    "options": {
        "open": {"when": "idle", "to": {"regime": "active"}, "payoff": -0.8},
        "close": {"when": "active", "to": {"regime": "idle"}, "payoff": -0.2},
    },
    "jumps": [{"name": "death", "rate": 0.1, "exit": True}],
    "entry": {"at": {"x": 0, "regime": "idle"}},
}


def drawn(spec, agents, horizon, step=1):
    task = {"type": "panel", "agents": agents, "horizon": horizon, "step": step}
    return bewley.solve(spec | {"task": task, "solver": {"estimate_error": False}})


def assert_mean(histories, expected):
    """Within four standard errors."""
    means = np.asarray(histories, float)[:, 1:].mean(axis=1)
    assert means.mean() == pytest.approx(expected, abs=4 * means.std() / len(means) ** 0.5)


def test_price_changes_have_their_frequency_and_kurtosis():
    """v = -15 (x^2 + sigma^2/rho)/rho + a cosh(k x), with smooth pasting at the edge of the band."""
    k = (2 * 0.04) ** 0.5 / 0.12

    def matching(x):
        return -375 * x**2 + 750 * x / (k * np.sinh(k * x)) * (np.cosh(k * x) - 1) + 0.03

    edge, panel = fsolve(matching, 0.1)[0], drawn(MENU_COST, 3000, 2)["panel"]
    assert_mean(panel["change"], 0.12**2 / edge**2)
    changes, second, fourth = (panel[name].sum() for name in ("change", "second", "fourth"))
    assert (second / changes) ** 0.5 == pytest.approx(edge, rel=2e-3)
    assert fourth * changes / second**2 == pytest.approx(1, abs=1e-3)
    assert "born" not in panel


def test_dixit_firms_open_and_close_at_their_rates():
    """The figures are those of the closed form."""
    panel = drawn(DIXIT, 10_000, 40, 2)["panel"]
    assert_mean(panel["open"] / 2, 0.0360466)
    assert_mean(panel["close"] / 2, 0.0108578)
    assert_mean(panel["regime"], 0.251888)
    survives = panel["born"][:, 1:] == 0
    assert (survives == (panel["death"][:, 1:] == 0)).all()
    assert (np.diff(panel["regime"]) == (panel["open"] - panel["close"])[:, 1:])[survives].all()


def test_a_slanted_barrier_under_correlated_noise_is_met_at_its_rate():
    """x + y is a Brownian motion that restarts from 0 at a distance of 0.5, and never comes near another bound."""
    state = {"min": -2, "max": 2, "drift": 0}
    spec = {
        "model": "control",
        "rho": 0.05,
        "states": {"x": state | {"volatility": 0.3}, "y": state | {"volatility": 0.4}},
        "correlation": 0.5,
        "reward": 0,
        "jumps": [{"name": "restart", "when": "abs(x + y) >= 0.5", "to": {"x": 0, "y": 0}}],
        "grid": {"x": {"points": 61}, "y": {"points": 61}},
    }
    assert_mean(drawn(spec, 1000, 4)["panel"]["restart"][:, 1:], (0.09 + 0.16 + 0.12) / 0.25)


def test_chains_of_moves_and_a_regimes_bounds_are_kept():
    """Up to 1, at once through a second regime, and down in a third that stops at 0.5 and is left at a rate."""
    spec = {
        "model": "control",
        "rho": 0.05,
        "regimes": ["up", "top", "down"],
        "states": {"x": {"min": "0.5*down", "max": 1, "drift": "up - down"}},
        "reward": 0,
        "jumps": [
            {"name": "arrive", "when": "up*(x >= 1)", "to": {"regime": "top"}},
            {"name": "turn", "when": "top", "to": {"regime": "down"}},
            {"name": "again", "when": "down", "rate": 1, "to": {"regime": "up", "x": 0}},
        ],
    }
    panel = drawn(spec, 2000, 10)["panel"]
    assert (panel["arrive"] == panel["turn"]).all()
    assert set(np.unique(panel["regime"])) == {0, 2}
    assert panel["x"][panel["regime"] == 2].min() == 0.5
    assert_mean(panel["again"], 0.5)


def test_an_economys_panel_and_mobility_are_per_head():
    firms = {
        "model": "control",
        "rho": 0.05,
        "exogenous": {"type": "poisson", "levels": [0.8, 1.2], "rates": [[0, 0.5], [0.5, 0]]},
        "states": {"x": {"min": -2.5, "max": 6, "drift": -0.06, "volatility": 0.2}},
        "reward": "z*p*exp(x) - 1",
        "options": {
            "quit": {"exit": True},
            "retool": {"rate": 0.5, "taste": 0.2, "to": {"x": 0}, "payoff": -0.5},
        },
        "jumps": [{"rate": 0.08, "exit": True}],
        "entry": {"rate": 3, "density": "exp(-x^2/0.5)"},
        "statistics": {"mobility": {"period": 1, "groups": 3}},
    }
    spec = {
        "model": "economy",
        "agents": {"firms": firms},
        "variables": {"p": 1},
        "equations": {"e": "p = 0.9"},
    }
    result = drawn(spec, 6000, 6)["agents"]["firms"]
    panel, totals = result["panel"], result["aggregates"]
    for name in ("x", "z", "quit", "retool"):
        assert_mean(panel[name], totals[name] / totals["mass"])
    thirds = np.digitize(panel["x"], np.quantile(panel["x"], [1 / 3, 2 / 3]))
    pairs = np.bincount((3 * thirds[:, :-1] + thirds[:, 1:]).ravel()).reshape(3, 3)
    assert result["statistics"]["mobility"] == pytest.approx(pairs / pairs.sum(axis=1)[:, None], abs=0.02)
