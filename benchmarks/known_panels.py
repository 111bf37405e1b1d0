"""Panels whose moments are known, from closed forms, Lyapunov's equation or an ODE solver.

A moment's error is the half-width of its 95% interval in the sample, plus the `grid_error` of the like figure at rest.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

import bewley
from benchmarks.known_models import Life, MenuCost, Regulator, Spec, Youth

AGENTS, DATES = 10_000, 4
# For each figure: what is averaged over agents, its true mean, and the grid's error.
Moments = dict[str, tuple[np.ndarray, float, float]]
Truth = Callable[[bewley.Result], Moments]


def _linear(names: list[str], drift: np.ndarray, covariance: np.ndarray, mean: float = 0.0) -> Truth:
    """A stationary process whose drift is linear, whatever its noise is, with that `covariance` in a unit of time."""
    variance = solve_continuous_lyapunov(drift, -covariance)

    def moments(result: bewley.Result) -> Moments:
        t, found = result["panel.t"], Moments()
        x = [result[f"panel.{name}"] - mean for name in names]
        errors = [result["grid_error.statistics.deviation"].get(name, 0.0) for name in names]
        sizes = np.sqrt(variance.diagonal())
        found["mean"] = x[0][:, -1], 0.0, result[f"grid_error.aggregates.{names[0]}"]
        for i, j in product(range(len(names)), repeat=2):
            error = errors[i] * sizes[j] + errors[j] * sizes[i]
            for lag in (0, 1, DATES)[i < j :]:
                true = (expm(drift * t[lag]) @ variance)[i, j]
                found[f"{names[i]}, {names[j]} at lag {lag}"] = x[i][:, -1] * x[j][:, -1 - lag], true, error
        # Risk that the grid adds shows most in what the past does not explain.
        passed = expm(drift * t[1])
        surprise = x[0][:, -1] - passed[0] @ np.array(x)[:, :, -2]
        true = (variance - passed @ variance @ passed.T)[0, 0]
        return found | {"surprise": (surprise**2, true, 2 * true * errors[0] / sizes[0])}

    return moments


def _uncontrolled(state: Spec, **more: object) -> Spec:
    controls = {"u": {"min": -1, "max": 1}}
    return {
        "model": "control",
        "rho": 0.05,
        "states": {"x": state},
        "controls": controls,
        "reward": "-u^2",
        **more,
    }


def regulator(rng: np.random.Generator, states: int = 1) -> tuple[Spec, Truth]:
    model = Regulator.random(rng, states)
    return model.spec, _linear(["x", "y"][:states], *model.motion)


def shot_noise(rng: np.random.Generator) -> tuple[Spec, Truth]:
    """Jumps that come faster as the state rises, as in Hawkes's process."""
    decay, base, size = rng.uniform(0.5, 1.5), rng.uniform(0.3, 2), rng.uniform(0.2, 1)
    gain = rng.uniform(0, 0.4) * decay / size
    mean = base * size / (pull := decay - gain * size)
    spec = _uncontrolled(
        {"min": 0, "max": mean + 25 * size, "drift": f"-{decay}*x"},
        jumps=[{"rate": f"{base} + {gain}*x", "to": {"x": f"x + {size}"}}],
    )
    return spec, _linear(["x"], np.array([[-pull]]), np.array([[(base + gain * mean) * size**2]]), mean)


def telegraph(rng: np.random.Generator) -> tuple[Spec, Truth]:
    """A state that follows a switch, and has no noise of its own."""
    pull, rate = rng.uniform(0.2, 2, 2)
    switch = {"type": "poisson", "levels": [-1, 1], "rates": [[0, rate], [rate, 0]]}
    spec = _uncontrolled({"min": -1, "max": 1, "drift": f"{pull}*(z - x)"}, exogenous=switch)
    return spec, _linear(["x", "z"], np.array([[-pull, pull], [0, -2 * rate]]), np.diag([0, 4 * rate]))


def square_root(rng: np.random.Generator) -> tuple[Spec, Truth]:
    """The process of Cox, Ingersoll and Ross."""
    pull = rng.uniform(0.3, 1.5)
    variance = pull * rng.uniform(0.1, 0.8)
    spec = _uncontrolled(
        {"min": 0, "max": 10, "drift": f"{pull}*(1 - x)", "volatility": f"sqrt({variance}*x)"}
    )
    return spec, _linear(["x"], np.array([[-pull]]), np.array([[variance]]), 1.0)


def reflected(rng: np.random.Generator) -> tuple[Spec, Truth]:
    """A Brownian motion that drifts against a wall, and so has an exponential density."""
    mean, volatility = rng.uniform(0.2, 1, 2)
    spec = _uncontrolled(
        {"min": 0, "max": 20 * mean, "drift": -(volatility**2) / (2 * mean), "volatility": volatility}
    )

    def moments(result: bewley.Result) -> Moments:
        x, error = result["panel.x"][:, -1], result["grid_error.aggregates.x"]
        return {"mean": (x, mean, error), "near the wall": (x < mean / 5, -math.expm1(-1 / 5), error / mean)}

    return spec, moments


