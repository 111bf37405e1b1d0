"""Fixed and seeded random economies, for the tests and the benchmarks."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from bewley.example_specs import load_example

Spec = dict[str, Any]

SMALL = load_example("household") | {"grid": {"a": {"max": 25, "points": 500, "power": 2}}}
del SMALL["description"]
# Explicit steps on so fine a grid would take days.
ENDLESS = SMALL | {
    "grid": {"a": {"max": 25, "points": 5000, "power": 3}},
    "solver": {"method": "explicit", "max_iterations": 10**9},
}


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_income(rng: np.random.Generator, states: int) -> Spec:
    """Levels around 1 with a top of 1.3 to 10 times the bottom, and spells of about 0.5 to 20 years."""
    spread = log_uniform(rng, 1.3, 10)
    levels = spread ** (np.sort(np.r_[0, rng.uniform(size=states - 2), 1]) - 0.5)
    rates = log_uniform(rng, 0.1, 1) * rng.uniform(0.5, 2, (states, states)) / (states - 1)
    np.fill_diagonal(rates, 0)
    return {"type": "poisson", "levels": levels.tolist(), "rates": rates.tolist()}


def random_economy(seed: int) -> Spec:
    """A Huggett or Aiyagari economy with no grid, whose limit is up to 90% of the natural one at r = rho."""
    rng = np.random.default_rng(seed)
    rho, income = log_uniform(rng, 0.01, 0.1), random_income(rng, int(rng.integers(2, 6)))
    spec = {"rho": rho, "utility": {"type": "crra", "gamma": log_uniform(rng, 0.5, 8)}, "income": income}
    debt = log_uniform(rng, 0.01, 0.9) * income["levels"][0] / rho
    if seed % 3 == 0:
        return spec | {"model": "huggett", "borrowing_limit": -debt}
    alpha = rng.uniform(0.25, 0.42)
    delta = rng.uniform(0.02, 0.12)
    tfp = log_uniform(rng, 0.03, 30)
    wage = (1 - alpha) * tfp * (alpha * tfp / (rho + delta)) ** (alpha / (1 - alpha))
    firm = {"alpha": alpha, "delta": delta, "tfp": tfp}
    return spec | {
        "model": "aiyagari",
        "firm": firm,
        "borrowing_limit": -debt * wage if seed % 3 == 1 else 0.0,
    }


def aiyagari(points: int, states: int) -> Spec:
    """The lectures' two-state economy, or one with a mean-reverting income on `states` levels."""
    levels, rates, tfp, top = np.array([1.0, 2.0]), np.array([[0, 1], [1, 0]]) / 3, 0.1, 20
    if states > 2:
        levels, tfp, top = np.linspace(0.5, 1.5, states), 1.0, 30
        step, drift = levels[1] - levels[0], 0.3 * (1 - levels)
        up, down = (0.02 / step**2 + np.maximum(way * drift, 0) / step for way in (1, -1))
        rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return {
        "model": "aiyagari",
        "rho": 0.05,
        "utility": {"type": "crra", "gamma": 2},
        "income": {"type": "poisson", "levels": levels.tolist(), "rates": rates.tolist()},
        "firm": {"alpha": 1 / 3, "delta": 0.05, "tfp": tfp},
        "grid": {"a": {"max": top, "points": points}},
        "solver": {"estimate_error": False},
    }


def without(spec: Spec, *fields: str) -> Spec:
    return {name: value for name, value in spec.items() if name not in fields}


def _tastes(rng: np.random.Generator) -> Spec:
    return {
        "rho": log_uniform(rng, 0.02, 0.1),
        "utility": {"type": "crra", "gamma": log_uniform(rng, 0.5, 5)},
    }


def random_growth(seed: int) -> Spec:
    """Cobb-Douglas, butterfly and S-shaped technologies in turn, every other one with random productivity."""
    rng = np.random.default_rng(seed)
    spec = _tastes(rng) | {"model": "growth", "delta": rng.uniform(0.02, 0.1)}
    alpha, tfp = rng.uniform(0.2, 0.5), log_uniform(rng, 0.3, 3)
    stock = (alpha * tfp / (spec["rho"] + spec["delta"])) ** (1 / (1 - alpha))
    high, cost = tfp * rng.uniform(1.1, 2), stock * rng.uniform(0.5, 4)
    spec["production"] = [
        {"type": "cobb_douglas", "alpha": alpha, "tfp": tfp},
        {"type": "butterfly", "alpha": alpha, "tfp_low": tfp, "tfp_high": high, "fixed_cost": cost},
        {"type": "formula", "output": f"{high}*k^2/({cost}^2/9 + k^2)"},
    ][seed % 3]
    levels, rate = [rng.uniform(0.8, 0.98), rng.uniform(1.02, 1.2)], log_uniform(rng, 0.1, 1)
    productivity = {"type": "poisson", "levels": levels, "rates": [[0, rate], [rate, 0]]}
    return spec | ({"productivity": productivity} if seed % 2 else {})


