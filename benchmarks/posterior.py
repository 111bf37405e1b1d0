"""How fast a HANK's posterior is drawn, on one worker and on two, and whether the truth's rank in it is uniform.

Run as `python -m benchmarks.posterior [speed] [workers] [ranks]`.
"""

import os
import sys
import tempfile
import time
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.estimation import hank, samples
from benchmarks.service import serving
from benchmarks.timing import table
from bewley import Result, solve
from bewley.example_specs import load_example
from bewley_client import Client
from bewley_client.results.tree import leaves

RANKED_SAMPLES = 200
# A rank is taken among so many draws, far enough apart to be nearly independent, and ranks are counted in so many bins.
RANK_DRAWS, BINS = 39, 10
# The server is ready with one warm process, while the other may still be loading.
WARM_UP_SECONDS = 5


def prior(kind: str, mean: float, sd: float) -> dict[str, Any]:
    return {"type": kind, "mean": mean, "sd": sd}


def fifteen_unknowns() -> dict[str, Any]:
    """A one-asset HANK with five shocks, five series over 200 quarters, and five unknowns in its equations."""
    spec = hank()
    spec["parameters"] |= {"phi_y": 0.25, "speed": 2, "levy": 0}
    spec["variables"]["i"] = 0.015
    del spec["definitions"]["i"]
    spec["definitions"]["T"] += " + levy"
    spec["equations"]["rule"] = "d(i) = speed*(r_star + phi*pi + phi_y*(Y - 1) + surprise - i)"
    spec["predetermined"].append("i")
    level = {"form": "level", "volatility": 0.01}
    spec["task"]["shocks"] = shocks = spec["task"]["shocks"] | {
        "tax": level | {"parameter": "parameters.levy", "reversion": 1.2},
        "patience": level | {"parameter": "agents.hh.rho", "reversion": 0.6},
    }
    (data,) = samples(spec, {"Y": "mean", "C": "mean", "pi": "mean", "i": "point", "B": "point"}, 1)
    priors = {
        "parameters.kappa": prior("gamma", 0.2, 0.1),
        "parameters.phi": prior("normal", 1.7, 0.3),
        "parameters.phi_y": prior("normal", 0.2, 0.1),
        "parameters.repay": prior("beta", 0.4, 0.15),
        "parameters.speed": prior("gamma", 1.5, 0.75),
    }
    for name in shocks:
        priors[f"task.shocks.{name}.reversion"] = prior("lognormal", 1, 0.7)
        priors[f"task.shocks.{name}.volatility"] = prior("inverse_gamma", 0.02, 0.02)
    # The search starts from the priors' means, not from the truth.
    spec["parameters"] |= {
        path[11:]: x["mean"] for path, x in priors.items() if path.startswith("parameters.")
    }
    shocks = {name: each | {"reversion": 1, "volatility": 0.02} for name, each in shocks.items()}
    return spec | {"task": {"type": "estimate", "shocks": shocks, "data": data, "priors": priors}}


def fewest_effective(result: Result) -> float:
    return min(x for _, x in leaves(result["posterior.effective_draws"]))


def speed() -> None:
    spec, start, clock = fifteen_unknowns(), sum(os.times()[:4]), time.perf_counter()
    result = solve(spec)
    used, taken = sum(os.times()[:4]) - start, time.perf_counter() - clock
    r_hat = max(x for _, x in leaves(result["posterior.r_hat"]))
    likelihoods = result["diagnostics.iterations"]["likelihood"]
    headings = ("seconds", "CPU seconds", "likelihoods", "fewest effective draws", "highest r_hat")
    row = [taken, used, likelihoods, round(fewest_effective(result)), f"{r_hat:.3f}"]
    table("15 parameters of a HANK, in this process", headings, [row])


def workers() -> None:
    spec, rows, results = fifteen_unknowns(), [], []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as folder, serving(folder, count) as (connection, _):
            time.sleep(WARM_UP_SECONDS)
            with Client(f"http://{connection.host}:{connection.port}") as client:
                start = time.perf_counter()
                results.append(client.solve(spec))
                rows.append([count, time.perf_counter() - start, round(fewest_effective(results[-1]))])
    assert results[0].to_dict()["posterior"] == results[1].to_dict()["posterior"]
    table("The same through a server", ("workers", "seconds", "fewest effective draws"), rows)
    print(f"\nTwo workers are {rows[0][1] / rows[1][1]:.2f} times as fast as one, and give the same draws.")


def ranks(count: int = RANKED_SAMPLES) -> None:
    """Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

    Truths come from NumPy's own generators, and data from the impulse responses, so neither uses the estimator.
    """
    found, random = {}, np.random.default_rng(0)
    priors = {
        "parameters.kappa": prior("gamma", 0.2, 0.1),
        "task.shocks.demand.reversion": {"type": "uniform", "low": 0.3, "high": 2},
        "task.shocks.demand.volatility": prior("inverse_gamma", 0.02, 0.01),
    }
    for seed in range(count):
        truth = random.gamma(4, 0.05), random.uniform(0.3, 2), 0.1 / random.gamma(6)
        spec = load_example("new_keynesian")
        spec["parameters"]["kappa"] = truth[0]
        spec["task"]["shocks"]["demand"] |= {"reversion": truth[1], "volatility": truth[2]}
        (data,) = samples(spec, {"gap": "mean", "i": "point"}, 1, dates=24, first_seed=seed)
        spec = load_example("new_keynesian")
        spec["task"] |= {
            "type": "estimate",
            "data": data,
            "priors": priors,
            "draws": 400,
            "chains": 2,
            "seed": seed,
        }
        result = solve(spec)
        for path, true in zip(priors, truth, strict=True):
            draws = result[f"posterior.draws.{path}"].ravel()
            found.setdefault(path, []).append((draws[:: len(draws) // RANK_DRAWS][:RANK_DRAWS] < true).sum())
    rows = []
    for path, each in found.items():
        counts = np.bincount(np.array(each) * BINS // (RANK_DRAWS + 1), minlength=BINS)
        rows.append([path, " ".join(map(str, counts)), float(stats.chisquare(counts).pvalue)])
    table(
        f"The truth's rank, on {count} samples from the prior",
        ("unknown", "by tenth", "p-value of uniform"),
        rows,
    )


def main() -> None:
    speed()
    workers()
    ranks()


if __name__ == "__main__":
    for name in sys.argv[1:] or ["main"]:
        {"speed": speed, "workers": workers, "ranks": ranks, "main": main}[name]()