def cake(rng: np.random.Generator) -> tuple[Spec, Truth]:
    """With log utility and a log bequest, the log of wealth is normal. Every other cake has no risk."""
    rho, r, horizon = rng.uniform(0.02, 0.1), rng.uniform(0, 0.05), rng.uniform(8, 20)
    volatility = rng.uniform(0.05, 0.12) * rng.integers(2)
    spec = {
        "model": "control",
        "rho": rho,
        "horizon": horizon,
        "states": {"b": {"min": 0, "max": 15, "drift": f"{r}*b - c", "volatility": f"{volatility}*b"}},
        "controls": {"c": {"min": 0, "max": 50}},
        "reward": "log(c)",
        "terminal": "log(b)",
        "initial_distribution": {"type": "point", "at": {"b": (start := rng.uniform(3, 5))}},
    }

    def moments(result: bewley.Result) -> Moments:
        found = Moments()
        for t, wealth in zip(result["panel.t"][1:], result["panel.b"].T[1:], strict=True):
            now, first = (1 / rho + (1 - 1 / rho) * math.exp(-rho * left) for left in (horizon - t, horizon))
            mean = start * math.exp((r - rho) * t) * now / first
            error = np.interp(t, result["paths.t"], result["grid_error.paths.b"])
            found[f"mean at {t:.2g}"] = wealth, mean, error
            logs, true = np.log(wealth), volatility**2 * t
            found[f"variance at {t:.2g}"] = (logs - logs.mean()) ** 2, true, 2 * true * error / mean
        return found

    return spec, moments


def youth(rng: np.random.Generator) -> tuple[Spec, Truth]:
    """Survivors' wealth plus wages to come grows at one rate. Every other model is an `economy` around them."""
    model, is_economy = Youth.random(rng), rng.integers(2)
    economy = {"model": "economy", "agents": {"hh": model.spec}, "variables": {"A": 1}}

    def moments(result: bewley.Result) -> Moments:
        home = "agents.hh." * is_economy
        a, born, step = result[f"{home}panel.a"], result[f"{home}panel.born"], result[f"{home}panel.t"][1]
        mean, error = model.figures["aggregates.assets"], result[f"{home}grid_error.aggregates.assets"]
        lived = a[born[:, -1] == 0, -2:] + model.human_wealth
        growth = np.log(lived[:, 1] / lived[:, 0]) / step
        spent = result[f"{home}panel.consumption"][:, -1] / (a[:, -1] + model.human_wealth)
        return {
            "mean": (a[:, -1], mean, error),
            "born": (born[:, -1], -math.expm1(-model.death * step), 0.0),
            "growth": (growth, model.growth, model.growth * error / mean),
            "spread of growth": (np.abs(growth - growth.mean()), 0.0, model.growth * error / mean),
            "share spent": (spent, model.spent, model.growth * error / mean),
        }

    return economy | {"equations": {"total": "A = hh.assets"}} if is_economy else model.spec, moments


def life(rng: np.random.Generator) -> tuple[Spec, Truth]:
    model = Life.random(rng)

    def moments(result: bewley.Result) -> Moments:
        age, a = result["panel.age"][:, -1], result["panel.a"][:, -1]
        error = np.interp(age, result["grids.age"], result["grid_error.statistics.by_age.assets"]).mean()
        return {
            "mean": (a, model.figures["aggregates.assets"], result["grid_error.aggregates.assets"]),
            "distance from the path": (np.abs(a - model.path(age)[0]), 0.0, error),
            "mean age": (age, (model.length - result["grids.age"][1]) / 2, 0.0),
        }

    return model.spec, moments


def menu_cost(rng: np.random.Generator) -> tuple[Spec, Truth]:
    """The density is a triangle. A reset forgets the gap's sign, so its autocovariance is that of a killed motion."""
    model, k = MenuCost.random(rng), np.arange(1, 200) * math.pi

    def moments(result: bewley.Result) -> Moments:
        x, band = result["panel.x"], model.band
        error = 2 * band / math.sqrt(6) * result["grid_error.statistics.gap_deviation"]
        found = {"mean": (x[:, -1], 0.0, result["grid_error.statistics.mean_gap"])}
        for lag in (0, 1, 2):
            decay = np.exp(-((k * model.volatility / band) ** 2) * result["panel.t"][lag] / 2)
            true = 8 * band**2 * (decay * (1 - np.cos(k)) / k**4).sum()
            found[f"at lag {lag}"] = x[:, -1] * x[:, -1 - lag], true, error
        return found

    return model.spec, moments


SHAPES = (
    regulator,
    lambda rng: regulator(rng, 2),
    shot_noise,
    telegraph,
    square_root,
    reflected,
    cake,
    youth,
    life,
    menu_cost,
)


def random_panel(seed: int) -> tuple[Spec, Truth]:
    rng = np.random.default_rng(seed)
    spec, truth = SHAPES[seed % len(SHAPES)](rng)
    step = math.exp(rng.uniform(math.log(0.1), math.log(2)))
    task = {"type": "panel", "agents": AGENTS, "horizon": DATES * step, "step": step, "seed": seed}
    return spec | {"task": task}, truth


def panel_misses(result: bewley.Result, truth: Truth) -> dict[str, tuple[float, float, float]]:
    """Each moment, its truth and its error."""
    return {
        name: (x.mean(), true, 1.96 * x.std() / math.sqrt(len(x)) + error)
        for name, (x, true, error) in truth(result).items()
    }
