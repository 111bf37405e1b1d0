"""Rows of the table of honest errors: planners' transitions with random numbers, against `known_plans`."""

from functools import partial

import numpy as np

from benchmarks import known_plans
from benchmarks.tally import NOISE, Row, Tally

# For each problem, the range of each of its numbers.
_RANGES = {
    "cost_push": {"weight": (0.02, 1), "reversion": (0.3, 2), "sigma": (1, 3), "kappa": (0.05, 0.3)},
    "liquidity_trap": {
        "natural": (-0.05, -0.01),
        "end": (1, 3),
        "weight": (0.03, 0.5),
        "kappa": (0.05, 0.25),
    },
    "growth": {"start": (0.3, 1.6), "tax": (0, 0.03), "discount": (0.02, 0.07), "gamma": (1.5, 4)},
    "tax_smoothing": {"r": (0.02, 0.06), "reversion": (0.2, 1), "repay": (0.1, 0.5)},
}


def _tally(name: str, seeds: range) -> Tally:
    tally = Tally()
    for seed in seeds:
        random, label = np.random.default_rng(seed), f"{name}:{seed}"
        numbers = {key: round(random.uniform(*ends), 3) for key, ends in _RANGES[name].items()}
        spec, truth = getattr(known_plans, name)(**numbers)
        if (result := tally.solve(label, spec)) is None:
            continue
        for series, x in truth(result["paths.t"]).items():
            miss, error = result[f"paths.{series}"] - x, result[f"time_error.{series}"]
            ratios = tally.add(miss, error, NOISE * np.abs(x).max() + NOISE / 100, movement=np.ptp(x))
            if ratios.max() > 2:
                tally.shortfalls.append(f"{label}: {series} {ratios.max():.2g}x")
    return tally


ROWS = {f"plan_{name}": Row(partial(_tally, name), 12) for name in _RANGES}
