"""Whether reported errors are honest: seeded random economies, against a truth that was found in another way.

python -m benchmarks.honesty [NAME[:FIRST[:END]] ...] runs some rows or `GROUPS` of rows, or some of their seeds.
The built-in models at rest are here, and their truth is the answer on a longer and finer grid.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain

import numpy as np

import bewley
from benchmarks import dynamics, honest_generations, honest_moves, honest_plans, meeting_data, rests
from benchmarks.calibrations import RANDOM
from benchmarks.tally import HEADER, NOISE, Row, Tally
from benchmarks.timing import table
from bewley.models.cost import EFFORT
from bewley.models.validation import parse_spec
from bewley.numerics.grids.axes import resample
from bewley.specs.paths import replaced
from bewley.warmup import warm_up
from bewley_client.results.tree import leaves

# How many seeds of each model. The better answer takes far longer than the one that it checks.
CALIBRATIONS = (
    dict.fromkeys(RANDOM, 100)
    | dict.fromkeys(["blocks", "control"], 50)
    | dict.fromkeys(["household", "life_cycle", "huggett", "aiyagari"], 30)
    | dict.fromkeys(["risky_asset", "housing"], 20)
    | dict.fromkeys(["two_asset", "two_asset_blocks"], 10)
)
_FINER = 2.5
_FEW_STATES = 45


def _longer_and_finer(axis: dict, is_open: bool, factor: float) -> dict:
    """The number of cells is no multiple of the old one, so that the nodes fall elsewhere."""
    if "nodes" not in axis:
        top = axis["max"] + is_open * (axis["max"] - axis["min"]) / 2
        return axis | {"max": top, "points": round(factor * axis["points"] * (1 + is_open / 4)) + 3}
    nodes = np.array(axis["nodes"])
    growth = (nodes[-1] - nodes[0]) / (nodes[-2] - nodes[0])
    beyond = nodes[0] + (nodes[-1] - nodes[0]) * growth ** np.arange(
        1, is_open * math.log(1.5) / math.log(growth)
    )
    return {"nodes": resample([*nodes, *beyond], round(factor * (len(nodes) + len(beyond))) + 3).tolist()}


def _finer_states(spec) -> float:
    """It takes twice as many to leave the stair that a few states make. Many, or more axes, make that too dear."""
    is_single = len(spec.axes()) == 1 == len(spec.process.model_dump().get("factors", [0]))
    return 2.0 if is_single and not spec.has_finite_life and spec.process.states <= _FEW_STATES else 1.3


def better_built(given: dict, result: bewley.Result) -> dict:
    """The spec on a grid half as long again, wherever the solver chose the top, and 2.5 to 12 times as fine."""
    spec, typed = result["spec"], parse_spec(result["spec"])
    states = len(result.get("grids.z", [0])) * (_finer_states(typed) if typed.diffusions() else 1)
    room = min(typed.node_limit / 1.5, 3e6 / states, 6e5 / EFFORT.get(typed.model, 1.0)) / typed.nodes
    factor = _FINER if len(spec["grid"]) > 1 or "life_cycle" in spec else min(max(room, _FINER), 12)
    factor = min(factor, (min(typed.node_limit, 7e7 / states) / typed.nodes / 1.7) ** (1 / len(spec["grid"])))
    is_open = {
        name: given["model"] != "control" and "max" not in given.get("grid", {}).get(name, {})
        for name in spec["grid"]
    }
    spec = spec | {
        "grid": {name: _longer_and_finer(axis, is_open[name], factor) for name, axis in spec["grid"].items()}
    }
    for path, diffusion in typed.diffusions().items():
        spec = replaced(
            spec,
            path,
            diffusion.with_points(diffusion.points_for(_finer_states(typed))).model_dump(exclude_none=True),
        )
    if "life_cycle" in spec:
        spec = replaced(
            spec,
            "life_cycle.steps",
            min(6 * spec["life_cycle"]["steps"], int(4.9e6 / _nodes_at_one_age(spec))),
        )
    return spec


def _nodes_at_one_age(spec: dict) -> int:
    """Parsed with few ages, since with all of them the finer grid may be refused as too large."""
    return parse_spec(replaced(spec, "life_cycle.steps", 2)).nodes


def figures(result: bewley.Result, group: str = "") -> dict[str, float]:
    """Every scalar that has an error, and each entry of a short list, from the result or a `group` of it."""
    found = {}
    for path, _ in leaves(result["extrapolated"]):
        values = np.atleast_1d(result[group + path]).astype(float)
        found |= {
            f"{path}.{k}" if np.ndim(result[path]) else path: x for k, x in enumerate(values[:20].tolist())
        }
    return found


def misses(given: dict, result: bewley.Result) -> dict[str, float]:
    """For each figure that exists: its distance from the better answer, as a multiple of its `grid_error`."""
    values, errors = figures(result), figures(result, "grid_error.")
    better = better_built(given, result)
    if len(better["grid"]) == 1:
        truth = figures(bewley.solve(better), "extrapolated.")
    else:
        # Several levels of such grids would take too long. At first order, 2.5 times the cells leave 40% of the error.
        fine = bewley.solve(replaced(better, "solver.estimate_error", False))
        truth = {path: x + (fine[path] - x) / (1 - 1 / _FINER) for path, x in values.items()}
    ratios = {}
    for path, x in values.items():
        # The mass beyond the top is a fact about the grid.
        if path != "statistics.tail_mass" and not (math.isnan(x) and math.isnan(truth.get(path, x))):
            ratio = abs(x - truth.get(path, math.nan)) / (errors[path] + NOISE * max(abs(x), 1))
            ratios[path] = math.inf if math.isnan(ratio) else ratio
    return ratios


def _at_rest(model: str, seeds: range) -> Tally:
    tally = Tally()
    for seed in seeds:
        spec, label = RANDOM[model](seed), f"{model}:{seed}"
        if (result := tally.solve(label, spec, rightly=["no_solution"])) is None:
            continue
        try:
            found = misses(spec, result)
        except bewley.SolveError as error:
            tally.note("no better answer", f"{label}: on the better grid, {error}")
            continue
        tally.ratios += found.values()
        if far := {path: f"{ratio:.2g}x" for path, ratio in found.items() if ratio > 2}:
            tally.shortfalls.append(f"{label}: {far}")
    return tally


GROUPS = {
    "models": {model: Row(partial(_at_rest, model), CALIBRATIONS[model]) for model in RANDOM},
    "rests": rests.ROWS,
    **dynamics.GROUPS,
    "cohorts": honest_generations.ROWS,
    "moves": honest_moves.ROWS,
    "lifetimes": honest_moves.LIFETIMES,
    "plans": honest_plans.ROWS,
    "data": meeting_data.ROWS,
}
ROWS = {name: row for rows in GROUPS.values() for name, row in rows.items()}


def _tally(name: str, first: str = "", end: str = "") -> Tally:
    row = ROWS[name]
    return row.tally(range(int(first or 0), int(end or row.seeds)))


def main(names: list[str] | None = None) -> None:
    asked = [each.split(":") for each in names or GROUPS]
    chosen = [[name, *[*seeds, "", ""][:2]] for each, *seeds in asked for name in GROUPS.get(each, [each])]
    # Two at a time, since a better answer can take several gigabytes.
    with ProcessPoolExecutor(2, initializer=warm_up) as pool:
        tallies = list(pool.map(_tally, *zip(*chosen, strict=True)))
    rows = [(name, *tally.cells()) for (name, *_), tally in zip(chosen, tallies, strict=True)]
    table("Seeded random economies, with no grid", HEADER, rows)
    print("\nWhat falls short, by row and seed:", *chain(*(each.shortfalls for each in tallies)), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
