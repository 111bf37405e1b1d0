"""Seeded random calibrations of every model, with no grid, in the forms in which papers state them."""

import numpy as np
from scipy.special import ndtr

from benchmarks import economies
from benchmarks.economies import Spec, log_uniform, random_income
from benchmarks.mixes import random_mix


def tauchen(states: int, persistence: float, deviation: float) -> Spec:
    """Tauchen's chain over three standard deviations each way."""
    x = np.linspace(-3 * deviation, 3 * deviation, states)
    edges = np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf]
    below = ndtr((edges - persistence * x[:, None]) / (deviation * np.sqrt(1 - persistence**2)))
    return {"type": "markov", "levels": np.exp(x).tolist(), "probabilities": np.diff(below).tolist()}


def _process(rng: np.random.Generator, seed: int) -> Spec:
    """In ten: an AR(1), a product, two Tauchen chains, unemployment without benefits, and five Poisson processes."""
    persistence, deviation, kind = rng.uniform(0.5, 0.97), rng.uniform(0.1, 0.5), seed % 10
    if kind == 1:
        return {"type": "ar1", "persistence": persistence, "stationary_sd": deviation}
    if kind == 3:
        return {
            "type": "product",
            "factors": [tauchen(5, persistence, deviation), random_income(rng, 2)],
            "mean": 1,
        }
    if kind in (5, 7):
        return tauchen(int(rng.integers(3, 12)), persistence * (kind == 5) + rng.uniform(0, 0.02), deviation)
    if kind == 9:
        finding, losing = log_uniform(rng, 0.5, 4), log_uniform(rng, 0.01, 0.2)
        return {"type": "poisson", "levels": [0, 1], "rates": [[0, finding], [losing, 0]]}
    return random_income(rng, int(rng.integers(2, 5)))


def _savers(rng: np.random.Generator, seed: int) -> Spec:
    rho, income = log_uniform(rng, 0.02, 0.1), _process(rng, seed)
    may_borrow = seed % 4 < 2 and seed % 10 != 9
    return {
        "beta": float(np.exp(-rho)),
        "utility": {"type": "crra", "gamma": log_uniform(rng, 0.5, 5)},
        "income": income,
        "borrowing_limit": -rng.uniform(0, 0.4) if may_borrow else 0.0,
    }


def household(seed: int) -> Spec:
    """One in three chooses its hours."""
    rng = np.random.default_rng(seed)
    spec = _savers(rng, seed)
    prices = {"r": -np.log(spec["beta"]) * rng.uniform(-0.3, 0.97), "w": log_uniform(rng, 0.5, 5)}
    return (
        spec
        | prices
        | {"model": "household"}
        | ({"labor": {"frisch": rng.uniform(0.3, 2)}} if seed % 3 == 0 else {})
    )


