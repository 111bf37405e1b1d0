"""Control agents with moves and a horizon."""

import numpy as np
import pytest
from scipy.stats import norm

import bewley

START = float(np.log(36))
# A share at 36 with a volatility of 0.2, in logs, at an interest rate of 0.06.
SHARE = {
    "model": "control",
    "rho": 0.06,
    "horizon": 1,
    "states": {"x": {"min": 2.7, "max": 4.5, "drift": 0.04, "volatility": 0.2, "differences": "central"}},
    "reward": 0,
    "initial_distribution": {"type": "point", "at": {"x": START}},
    "grid": {"x": {"points": 161}, "t": {"points": 21}},
}


def assert_within_error(result, group, name, expected, most):
    error = result["grid_error"][group][name]
    assert np.all(np.abs(result[group][name] - expected) <= error)
    assert np.max(error) < most


def test_an_american_put_is_worth_what_a_binomial_tree_says():
    steps = 2000
    up, growth = np.exp(0.2 / steps**0.5), np.exp(0.06 / steps)
    chance, takes = (growth - 1 / up) / (up - 1 / up), {}
    value = np.maximum(40 - 36 * up ** np.arange(-steps, steps + 1, 2), 0)
    for k in reversed(range(steps)):
        payoff = 40 - 36 * up ** np.arange(-k, k + 1, 2)
        value = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        takes[k], value = payoff > value, np.maximum(value, payoff)
    holding = np.ones(1)
    for k in range(steps // 2):
        holding = np.convolve(holding * ~takes[k], [1 - chance, chance])

    result = bewley.solve(SHARE | {"options": {"exercise": {"exit": True, "payoff": "40 - exp(x)"}}})
    assert_within_error(result, "statistics", "mean_value", value[0], 5e-3)
    paths = result["paths"]
    assert paths["mass"][10] == pytest.approx(holding.sum(), abs=2e-3)
    assert np.trapezoid(paths["exercise"], paths["t"]) == pytest.approx(1 - paths["mass"][-1])
    assert result["aggregates"]["exercise"] == pytest.approx(1 - paths["mass"][-1])


def test_an_option_that_is_best_kept_is_taken_at_the_deadline():
    """Without dividends, Black and Scholes give its value and the chance that it is taken."""
    build = {"when": "idle", "to": {"regime": "built"}, "payoff": "exp(x) - 40"}
    result = bewley.solve(SHARE | {"regimes": ["idle", "built"], "options": {"build": build}})
    d = (np.log(36 / 40) + 0.04) / 0.2
    value = 36 * norm.cdf(d + 0.2) - 40 * np.exp(-0.06) * norm.cdf(d)
    assert_within_error(result, "statistics", "mean_value", value, 0.02)
    assert_within_error(result, "aggregates", "build", norm.cdf(d), 2e-3)
    assert result["paths"]["built"] == pytest.approx([0] * 20 + [norm.cdf(d)], abs=1e-3)
    assert result["policies"]["build"].shape == result["value"].shape == (21, 161, 2)


def test_a_barrier_and_deaths_leave_the_survivors_of_the_reflection_principle():
    jumps = [{"name": "ruin", "when": "x <= floor", "exit": True}, {"rate": 0.3, "exit": True}]
    state = SHARE["states"]["x"] | {"drift": 0}
    spec = SHARE | {"states": {"x": state}, "definitions": {"floor": START - 0.2}, "jumps": jumps}
    paths = bewley.solve(spec | {"solver": {"estimate_error": False}})["paths"]
    t = paths["t"].clip(1e-9)
    assert paths["mass"] == pytest.approx((2 * norm.cdf(t**-0.5) - 1) * np.exp(-0.3 * t), abs=2e-3)


def test_workers_retire_at_once_or_when_work_has_become_too_hard():
    """x grows at 1 from anywhere in [0, 2], and work pays 1 - x. So half of the workers retire at once."""
    spec = {
        "model": "control",
        "rho": 0.05,
        "horizon": 0.5,
        "regimes": ["working", "retired"],
        "states": {"x": {"min": 0, "max": 2, "drift": 1}},
        "reward": "working*(1 - x)",
        "options": {"retire": {"when": "working", "to": {"regime": "retired"}}},
        "initial_distribution": {"type": "uniform"},
        "grid": {"x": {"points": 120}, "t": {"points": 11}},
    }
    result = bewley.solve(spec)  # Half of a uniform start is in each regime.
    assert result["statistics"]["impact"]["retire"] == pytest.approx(0.25, abs=3e-3)
    assert_within_error(result, "paths", "retired", 0.75 + result["paths"]["t"] / 4, 0.03)
    assert result["paths"]["retire"][2:-2] == pytest.approx(0.25, abs=3e-3)


@pytest.mark.parametrize(
    ("more", "field"),
    [
        ({"claims": {"q": {"flow": 1}}}, "claims"),
        ({"task": {"type": "panel", "agents": 10, "horizon": 1}}, "task.type"),
        ({"states": {"x": {"min": 2.7, "max": 4.5, "drift": 0.04}}}, "initial_distribution"),
    ],
)
def test_what_a_horizon_cannot_have_is_refused(more, field):
    with pytest.raises(bewley.SolveError, match=rf"^{field}: .*'horizon'"):
        bewley.solve(SHARE | {"options": {"sell": {"exit": True}}} | more)
