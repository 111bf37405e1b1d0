"""The first order of economies whose agents have ages, against sequence-space solutions and closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks.dynamics.cohorts import Monetary, Saver, capital, monetary
from benchmarks.dynamics.experiments import Draws
from benchmarks.estimation import samples
from bewley import solve
from bewley.example_specs import load_example
from bewley.specs.paths import replaced
from tests.solvers.economies import codes, refusal

QUICK = {"solver": {"estimate_error": False}}
HANK = load_example("life_cycle_hank")
SLOW_HANK = replaced(HANK, "task.reversion", 0.4) | QUICK
SAVER = Saver(40, 30, 2, 0.005)
RISK = {"type": "poisson", "levels": [0.5, 1.25], "rates": [[0, 0.3], [0.15, 0]]}
TIMES = [0, 2, 5, 10, 20]


def assert_near(found, true, share):
    np.testing.assert_allclose(found, true, rtol=0, atol=share * np.abs(true).max())


@pytest.mark.parametrize("case", [capital(0), monetary(3, steps=320)], ids=["productivity", "monetary"])
def test_responses_are_those_of_the_sequence_space_within_their_errors(case):
    result, truth = solve(case.spec), case.truth()["responses"]
    for name, true in truth.values.items():
        found = np.r_[result[f"responses.{name}"], result[f"averages.{name}"]]
        errors = np.r_[
            result[f"time_error.{name}"] + result[f"grid_error.responses.{name}"],
            result[f"time_error.averages.{name}"] + result[f"grid_error.averages.{name}"],
        ]
        assert (np.abs(found - true) <= 2 * errors + truth.errors[name] + 1e-12).all()
        assert errors.max() < 0.05 * np.abs(true).max()


def test_a_response_is_that_of_a_small_path_with_debts_and_a_dynasty_beside():
    spec = replaced(capital(0).spec, "task", {}) | QUICK
    household = spec["agents"]["hh"] | {"income": RISK, "borrowing_limit": -2, "grid": {"a": {"points": 81}}}
    household = replaced(household, "life_cycle.scheme", "endogenous_grid")
    dynasty = {key: household[key] for key in ("model", "utility", "income", "r")} | {
        "rho": 0.09,
        "w": "w/3",
        "grid": {"a": {"points": 100}},
    }
    spec |= {"agents": {"hh": household, "heirs": dynasty}}
    spec = replaced(spec, "definitions.K", "hh.assets + heirs.assets")
    shock = {"parameter": "parameters.Z", "reversion": 0.15}
    linear = solve(spec | {"task": {"type": "aggregate_shocks", "volatility": 1e-3, "times": TIMES} | shock})
    path = solve(spec | {"task": {"type": "transition", "shocks": [shock | {"size": 1e-3}], "times": TIMES}})
    assert_near(linear["responses.K"], path["deviations.K"], 0.01)
    assert_near(linear["agents.heirs.responses.assets"], path["agents.heirs.deviations.assets"], 0.02)
    own, other = linear["agents.hh.by_age"], path["agents.hh.by_age"]
    ages = np.array([14, 25])  # away from the kinks at those born at t = 0
    for mine, theirs in zip(own["responses"]["assets"][1:], other["deviations"]["assets"][1:], strict=True):
        assert_near(np.interp(ages, own["age"], mine), np.interp(ages, other["age"], theirs), 0.02)


@pytest.mark.parametrize(("seed", "verdict"), [(3, ""), (5, ""), (21, "indeterminate"), (15, "no_solution")])
def test_the_verdict_is_that_of_the_winding_number(seed, verdict):
    """The second has a passive rule and yet one path, since debt is wealth. The last explodes only slowly."""
    draw = Draws(7, seed)
    economy = Monetary(draw, draw(0.3, 2))
    assert economy.verdict() == verdict
    shock = {"parameter": "parameters.surprise", "reversion": 0.3}
    linear = {"type": "aggregate_shocks", "form": "level", "volatility": 0.01, "times": [0]} | shock
    if not verdict:
        assert np.isfinite(solve(economy.spec | QUICK | {"task": linear})["responses.Y"]).all()
        return
    for task in (linear, {"type": "transition", "shocks": [shock | {"initial": 1e-3}]}):
        assert refusal(economy.spec | {"task": task}).code == verdict


def test_either_market_may_be_left_to_walras_s_law():
    equations = {name: x for name, x in HANK["equations"].items() if name != "bond_market"}
    by_goods = SLOW_HANK | {
        "equations": equations | {"goods": "Y = C + G"},
        "checks": {"bonds": "hh.assets = B"},
    }
    one, other = (solve(replaced(spec, "task.times", TIMES)) for spec in (SLOW_HANK, by_goods))
    assert_near(one["responses.Y"], other["responses.Y"], 0.005)
    assert "check_failed" not in codes(one) | codes(other)


def test_a_tree_s_price_jumps_to_where_its_fruit_is_eaten():
    household = SAVER.household(rho=0.02, r="r", w="Z", income=RISK, revaluation={"a": "a*q/rest(q)"})
    result = solve(
        {
            "model": "economy",
            "parameters": {"Z": 1},
            "agents": {"hh": replaced(household, "death.rate", 0)},
            "variables": {"r": 0.03, "q": 4},
            "equations": {"shares": "hh.assets = q", "arbitrage": "r*q = 0.15*Z + d(q)"},
            "task": capital(0).spec["task"] | {"reversion": 0.2, "times": TIMES},
        }
        | QUICK
    )
    output = (0.15 + result["agents.hh.aggregates.work"]) * 0.01 * np.exp(-0.2 * np.array(TIMES))
    assert_near(result["agents.hh.responses.consumption"], output, 0.01)
    # On impact each age gains in proportion to its wealth.
    by_age, rest = result["agents.hh.by_age"], result["agents.hh.statistics.by_age"]
    gains = (
        np.interp(by_age["age"], rest["age"], rest["assets"])
        * result["responses.q"][0]
        / result["aggregates.q"]
    )
    assert_near(by_age["decomposition"]["assets"]["revaluation"][0], gains, 0.03)


def test_each_age_s_first_response_to_several_shocks_is_the_closed_form():
    rho, r, gamma, rates = 0.01, 0.04, SAVER.gamma, {"r": 2.0, "w": 0.3}
    shocks = {x: {"parameter": x, "form": "level", "reversion": k, "volatility": 1} for x, k in rates.items()}
    task = {"type": "aggregate_shocks", "shocks": shocks, "times": [0, 3], "simulate": {"horizon": 50}}
    household = replaced(SAVER.household(rho=rho, r=r, w=1), "life_cycle.scheme", "endogenous_grid")
    result = solve(household | {"task": task, "grid": {"a": {"points": 81}}})
    growth, length, retirement = (r - rho - SAVER.death) / gamma, SAVER.length, SAVER.retirement

    def worth(rate, years):
        return -np.expm1(-rate * max(years, 0)) / rate

    def c(age):
        return worth(r, retirement) / worth(r - growth, length) * np.exp(growth * age)

    def wealth(age):
        return c(age) * worth(r - growth, length - age) - worth(r, retirement - age)

    def after_a_return(age):
        def gain(t):
            return np.exp(-r * t) * (wealth(age + t) * np.exp(-2 * t) - c(age + t) * worth(2, t) / gamma)

        return quad(gain, 0, length - age, limit=200)[0]

    ages = result["by_age.age"]
    gains = {"r": [after_a_return(x) for x in ages], "w": [worth(r + 0.3, retirement - x) for x in ages]}
    for name, gain in gains.items():
        true = np.array(gain) / [worth(r - growth, length - x) for x in ages]
        found, errors = (result[f"{x}by_age.responses.{name}.consumption"][0] for x in ("", "grid_error."))
        assert (np.abs(found - true) < 2 * errors + 1e-3 * np.abs(true).max()).all()
        assert np.median(errors) < 0.02 * np.abs(true).max()
    assert result["moments.std.consumption"] > 0 < np.ptp(result["simulation.consumption"])
    assert result.to_pandas("by_age").shape[0] == 2 * len(ages)
    assert any("by age" in axes.get_title() + axes.get_title("left") for axes in result.plot().axes)


PENSIONER = Saver(40, 30, 2, 0, pension=0.3)
CONTROL = {
    "model": "control",
    "rho": 0.015,
    "lifetime": SAVER.length,
    "parameters": {"r": 0.04, "w": 1},
    "states": {"a": {"min": 0, "max": 11, "drift": "r*a + where(age < 30, w, 0.3) - c"}},
    "controls": {"c": {"min": 0, "max": 20}},
    "reward": "-1/c",
    "entry": {"at": {"a": 0}},
    "grid": {"a": {"points": 161}},
}


@pytest.mark.parametrize(
    ("spec", "inputs", "outputs"),
    [
        (PENSIONER.household(rho=0.015, r=0.04, w=1), ["r", "w"], ["assets", "consumption"]),
        (CONTROL, ["parameters.r", "parameters.w"], ["a", "c"]),
    ],
    ids=["household", "control"],
)
def test_the_jacobians_are_those_of_the_permanent_income_saver(spec, inputs, outputs):
    """The fit rounds off the corners that retirement and death put into those of consumption."""
    task = {"type": "jacobians", "inputs": inputs, "outputs": outputs, "step": 2, "steps": 30}
    result, fine = (
        solve(spec | QUICK | {"task": task}),
        PENSIONER.jacobians(160, 248, 0.015, 0.04, 1),
    )
    by_period = fine[..., :240].reshape(2, 2, 248, 30, 8).sum(axis=-1)
    true = (
        (3 * by_period[0, :, 7:240:8] - by_period[0, :, 6:240:8]) / 2,
        by_period[1, :, :240].reshape(2, 30, 8, 30).mean(2),
    )
    for output, row, share in zip(outputs, true, (0.01, 0.03), strict=True):
        for given, matrix in zip(inputs, row, strict=True):
            assert_near(result[f"jacobians.{output}.{given}"], matrix, share)


def test_a_boom_in_births_passes_through_the_population():
    spec = CONTROL | {"entry": {"rate": "births", "at": {"a": 0}}, "grid": {"a": {"points": 21}}}
    spec["parameters"] = spec["parameters"] | {"births": 1}
    times, shock = np.array([0, 5, 20, 30, 60]), {"parameter": "parameters.births", "reversion": 0.1}
    task = {"type": "aggregate_shocks", "volatility": 1, "times": times.tolist()} | shock
    true = (np.exp(-0.1 * np.maximum(times - SAVER.length, 0)) - np.exp(-0.1 * times)) / 0.1
    assert_near(solve(spec | QUICK | {"task": task})["responses.mass"], true, 0.03)


def test_an_estimate_recovers_the_slope_of_the_phillips_curve():
    shocks = {
        "money": {key: SLOW_HANK["task"][key] for key in ("parameter", "form", "reversion", "volatility")}
    }
    spec = SLOW_HANK | {"task": {"type": "aggregate_shocks", "shocks": shocks}}
    (data,) = samples(spec, {"Y": "mean", "pi": "mean"}, 1)
    random = np.random.default_rng(0)
    data["series"]["pi"] = (data["series"]["pi"] + random.normal(0, 2e-4, len(data["series"]["pi"]))).tolist()
    unknowns = {"parameters.kappa": [0.05, 0.4]}
    task = {
        "type": "estimate",
        "shocks": shocks,
        "data": data | {"noise": {"pi": 2e-4}},
        "unknowns": unknowns,
    }
    result = solve(replaced(spec, "parameters.kappa", 0.25) | {"task": task})
    found, error = (result[f"{group}.parameters.kappa"] for group in ("estimated", "standard_errors"))
    assert abs(found - HANK["parameters"]["kappa"]) < 3 * error < 0.05


def test_a_shock_too_fast_for_the_steps_of_age_is_warned_of():
    household = HANK["agents"]["hh"] | {"r": 0.02, "w": 1, "grid": {"a": {"points": 21}}}
    household = replaced(household, "income.rates", [[0, 8], [4, 0]])
    task = {
        "type": "aggregate_shocks",
        "parameter": "w",
        "reversion": 30,
        "volatility": 0.01,
        "times": [0, 1],
    }
    assert "coarse_steps" in codes(
        solve(replaced(household, "life_cycle.scheme", "endogenous_grid") | {"task": task})
    )