def risky_asset(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    spec = _savers(rng, 2 * seed)
    rho = -np.log(spec["beta"])
    gamma = spec["utility"]["gamma"]
    volatility = rng.uniform(0.05, 0.3)
    r, tail = rho * rng.uniform(0, 0.8), log_uniform(rng, 1.2, 6)
    premium = min(volatility * np.sqrt(2 * (rho - r) / (1 + tail / gamma)), gamma * volatility**2)
    return spec | {
        "model": "household",
        "r": r,
        "risky_asset": {"mean_return": r + premium, "volatility": volatility},
    }


def life_cycle(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    spec, length = _savers(rng, seed), rng.uniform(30, 70)
    life = {
        "length": length,
        "steps": int(rng.integers(40, 160)),
        "earnings": f"exp({rng.uniform(0, 0.05)}*age*(1 - age/{length}))",
        "retirement": {
            "age": length * rng.uniform(0.6, 1),
            "pension": rng.uniform(0.1, 0.7) * (seed % 3 > 0),
        },
    } | ({"bequest": f"{log_uniform(rng, 0.5, 20)}*log(a + 1)"} if seed % 4 == 2 else {})
    return spec | {
        "model": "household",
        "beta": rng.uniform(0.93, 1.02),
        "r": rng.uniform(-0.01, 0.06),
        "life_cycle": life,
    }


def huggett(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    spec = _savers(rng, seed)
    return spec | {"model": "huggett", "bond_supply": log_uniform(rng, 2 if seed % 10 == 9 else 0.3, 6)}


def aiyagari(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    firm = {
        "alpha": rng.uniform(0.25, 0.42),
        "delta": rng.uniform(0.02, 0.12),
        "tfp": log_uniform(rng, 0.8, 3),
    }
    taxes = {"labor": rng.uniform(0, 0.3), "capital": rng.uniform(0, 0.3)} if seed % 3 == 0 else {}
    return _savers(rng, seed) | {"model": "aiyagari", "firm": firm, "taxes": taxes}


def stopping(seed: int) -> Spec:
    """In turn: an option to invest and an option to default, on geometric noise; and exit on mean-reverting noise."""
    rng = np.random.default_rng(seed)
    rho = log_uniform(rng, 0.03, 0.15)
    unit = log_uniform(rng, 0.01, 100)
    volatility = rng.uniform(0.05, 0.4)
    drift, top = rho * rng.uniform(-0.3, 0.7), unit * log_uniform(rng, 20, 2000)
    spec = {"model": "stopping", "rho": rho, "drift": f"{drift}*x", "volatility": f"{volatility}*x"}
    spec |= {
        "grid": {"x": {"min": 0, "max": top}},
        "initial_distribution": {"type": "point", "at": {"x": unit}},
    }
    reverting = {
        "drift": f"{log_uniform(rng, 0.05, 1)}*({unit * rng.uniform(0.7, 1.1)} - x)",
        "volatility": volatility * unit,
        "grid": {"x": {"min": -top, "max": top}},
    }
    exiting = {"profit": f"x - {unit}", "scrap": 0}
    return spec | [{"scrap": f"x - {unit}"}, exiting, exiting | reverting][seed % 3]


def hopenhayn(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    volatility, returns = rng.uniform(0.05, 0.25), rng.uniform(0.5, 0.85)
    trend = -(volatility**2) / (2 * (1 - returns)) * log_uniform(rng, 1.1, 6)
    return {
        "model": "hopenhayn",
        "rho": log_uniform(rng, 0.02, 0.1),
        "drift": trend if seed % 2 else f"-{log_uniform(rng, 0.03, 0.5)}*x",
        "volatility": volatility,
        "returns_to_scale": returns,
        "fixed_cost": log_uniform(rng, 0.1, 10),
        "entry_cost": log_uniform(rng, 0.5, 50),
        "death_rate": rng.uniform(0.01, 0.08) * (seed % 4 != 1),
        "entrants": {"mean": rng.uniform(-0.5, 0.5), "deviation": rng.uniform(0.05, 0.5)},
    }


def menu_cost(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    return {
        "model": "menu_cost",
        "rho": log_uniform(rng, 0.01, 0.1),
        "cost": log_uniform(rng, 0.001, 0.1),
        "curvature": log_uniform(rng, 1, 30),
        "volatility": log_uniform(rng, 0.01, 0.3) * (seed % 10 > 0),
        "inflation": log_uniform(rng, 0.005, 0.5) * (seed % 10 != 1),
        "free_rate": log_uniform(rng, 0.05, 3) * (seed % 2),
    }


def regulator(seed: int) -> Spec:
    """Linear and quadratic, with one noisy state for an even seed and two for an odd one."""
    rng = np.random.default_rng(seed)
    noise, reach, weight = log_uniform(rng, 0.03, 3), log_uniform(rng, 8, 100), log_uniform(rng, 0.2, 5)
    box = {"min": -reach * noise, "max": reach * noise * rng.uniform(0.8, 1.5)}
    parameters = {"slope": rng.uniform(-0.5, 0.2), "weight": weight, "reversion": log_uniform(rng, 0.3, 1.5)}
    states = {"x": box | {"drift": "slope*x + u", "volatility": noise}}
    if seed % 2:
        states = {
            "x": states["x"] | {"drift": "slope*x + y/2 + u"},
            "y": states["x"] | {"drift": "-reversion*y"},
        }
    return {
        "model": "control",
        "rho": log_uniform(rng, 0.02, 0.2),
        "parameters": parameters,
        "states": states,
        "controls": {"u": {"min": -20 * reach * noise, "max": 20 * reach * noise}},
        "reward": "-x^2 - weight*u^2",
        "means": {"square": "x^2"},
    }


def saver_as_control(spec: Spec, top: float) -> Spec:
    """A `household` with CRRA utility and fixed hours."""
    gamma, w = spec["utility"]["gamma"], spec.get("w", 1)
    return {
        "model": "control",
        "beta": spec["beta"],
        "states": {"a": {"min": spec["borrowing_limit"], "max": top, "drift": f"{w}*z + {spec['r']}*a - c"}},
        "controls": {"c": {"min": 0, "max": 20 * w + top}},
        "reward": f"c^(1 - {gamma})/(1 - {gamma})",
        "exogenous": spec["income"],
    }


def control(seed: int) -> Spec:
    """In turn: a regulator, a saver, a firm with adjustment costs, and growth with geometric noise."""
    rng = np.random.default_rng(seed)
    if seed % 4 == 0:
        return regulator(2 * seed + (seed % 16 == 0))
    if seed % 4 == 1:
        return saver_as_control(household(6 * seed + 2), log_uniform(rng, 100, 3000))
    delta = rng.uniform(0.04, 0.12)
    share = rng.uniform(0.25, 0.5)
    top = log_uniform(rng, 100, 1000)
    firm = {
        "states": {"k": {"min": 0.01, "max": top, "drift": f"i - {delta}*k"}},
        "controls": {"i": {"min": "-k" if seed % 8 == 2 else 0, "max": "k"}},
        "exogenous": random_income(rng, 2),
        "reward": f"z*k^{share} - i - {log_uniform(rng, 0.3, 5)}*i^2/k",
    }
    planner = {
        "states": {
            "k": {
                "min": 0,
                "max": top,
                "drift": f"k^{share} - {delta}*k - c",
                "volatility": f"{rng.uniform(0.02, 0.15)}*k",
            }
        },
        "controls": {"c": {"min": 0, "max": top}},
        "reward": f"c^{rng.uniform(0.2, 0.7)}",
    }
    return {"model": "control", "rho": log_uniform(rng, 0.03, 0.1)} | (planner if seed % 2 else firm)


RANDOM = {
    "household": household,
    "risky_asset": risky_asset,
    "life_cycle": life_cycle,
    "huggett": huggett,
    "aiyagari": aiyagari,
    "blocks": random_mix,
    "growth": economies.random_growth,
    "housing": economies.random_housing,
    "entrepreneurs": economies.random_entrepreneurs,
    "stopping": stopping,
    "hopenhayn": hopenhayn,
    "menu_cost": menu_cost,
    "control": control,
    "two_asset": economies.random_two_asset,
    "two_asset_blocks": economies.random_two_asset_with_blocks,
}
