"""Thresholds between nodes: on a plane, in a lump at t = 0, and to first order."""

import numpy as np
import pytest

import bewley

NO_ERRORS = {"solver": {"estimate_error": False}}


def exchange(sigma_y, correlation, points):
    """The right to swap exp(y) for exp(x), which is lost at the rate 0.3."""
    noisy = {"min": -2, "max": 2, "differences": "central"}
    return {
        "model": "control",
        "rho": 0.08,
        "states": {
            "x": noisy | {"drift": 0.01, "volatility": 0.2},
            "y": noisy | {"drift": -0.04, "volatility": sigma_y},
        },
        "correlation": correlation or None,
        "reward": 0,
        "options": {"swap": {"exit": True, "payoff": "exp(x) - exp(y)"}},
        "jumps": [{"rate": 0.3, "exit": True}],
        "entry": {"at": {"x": 0, "y": 0}},
        "grid": {"x": {"points": points[0]}, "y": {"points": points[1]}},
    } | NO_ERRORS


@pytest.mark.parametrize(
    ("sigma_y", "correlation", "points"), [(0.15, 0, (81, 73)), (0.2, 0.4, (81, 81)), (0, 0, (81, 801))]
)
def test_an_oblique_threshold_has_mcdonald_and_siegels_closed_form(sigma_y, correlation, points):
    variance = 0.04 + sigma_y**2 - 2 * correlation * 0.2 * sigma_y
    growth_x, growth_y = 0.01 + 0.02, -0.04 + sigma_y**2 / 2
    power = np.roots([variance / 2, growth_x - growth_y - variance / 2, growth_y - 0.38]).max()
    ratio = power / (power - 1)
    chance = ratio ** -np.roots([variance / 2, 0.05, -0.3]).max()
    found = bewley.solve(exchange(sigma_y, correlation, points))["aggregates"]
    assert found["entry_value"] == pytest.approx((ratio - 1) * ratio**-power, rel=0.01)
    assert found["swap"] == pytest.approx(0.3 * chance / (1 - chance), rel=0.02)


def industry(equations, changes, **more):
    firms = {
        "model": "control",
        "rho": 0.05,
        "states": {"x": {"min": -1.5, "max": 3, "drift": -0.06, "volatility": 0.2, "differences": "central"}},
        "reward": "p^2*exp(x)/4 - fixed",
        "options": {"quit": {"exit": True}},
        "jumps": [{"name": "fail", "rate": 0.08, "exit": True}],
        "entry": {"rate": "entrants", "density": "exp(-4*x^2)"},
        "means": {"output": "p*exp(x)/2"},
        "grid": {"x": {"points": 121}},
    }
    return {
        "model": "economy",
        "parameters": {"fixed": 1, "demand": 20},
        "agents": {"firms": firms},
        "variables": {"p": 2.5, "entrants": 0.5} | more.pop("variables", {}),
        "equations": {"entry": "firms.entry_value = 4*sqrt(entrants)", "goods": "firms.output = demand/p^1.5"}
        | equations,
        "task": {
            "type": "transition",
            "changes": {f"parameters.{name}": x for name, x in changes.items()},
            "times": [0, 1],
            "averages": [[0, 1]],
        },
        **NO_ERRORS,
        **more,
    }


def test_a_stock_takes_up_the_lump_and_the_mass_balances():
    counter = {"equations": {"count": "d(gone) = firms.quit - gone"}, "changes": {"fixed": 1.4}}
    result = bewley.solve(industry(**counter, variables={"gone": 1}, predetermined=["gone"]))
    firms = result["agents"]["firms"]
    lump, before, means = firms["impact"]["quit"], firms["aggregates"]["mass"], firms["averages"]
    assert lump > 0.05 * before
    assert firms["paths"]["mass"][0] == pytest.approx(before - lump, rel=1e-6)
    assert result["paths"]["gone"][0] == pytest.approx(result["aggregates"]["gone"] + lump, rel=1e-6)
    assert np.isnan(firms["paths"]["quit"][0])
    change = means["entry"][0] - means["quit"][0] - means["fail"][0]
    assert firms["paths"]["mass"][1] - before == pytest.approx(change, rel=2e-3)


def test_a_rate_of_change_that_is_infinite_after_a_lump_is_null():
    """The mass falls as the root of time at first, and the price with it."""
    spec = industry({}, {"fixed": 1.4}, definitions={"inflation": "d(p)/p"})
    paths = bewley.solve(spec | {"solver": {}})["paths"]
    assert np.isnan(paths["inflation"][0]) and np.isfinite([paths["inflation"][1], *paths["p"]]).all()


@pytest.mark.parametrize(
    ("entry", "demand", "words"),
    [("3", 24, "lump of entrants"), ("2.5 + entrants", 6, "entry.rate: is a flow of entrants")],
)
def test_entrants_come_neither_in_a_lump_nor_below_zero(entry, demand, words):
    with pytest.raises(bewley.SolveError, match=words) as refusal:
        bewley.solve(industry({"entry": f"firms.entry_value = {entry}"}, {"demand": demand}))
    assert refusal.value.code == "no_solution"