def random_housing(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    spec, size = _tastes(rng), rng.uniform(0.2, 2)
    houses = {
        "price": log_uniform(rng, 2, 15),
        "down_payment": rng.uniform(0.05, 0.5),
        "min_size": size,
        "max_size": size * rng.uniform(1, 8),
        "services": [f"{rng.uniform(0.2, 1)}*(1 - exp(-h))", f"{rng.uniform(0.1, 0.5)}*h^0.6"][seed % 2],
    }
    prices = {"r": spec["rho"] * rng.uniform(0, 0.9), "borrowing_limit": -rng.uniform(0, 1)}
    return spec | prices | {"model": "housing", "income": random_income(rng, 2 + seed % 3), "housing": houses}


def random_entrepreneurs(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    modern = {
        "tfp": rng.uniform(1.5, 2.2),
        "fixed_capital": rng.uniform(1, 8),
        "fixed_labor": rng.uniform(0, 2),
    }
    levels, down = np.linspace(0.4, rng.uniform(1.6, 2.2), 3 + seed % 3), rng.uniform(0.1, 0.4)
    rates = np.diag(np.full(len(levels) - 1, down), -1) + np.diag(
        np.full(len(levels) - 1, down * rng.uniform(0.1, 0.5)), 1
    )
    return _tastes(rng) | {
        "model": "entrepreneurs",
        "ability": {"type": "poisson", "levels": levels.tolist(), "rates": rates.tolist()},
        "delta": rng.uniform(0.04, 0.1),
        "leverage": log_uniform(rng, 1, 5),
        "capital_share": rng.uniform(0.3, 0.4),
        "returns_to_scale": rng.uniform(0.7, 0.85),
        "wage_elasticity": rng.uniform(0.02, 0.6),
        "corporate_tfp": rng.uniform(1.05, 1.25),
        "technologies": [{"tfp": rng.uniform(1.0, 1.4)}, modern][: 1 + seed % 2],
        "spread": [0, rng.uniform(0, 0.1), f"{rng.uniform(0, 0.2)}/(1 + a)"][seed % 3],
    }


def two_asset(liquid: int, illiquid: int, states: int) -> Spec:
    """The calibration of Kaplan, Moll and Violante's note, with the income process of `aiyagari`."""
    income = aiyagari(2, states)["income"]
    return {
        "model": "two_asset",
        "rho": 0.06,
        "utility": {"type": "crra", "gamma": 2},
        "income": income | {"levels": (np.array(income["levels"]) / np.mean(income["levels"])).tolist()},
        "w": 4,
        "xi": 0.1,
        "r_a": 0.05,
        "r_b": 0.03,
        "r_borrow": 0.12,
        "chi0": 0.03,
        "chi1": 2,
        "borrowing_limit": -2,
        "grid": {"b": {"max": 40, "points": liquid}, "a": {"max": 70, "points": illiquid}},
        "solver": {"estimate_error": False},
    }


def random_two_asset(seed: int) -> Spec:
    """With no grid. One in five has no automatic deposits."""
    rng = np.random.default_rng(seed)
    spec, w, income = _tastes(rng), log_uniform(rng, 0.1, 100), random_income(rng, 2 + seed % 2)
    rho, xi = spec["rho"], rng.uniform(0.01, 0.2) * (seed % 5 > 0)
    r_borrow = rho * rng.uniform(1, 3)
    rates = {"r_a": rho * rng.uniform(0.5, 0.97), "r_b": rho * rng.uniform(-0.2, 0.5), "r_borrow": r_borrow}
    costs = {"chi0": rng.uniform(0, 0.2), "chi1": log_uniform(rng, 0.05, 5)}
    limit = -(1 - xi) * w * income["levels"][0] * min(rng.uniform(0, 2), 0.8 / r_borrow) * (seed % 4 > 0)
    return (
        spec
        | rates
        | costs
        | {"model": "two_asset", "income": income, "w": w, "xi": xi, "borrowing_limit": limit}
    )


def random_two_asset_with_blocks(seed: int) -> Spec:
    """Of Kaplan, Moll and Violante's kind: with deaths, a transfer, a floor in the cost, and in half of them hours."""
    spec, rng = random_two_asset(seed), np.random.default_rng([seed, 1])
    w, rho = spec["w"], spec["rho"]
    hours = {"labor": {"frisch": rng.uniform(0.3, 1), "weight": w ** (1 - spec["utility"]["gamma"])}}
    return (
        spec
        | (hours if seed % 2 else {})
        | {"xi": 0, "chi2": rng.uniform(1.3, 2.5), "chi_floor": w * log_uniform(rng, 0.02, 1)}
        | {"death": {"rate": rho * rng.uniform(0.1, 0.6), "annuities": seed % 3 > 0}}
        | {"transfer": w * rng.uniform(0.05, 0.2)}
    )


def as_control(spec: Spec, drift: str) -> Spec:
    """A one-asset `spec` with CRRA utility and an explicit grid, written as a `control` problem."""
    ((name, axis),), gamma = spec["grid"].items(), spec["utility"]["gamma"]
    state = {"min": axis.get("min", spec.get("borrowing_limit", 0)), "max": axis["max"], "drift": drift}
    return {
        "model": "control",
        "rho": spec["rho"],
        "states": {name: state},
        "controls": {"c": {"min": 0, "max": 10}},
        "reward": f"c^(1 - {gamma})/(1 - {gamma})",
        "grid": {name: {"points": axis["points"]}},
    } | ({"exogenous": spec["income"]} if "income" in spec else {})


def reference(name: str) -> Spec:
    return json.loads((Path(__file__).parents[1] / f"tests/solvers/references/{name}.json").read_text())[
        "spec"
    ]


# The reference cases that can be written as control problems, with their drifts.
AS_CONTROL = {
    "growth_implicit": "k^0.3 - 0.05*k - c",
    "skiba": "max(0.4*k^0.3, 0.6*max(k - 2, 0)^0.3) - 0.05*k - c",
    "household": "z + 0.035*a - c",
}
