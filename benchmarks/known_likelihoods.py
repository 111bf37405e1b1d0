"""Estimates of economies whose motion is known in closed form, against the Gaussian density of all rows at once.

An estimate's error is its `grid_error` plus a twentieth of its standard error, a distance that no inference would show.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, expm, solve_continuous_lyapunov
from scipy.optimize import minimize

import bewley
from benchmarks.known_models import Spec, Youth

ROWS = 60
_SEARCH = 0.05
_REVERSION, _VOLATILITY = "task.shocks.news.reversion", "task.shocks.news.volatility"
# From the unknowns: the matrix of the states' drift, of which the first is the shock, and each series' row.
Motion = Callable[[dict[str, float]], tuple[np.ndarray, dict[str, np.ndarray]]]


class Truth(NamedTuple):
    motion: Motion
    data: Spec

    def covariance(self, values: dict[str, float]) -> np.ndarray:
        """Of all rows, by date and series. A mean is an integral of the state, and a `growth` is a difference."""
        (drift, reads), period = self.motion(values), self.data["period"]
        size = len(drift)
        shock = np.zeros((size, size))
        shock[0, 0] = values[_VOLATILITY] ** 2
        variance, passed = solve_continuous_lyapunov(drift, -shock), expm(drift * period)
        # A row reads the state at its date and a period before, and the state's mean in between.
        once = np.linalg.solve(drift, passed - np.eye(size)) / period
        twice = np.linalg.solve(drift, once - np.eye(size)) / period @ variance
        within = np.block(
            [
                [variance, passed @ variance, once @ variance],
                [variance @ passed.T, variance, variance @ once.T],
                [variance @ once.T, once @ variance, twice + twice.T],
            ]
        )
        none, rows = np.zeros(size), []
        for name, kind in self.data["observed"].items():
            read = reads[name]
            parts = [read, none, none] if kind == "point" else [none, none, read]
            rows.append(np.concatenate([read / period, -read / period, none] if name == "growth" else parts))
        read = np.array(rows)
        ahead, behind = read @ np.vstack([passed, np.eye(size), once]), within[:size] @ read.T
        lags = [
            read @ within @ read.T
            + np.diag([self.data["noise"][name] ** 2 for name in self.data["observed"]])
        ]
        for _ in range(ROWS - 1):
            lags.append(ahead @ behind)
            behind = passed @ behind
        gaps = np.subtract.outer(range(ROWS), range(ROWS))
        blocks = np.array(lags)[np.abs(gaps)]
        blocks = np.where(gaps[..., None, None] >= 0, blocks, blocks.swapaxes(2, 3))
        return blocks.swapaxes(1, 2).reshape(ROWS * len(rows), -1)

    def log_density(self, values: dict[str, float]) -> float:
        data = np.array(list(self.data["series"].values()), float).T.ravel()
        seen = np.isfinite(data)
        factors = cho_factor(self.covariance(values)[np.ix_(seen, seen)])
        distance = data[seen] @ cho_solve(factors, data[seen])
        return -(distance + seen.sum() * math.log(2 * math.pi)) / 2 - np.log(factors[0].diagonal()).sum()


def _stock(rng: np.random.Generator) -> tuple[Spec, Motion, dict[str, float]]:
    """A stock that adjusts to the shock, and a price that discounts the stock."""
    discount = rng.uniform(0.05, 1)
    spec = {
        "parameters": {"news": 0, "speed": (speed := rng.uniform(0.3, 2))},
        "variables": {"k": 0, "q": 0},
        "definitions": {"growth": "d(q)"},
        "equations": {"stock": "d(k) = speed*(news - k)", "price": f"d(q) = {discount}*q - k"},
        "predetermined": ["k"],
    }

    def motion(values: dict[str, float]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        drift = np.array(
            [[-values[_REVERSION], 0], [values["parameters.speed"], -values["parameters.speed"]]]
        )
        price = np.linalg.inv(discount * np.eye(2) - drift)[1]
        return drift, {"k": np.array([0, 1]), "q": price, "growth": price}

    return spec, motion, {"parameters.speed": speed}


def _new_keynesian(rng: np.random.Generator) -> tuple[Spec, Motion, dict[str, float]]:
    rho, phi = rng.uniform(0.01, 0.05), rng.uniform(1.3, 3)
    spec = {
        "parameters": {"news": 0, "kappa": (kappa := rng.uniform(0.1, 1))},
        "variables": {"y": 0, "pi": 0},
        "definitions": {"growth": "d(y)"},
        "equations": {"euler": f"d(y) = {phi - 1}*pi - news", "phillips": f"d(pi) = {rho}*pi - kappa*y"},
    }

    def motion(values: dict[str, float]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        decay = values[_REVERSION]
        y, pi = np.linalg.solve([[decay, phi - 1], [-values["parameters.kappa"], rho + decay]], [[1], [0]])
        return np.array([[-decay]]), {"pi": pi, "y": y, "growth": y}

    return spec, motion, {"parameters.kappa": kappa}


def _households(rng: np.random.Generator) -> tuple[Spec, Motion, dict[str, float]]:
    """Households on a grid, whose wage moves. They are patient enough that the newborn never wish to borrow."""
    youth = Youth.random(rng)
    spec = {
        "parameters": {"news": 0},
        "agents": {"hh": youth.spec | {"w": "1 + news", "borrowing_limit": -youth.human_wealth / 10}},
        "variables": {"A": 1},
        "definitions": {"C": "hh.consumption"},
        "equations": {"total": "A = hh.assets"},
    }

    def motion(values: dict[str, float]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        spending = youth.spent * np.array([1 / (youth.r + youth.death + values[_REVERSION]), 1])
        drift = np.array([[-values[_REVERSION], 0], [1, youth.r] - spending])
        return drift, {"C": spending, "A": np.array([0, 1])}

    return spec, motion, {}


def random_estimate(seed: int) -> tuple[Spec, Truth]:
    """Two series, each read at a point, as a mean or as a growth rate, with noise and gaps."""
    rng = np.random.default_rng(seed)
    spec, motion, structural = (_stock, _new_keynesian, _households)[seed % 3](rng)
    shock = {"reversion": rng.uniform(0.2, 1.5), "volatility": rng.uniform(0.005, 0.05)}
    values = {_REVERSION: shock["reversion"], _VOLATILITY: shock["volatility"]} | structural
    first, *others = motion(values)[1]
    names = [first, str(rng.choice(others))]
    observed = {name: "mean" if name == "growth" else str(rng.choice(["point", "mean"])) for name in names}
    data = {
        "period": float(rng.choice([1 / 12, 0.25, 1])),
        "observed": observed,
        "noise": dict.fromkeys(names, 0),
    }
    truth = Truth(motion, data)
    sizes = np.sqrt(truth.covariance(values).diagonal()[:2]) * rng.uniform(0.03, 0.3, 2)
    data["noise"] = dict(zip(names, sizes.tolist(), strict=True))
    rows = (np.linalg.cholesky(truth.covariance(values)) @ rng.normal(size=2 * ROWS)).reshape(ROWS, 2)
    data["series"] = dict(
        zip(names, np.where(rng.random(rows.shape) < 0.1, None, rows).T.tolist(), strict=True)
    )
    task = {
        "type": "estimate",
        "shocks": {"news": {"parameter": "parameters.news", "form": "level", **shock}},
        "data": data,
        "unknowns": {path: [x / 20, 20 * x] for path, x in values.items()},
    }
    return {"model": "economy", **spec, "task": task}, truth


def estimate_misses(result: bewley.Result, truth: Truth) -> dict[str, tuple[float, float, float]]:
    """The likelihood at the estimates, and the estimates: each one, its truth and its error."""
    ranges = result["spec.task"]["unknowns"]
    values = {path: result[f"estimated.{path}"] for path in ranges}
    best = minimize(
        lambda logs: -truth.log_density(dict(zip(ranges, np.exp(logs), strict=True))),
        np.log(list(values.values())),
        bounds=np.log(list(ranges.values())),
        tol=1e-12,
    )
    errors = result.get("grid_error", {})
    found = {
        "log_likelihood": (result["log_likelihood"], truth.log_density(values), errors["log_likelihood"])
    }
    for (path, x), true in zip(values.items(), np.exp(best.x), strict=True):
        error = result[f"grid_error.estimated.{path}"] + _SEARCH * result[f"standard_errors.{path}"]
        # One on the edge of its range has no error, and a warning.
        found |= {path: (x, true, error)} if math.isfinite(error) else {}
    return found
