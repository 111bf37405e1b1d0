"""Seeded random economies, for the tests and the benchmarks."""

from typing import Any

import numpy as np

Spec = dict[str, Any]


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
    alpha, delta, tfp = rng.uniform(0.25, 0.42), rng.uniform(0.02, 0.12), log_uniform(rng, 0.03, 30)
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