def test_a_payoff_that_moves_a_threshold_has_the_response_of_a_small_path():
    bank = {
        "model": "control",
        "rho": 0.08,
        "parameters": {"tax": 0.1},
        "states": {"x": {"min": 0, "max": 2, "drift": 0.12, "volatility": 0.3}},
        "reward": 0,
        "options": {
            "pay": {
                "choose": {"paid": {"min": 0, "max": "x"}},
                "to": {"x": "x - paid"},
                "payoff": "(1 - tax)*paid - 0.02",
            }
        },
        "jumps": [{"name": "ruin", "when": "x <= 0", "exit": True, "payoff": 0.2}],
        "entry": {"at": {"x": 0.4}},
    } | NO_ERRORS
    shock, times = {"parameter": "parameters.tax", "reversion": 0.5}, [0, 0.5, 1, 2, 5]
    linear = bewley.solve(
        bank | {"task": {"type": "aggregate_shocks", "volatility": 0.01, "times": times} | shock}
    )
    path = bewley.solve(
        bank | {"task": {"type": "transition", "shocks": [shock | {"size": 0.01}], "times": times}}
    )
    for name in ("x", "ruin"):
        moved = path["deviations"][name]
        assert linear["responses"][name][1:] == pytest.approx(moved[1:], abs=0.04 * np.abs(moved).max())
    # The threshold jumps, so the rate of crossing it has neither a first value nor a variance.
    assert np.isnan(linear["responses"]["pay"][0])
    assert np.isnan(linear["moments"]["std"]["pay"])


def test_an_option_at_the_border_of_its_condition_gets_nothing_for_free():
    """Debt may be issued up to 25. Whether the condition says so too, or only the chosen value's bounds, is all one."""
    issue = {
        "choose": {"n": {"min": "f", "max": 25}},
        "to": {"f": "n"},
        "payoff": "(n - f)*(1 - 0.02*(n - f)) - 0.1",
    }
    firm = {
        "model": "control",
        "rho": 0.05,
        "states": {"f": {"min": 0, "max": 50, "drift": "-0.2*f", "volatility": "0.3*f"}},
        "reward": "0.7 - 0.24*f",
        "entry": {"at": {"f": 0}},
        "grid": {"f": {"points": 101}},
    } | NO_ERRORS
    values = [
        bewley.solve(firm | {"options": {"default": {"exit": True}, "issue": issue | {"when": when}}})[
            "value"
        ]
        for when in ("f < 25", 1)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-8)


def test_entrants_who_are_spread_evenly_have_the_mean_of_that_law():
    fixed = {"min": 0, "max": "1 - young", "drift": 0}
    spec = {
        "model": "control",
        "rho": 0.05,
        "regimes": ["young", "old"],
        "states": {"x": {"min": 0, "max": 1, "drift": 0}, "y": fixed},
        "reward": "x^2",
        "jumps": [{"rate": 0.1, "exit": True}],
        "entry": {"density": 1},
        "grid": {"x": {"points": 21}, "y": {"points": 5}},
    }
    assert bewley.solve(spec | NO_ERRORS)["aggregates.entry_value"] == pytest.approx(1 / 3 / 0.15, rel=2e-3)


def price_setters(**option):
    gap = {"min": -0.25, "max": 0.25, "drift": 0, "volatility": 0.15}
    reprice = {"choose": {"reset": {"min": -0.1, "max": 0.1}}, "to": {"x": "reset"}, "payoff": -0.002}
    firms = {"model": "control", "rho": 0.04, "states": {"x": gap}, "reward": "-3*(x - y/2)^2"}
    firms |= {"options": {"reprice": reprice | option}, "revaluation": {"x": "x - (m - rest(m))"}}
    economy = {"model": "economy", "parameters": {"m": 0}, "agents": {"firms": firms}, "variables": {"y": 0}}
    return economy | {"equations": {"output": "y = -firms.x"}}


def test_no_price_moves_on_impact_to_first_order():
    shock = {"parameter": "parameters.m", "form": "level", "reversion": 1e-6, "volatility": 0.01}
    result = bewley.solve(price_setters() | {"task": {"type": "aggregate_shocks", **shock, "times": [0]}})
    error = result["time_error.y"][0] + result["grid_error.responses.y"][0]
    assert abs(result["responses.y"][0] - 0.01) < 2 * error < 2e-4


def test_a_response_that_is_over_in_months_is_no_jump_of_wealth():
    task = {"type": "transition", "changes": {"parameters.m": 0.01}, "times": [0, 3]}
    result = bewley.solve(price_setters(rate=20) | {"task": task} | NO_ERRORS)
    assert result["paths.y"] == pytest.approx([0.01, 0], abs=1e-5)


def test_a_state_that_only_jumps_has_one_distribution():
    """A mortgage's rate m stays until the loan is renewed at the market's, r. So both have the same law."""
    rate = {"min": -1, "max": 1, "drift": "-r", "volatility": 0.3}
    spec = {"model": "control", "rho": 0.05, "states": {"r": rate, "m": {"min": -1, "max": 1, "drift": 0}}}
    spec |= {"reward": "-m", "jumps": [{"rate": 0.1, "to": {"m": "r"}}]}
    result = bewley.solve(spec | {"grid": {"r": {"points": 11}, "m": {"points": 41}}} | NO_ERRORS)
    assert result["distribution.classes.share"] == pytest.approx([1])
    assert result["statistics.deviation.m"] == pytest.approx(result["statistics.deviation.r"])


def test_nobody_exits_just_after_the_threshold_has_jumped_away():
    """More risk makes waiting worth more. Extrapolation alone would give a rate below zero."""
    state = {"min": -2, "max": 6, "drift": "-0.01 - sigma^2/2", "volatility": "sigma"}
    spec = {"model": "control", "rho": 0.05, "parameters": {"sigma": 0.25}, "states": {"x": state}}
    spec |= {"reward": "exp(x) - 1", "options": {"quit": {"exit": True}}, "entry": {"at": {"x": 0}}}
    spec["jumps"] = [{"rate": 0.08, "exit": True}]
    shock = {"parameter": "parameters.sigma", "size": 0.3, "reversion": 0.5}
    result = bewley.solve(spec | {"task": {"type": "transition", "shocks": [shock], "times": [0]}})
    assert 0 <= result["paths.quit"][0] <= 2 * result["time_error.quit"][0]
