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
    return spec | {"model": "aiyagari", "firm": firm, "borrowing_limit": -debt * wage if seed % 3 == 1 else 0.0}
