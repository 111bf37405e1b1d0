"""Savers' blocks in any mix: identities, neutral values, and answers found another way."""

import numpy as np
import pytest

import bewley
from benchmarks.mixes import random_mix
from bewley import solve
from tests.solvers.economies import codes, crra, grid, poisson, recursive, refusal

SAVER = {
    "model": "household",
    "rho": 0.05,
    "r": 0.03,
    "borrowing_limit": -1,
    "income": poisson([0.5, 1.5], [[0, 0.4], [0.2, 0]]),
} | crra(2)


def budget_gap(spec):
    """What comes in less what goes out, over consumption: for the economy if it is closed, else for households."""
    death = spec.get("death", {"rate": 0})
    means = {
        "debt": "max(-a, 0)",
        "given": spec.get("transfer", "0"),
        "left": f"({death['rate']})*a",
        "earned": "z*labor" if "labor" in spec else "z",
    }
    result = solve(spec | {"means": means})
    x = result["aggregates"]
    if spec["model"] == "aiyagari":
        income = x["output"] - spec["firm"]["delta"] * x["capital"] - spec["borrowing_spread"] * x["debt"]
    else:
        r = spec.get("r") or result["prices.r"]
        spread = spec.get("borrowing_spread", spec.get("r_borrow", r) - r)
        income = x["earned"] - x.get("tax", 0) + r * x["assets"] - spread * x["debt"]
        income += (spec["risky_asset"]["mean_return"] - r) * x["risky"] if "risky_asset" in spec else 0
        income -= r * spec["housing"]["price"] * x["housing"] if "housing" in spec else 0
        income -= 0 if death.get("annuities", True) or spec["model"] == "huggett" else x["left"]
    return (income + x["given"]) / x["consumption"] - 1, result


def lifetime_gap(spec):
    """The same for a cohort, whose wealth must grow by what it saves, less what the dead leave."""
    result = solve(spec)
    by_age, mass = result["statistics.by_age"], result["distribution.mass"]
    saved = np.nansum(result["policies.saving"] * mass, axis=(1, 2)) / mass.sum(axis=(1, 2))
    np.testing.assert_allclose(
        saved, by_age["income"] - by_age["consumption"], atol=0.02 * by_age["consumption"].max()
    )
    grown = np.cumsum(saved)[:-1] * by_age["age"][1] - np.diff(by_age["assets"]).cumsum()
    return np.abs(grown).max() / (by_age["consumption"].sum() * by_age["age"][1]), result


def check_mix(seed):
    spec = random_mix(seed)
    try:
        gap, result = (lifetime_gap if "life_cycle" in spec else budget_gap)(spec)
    except bewley.SolveError as error:
        assert error.code == "no_solution", error
        return error
    # The last node stands for a tail, and a life's steps are of the first order: both leave a little.
    is_exact = "life_cycle" not in spec and not result.get("statistics.tail_mass", 0) > 1e-12
    assert abs(gap) < (1e-6 if is_exact else 2e-2)
    assert "upper_bound_binds" not in codes(result)
    return result


def test_random_mixes_balance_their_budgets():
    solved = [isinstance(check_mix(seed), bewley.Result) for seed in range(42)]
    assert sum(solved) >= 38


NEUTRAL = {
    "transfer": lambda spec: {"transfer": "0*a"},
    "tax": lambda spec: {"tax": {"rate": 0, "progressivity": 0}},
    "death": lambda spec: {"death": {"rate": 0}},
    "rho": lambda spec: isinstance(spec["rho"], float) and {"rho": f"{spec['rho']!r} + 0*z"},
    "max_hours": lambda spec: "labor" in spec and {"labor": {"max_hours": 1e6} | spec["labor"]},
    "utility": lambda spec: (
        spec["utility"]["type"] == "crra"
        and spec.get("labor", {}).get("type") != "separable"
        # Recursive utility weighs states that differ in patience in its own way.
        and not (isinstance(spec["rho"], str) or isinstance(spec.get("death", {}).get("rate"), str))
        and {"utility": spec["utility"] | {"type": "epstein_zin", "ies": 1 / spec["utility"]["gamma"]}}
    ),
}


@pytest.mark.parametrize("seed", range(14))
def test_a_block_at_its_neutral_value_changes_nothing(seed):
    spec = random_mix(seed) | {
        "grid": {"a": {"max": 300, "points": 300, "power": 3}},
        "solver": {"estimate_error": False},
    }
    plain = solve(spec)["aggregates"]
    blocks = {
        name: block
        for name, neutral in NEUTRAL.items()
        if (name not in spec or name in ("rho", "utility")) and (block := neutral(spec))
    }
    assert blocks and "consumption" in plain
    for name, block in blocks.items():
        same = solve(spec | block)["aggregates"]
        assert {key: same[key] for key in plain} == pytest.approx(plain, rel=1e-5, abs=1e-7), name


