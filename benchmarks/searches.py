"""What a trial of a search costs beside a solve from cold, and whether searches find what plain loops of solves do."""

import os
import time
from statistics import median
from unittest.mock import patch

import numpy as np

import bewley
from benchmarks.timing import table
from bewley.models.repeated import alone, at_values
from bewley.studies.search.goals import Objective, Reading
from bewley.studies.trials import Trials

AIYAGARI, HANK, SHOCKED = map(bewley.example, ("aiyagari", "hank", "mit_shock"))
# In the manner of Aiyagari and McGrattan (1998): debt is a second store of value, whose interest a tax on income pays.
DEBT = {
    "model": "economy",
    "parameters": {"alpha": 0.3, "delta": 0.075, "debt": 0.67, "spending": 0.217},
    "agents": {
        "hh": {
            "model": "household",
            "rho": 0.05,
            "r": "(1 - tax)*r",
            "w": "(1 - tax)*w",
            "utility": {"type": "crra", "gamma": 1.5},
            "income": {"type": "poisson", "levels": [0.4, 1.6], "rates": [[0, 0.25], [0.25, 0]]},
        }
    },
    "variables": {"K": 3.6},
    "definitions": {
        "Y": "K^alpha",
        "r": "alpha*Y/K - delta",
        "w": "(1 - alpha)*Y",
        "tax": "(spending + r*debt)*Y/(w + r*(K + debt*Y))",
    },
    "equations": {"assets": "hh.assets = K + debt*Y"},
}


def best(spec, path, ends, **fields):
    inner = {"of": spec["task"]} if "task" in spec else {}
    return spec | {"task": {"type": "optimize", "unknowns": {path: ends}, **inner, **fields}}


def searches():
    loss = "moments.std.Y^2 + 1e-6*(phi - 1)^2"
    revenue = "aggregates.transfer"
    yield "The top of a Laffer curve, at rest", best(AIYAGARI, "taxes.capital", [-0.5, 0.9], maximize=revenue)
    welfare = "agents.hh.statistics.mean_welfare"
    yield "The best public debt, at rest", best(DEBT, "parameters.debt", [-1.5, 3], maximize=welfare)
    yield (
        "A Taylor rule in `hank`",
        best(HANK, "parameters.phi", [0.5, 4], minimize=loss),
    )
    yield "`optimal_progressivity`", bewley.example("optimal_progressivity")
    read = SHOCKED | {"task": SHOCKED["task"] | {"times": [5]}}
    lowest = "deviations.capital[0] + 0.0002/task.of.shocks[0].reversion"
    yield (
        "A shock's persistence in `mit_shock`",
        best(read, "task.of.shocks.0.reversion", [0.05, 1], minimize=lowest),
    )


def cpu_seconds(work):
    start = time.process_time()
    return work(), time.process_time() - start


def by_loop(spec, path, found):
    """The vertex of a parabola through three plain solves, each on grids of its own with a tenth of the error."""
    checked = bewley.parse_spec(
        {x: part for x, part in spec.items() if x != "grid"} | {"solver": {"accuracy": 1e-5}}
    )
    values, heights = found + np.ptp(spec["task"]["unknowns"][path]) * np.array([-0.01, 0, 0.01]), []
    for x in values:
        inner = at_values(alone(checked), {path: x})
        reading = Reading(dict(bewley.solve(inner)) | {"spec": inner}, {path: x})
        heights.append(Objective(checked.task).figures(reading)[0])
    bend, slope, _ = np.polyfit(values, heights, 2)
    return -slope / (2 * bend)


def rows():
    for name, spec in searches():
        trials, solve = [], Trials.solve

        def timed(self, values, held, warm, *, with_errors, trials=trials, solve=solve):
            tree, seconds = cpu_seconds(lambda: solve(self, values, held, warm, with_errors=with_errors))
            trials.extend([seconds] if warm.earlier and not with_errors else [])
            return tree

        with patch.object(Trials, "solve", timed):
            result = bewley.solve(spec)
        (path,) = spec["task"]["unknowns"]
        found = result[f"optimal.{path}"]
        inner = at_values(alone(bewley.parse_spec(spec)), {path: found}).to_dict()
        cold = median(cpu_seconds(lambda inner=inner: bewley.solve(inner))[1] for _ in range(5))
        answers = (
            f"{found:.4f} ± {result[f'grid_error.optimal.{path}']:.1g}",
            f"{by_loop(spec, path, found):.4f}",
        )
        yield (
            name,
            len(result["trials.objective"]),
            median(trials),
            cold,
            f"{median(trials) / cold:.2f}",
            *answers,
        )


def main() -> None:
    headings = (
        "search",
        "trials",
        "a trial, s",
        "from cold, s",
        "share",
        "optimum",
        "by a loop on finer grids",
    )
    with patch.dict(os.environ, NUMBA_NUM_THREADS="1"):
        table("Searches, in processor time on one core", headings, rows())


if __name__ == "__main__":
    main()
