"""Calibrations to the closed forms of a model with known parameters, which they should find again."""

import numpy as np

import bewley
from benchmarks.known_models import Life, MenuCost, Regulator, Spec, Youth


def _aiyagari(rng: np.random.Generator) -> tuple[Spec, dict[str, float], dict[str, float]]:
    """The firm is chosen so that the households' wealth is its capital."""
    youth = Youth.random(rng)
    wealth = youth.figures["aggregates.assets"]
    delta = rng.uniform(0.02, 0.1)
    alpha = 1 / (1 + 1 / (wealth * (youth.r + delta)))
    spec = {name: x for name, x in youth.spec.items() if name != "r"}
    spec |= {
        "model": "aiyagari",
        "firm": {"alpha": alpha, "delta": delta, "tfp": 1 / (1 - alpha) / wealth**alpha},
    }
    return spec, youth.figures | {"prices.r": youth.r}, {"utility.gamma": youth.gamma}


def _shape(kind: int, rng: np.random.Generator) -> tuple[Spec, dict[str, float], dict[str, float], list[str]]:
    """A spec, its true figures, the true values of the unknowns, and the targets."""
    if kind == 0:
        youth = Youth.random(rng)
        return youth.spec, youth.figures, {"utility.gamma": youth.gamma}, ["aggregates.assets"]
    if kind == 1:
        youth = Youth.random(rng)
        unknowns = {"utility.gamma": youth.gamma, "death.rate": youth.death}
        return youth.spec, youth.figures, unknowns, ["aggregates.assets", "statistics.wealth_gini"]
    if kind == 2:
        return *_aiyagari(rng), ["prices.r"]
    if kind == 3:
        life = Life.random(rng)
        return life.spec, life.figures, {"rho": life.rho}, ["aggregates.assets"]
    if kind == 4:
        regulator = Regulator.random(rng)
        return (
            regulator.spec,
            regulator.figures,
            {"parameters.weight": regulator.weight},
            [*regulator.figures],
        )
    firm = MenuCost.random(rng)
    unknowns = {"cost": firm.cost, "volatility": firm.volatility}
    return firm.spec, firm.figures, unknowns, ["statistics.frequency", "statistics.mean_size"]


def random_calibration(seed: int) -> tuple[Spec, dict[str, float]]:
    """Six shapes in turn, as the task or beside another."""
    rng = np.random.default_rng(seed)
    spec, figures, unknowns, targets = _shape(seed % 6, rng)
    ranges = {path: [x * rng.uniform(0.6, 0.85), x * rng.uniform(1.2, 1.6)] for path, x in unknowns.items()}
    calibration = {"unknowns": ranges, "targets": {path: figures[path] for path in targets}}
    beside = {"calibration": calibration, "task": {"type": "panel", "agents": 1, "horizon": 1}}
    spec |= beside if seed // 6 % 3 == 2 else {"task": {"type": "calibrate", **calibration}}
    others = {path: x for path, x in figures.items() if path not in targets}
    return spec, others | {f"calibrated.{path}": x for path, x in unknowns.items()}


def calibration_misses(
    result: bewley.Result, truth: dict[str, float]
) -> dict[str, tuple[float, float, float]]:
    """For the calibrated values and the figures that are not targets: each one, its truth and its `grid_error`."""
    return {path: (result[path], x, result[f"grid_error.{path}"]) for path, x in truth.items()}