def certainty_equivalent(gamma, ies, cells):
    """The Epstein-Zin value in units of consumption, by explicit steps, on wealth from -1 to 9."""
    a = np.linspace(-1, 9, cells + 1)[:, None]
    income, step = np.array([0.5, 1.5]) + 0.03 * a, 10 / cells
    value, theta = 1 + 0.04 * a + 0 * income, 1 - 1 / ies
    for _ in range(60 * cells):
        slope = np.diff(value, axis=0) / step
        forward = np.vstack([value[:-1] * (0.05 / slope) ** ies, income[-1:]])
        backward = np.vstack([income[:1], value[1:] * (0.05 / slope) ** ies])
        c = np.where(forward < income, forward, np.maximum(backward, income))
        drift = (income - c) * np.where(
            c < income, np.vstack([slope, slope[-1:]]), np.vstack([slope[:1], slope])
        )
        risk = np.array([0.4, 0.2]) * ((value[:, ::-1] / value) ** (1 - gamma) - 1) / (1 - gamma)
        value = value + 0.5 * step * (value * (0.05 * ((c / value) ** theta - 1) / theta + risk) + drift)
    return value


def test_epstein_zin_against_another_method():
    coarse, fine = (certainty_equivalent(6, 1.5, cells) for cells in (125, 250))
    result = solve(SAVER | recursive(6, 1.5) | grid(9, 4001))
    np.testing.assert_allclose(result["value"][::32], 2 * fine[::2] - coarse, rtol=2e-4)


@pytest.mark.parametrize(
    ("blocks", "pointer", "cause"),
    [
        (
            {"utility": {"type": "epstein_zin", "gamma": 5, "ies": 1}, "labor": {"frisch": 1}},
            "/labor/type",
            "'ghh'",
        ),
        ({"death": {"rate": "0.1 - z"}}, "/death/rate", "negative"),
        ({"death": {"rate": 0.05}, "borrowing_limit": 1}, "/borrowing_limit", "newborn"),
        ({"rho": "0.05 - 0.1*z"}, "/rho", "above 0"),
        ({"transfer": "-2"}, "/borrowing_limit", "natural limit"),
        ({"transfer": "age"}, "/transfer", "age"),
        ({"means": {"assets": "a"}}, "/means/assets", "already"),
        (
            {"tax": {"progressivity": -0.6}, "labor": {"frisch": 2}},
            "/tax/progressivity",
            "no number of hours",
        ),
    ],
)
def test_a_mix_without_a_meaning_is_refused(blocks, pointer, cause):
    error = refusal(SAVER | blocks)
    assert error.errors[0]["pointer"] == pointer and cause in error.detail


def shocked(parameter, initial):
    shock = {"parameter": parameter, "initial": initial, "reversion": 0.3}
    return {"task": {"type": "transition", "shocks": [shock]}, "solver": {"estimate_error": False}}


@pytest.mark.parametrize(("ies", "initial"), [(0.7, 0.9), (0.7, 1.5), (1, 1.1)])
def test_a_shock_to_the_ies_does_not_depend_on_the_unit_of_goods(ies, initial):
    spec = SAVER | {"borrowing_limit": 0} | recursive(5, ies) | shocked("utility.ies", initial)
    small, large = (solve(spec | {"w": w} | grid(60 * w, 300, 2))["paths.consumption"] / w for w in (0.1, 10))
    assert small[0] > small[-1]
    np.testing.assert_allclose(small, large, rtol=1e-6)


RETIRING = {
    "borrowing_limit": 0,
    "life_cycle": {"length": 60, "steps": 60, "retirement": {"age": 40, "pension": 0.4}},
}


@pytest.mark.parametrize("blocks", [{}, {"risky_asset": {"mean_return": 0.07, "volatility": 0.2}}])
def test_a_life_is_continuous_in_the_ies_at_1(blocks):
    low, at, high = (solve(SAVER | RETIRING | blocks | recursive(5, ies)) for ies in (0.99, 1, 1.01))
    for field in ("aggregates.assets", "statistics.mean_welfare"):
        assert at[field] == pytest.approx((low[field] + high[field]) / 2, rel=3e-3)


@pytest.mark.parametrize(
    ("blocks", "field"),
    [
        (RETIRING | {"death": {"rate": "0.001*exp(0.09*age)"}}, "statistics.by_age.consumption"),
        (shocked("rho", 0.03) | grid(40, 300, 2), "paths.consumption"),
    ],
)
def test_epstein_zin_nests_crra_where_discounting_changes(blocks, field):
    np.testing.assert_allclose(
        solve(SAVER | blocks | recursive(2, 0.5))[field],
        solve(SAVER | blocks)[field],
        rtol=1e-5,
        equal_nan=False,
    )


def test_a_threshold_has_no_first_order_response():
    task = {"type": "aggregate_shocks", "parameter": "parameters.x", "reversion": 0.3, "volatility": 0.01}
    spec = SAVER | {"parameters": {"x": 1}, "task": task}
    for transfer in ("0.3*(a < 1)*x", "0.3*(z < x)"):
        assert "no derivative" in refusal(spec | {"transfer": transfer}).detail
    result = solve(
        spec | {"transfer": "0.1*x*(z < 1)", "means": {"poor": "consumption < 0.9", "owing": "a < 0"}}
    )
    assert "poor" not in result["responses"] and result["responses.owing"].any()


def test_those_born_with_nothing_make_mean_welfare_null():
    destitute = {"borrowing_limit": 0, "income": poisson([0, 1], [[0, 1], [0.1, 0]]), "death": {"rate": 0.02}}
    result = solve(
        SAVER
        | crra(1)
        | destitute
        | {"transfer": 0, "task": {"type": "transition", "changes": {"transfer": 0.1}}}
    )
    assert np.isnan([result["statistics.mean_welfare"], result["welfare.utilitarian_gain"]]).all()
    assert np.isfinite(result["after.statistics.mean_welfare"])
