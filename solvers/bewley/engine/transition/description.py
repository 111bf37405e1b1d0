"""The parts of a result that every kind of path has: its two ends, and snapshots."""

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.refinement.solution import Solution
from bewley.engine.steady_state.block_result import bound_warnings, describe, with_complete_grid
from bewley.engine.transition.readout import Limit, Run
from bewley.engine.transition.shocks import Resting, levels_at, missed_share
from bewley.engine.transition.sweeps import by_name
from bewley.models.model import Model, State
from bewley.numerics.arrays import Array
from bewley.result import Tree, leaves, nest, warning
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.dynamics import Transition

# The share of a shock's movement that may fall between dates without a warning.
_MISSED = 0.25
# For each group of levels, that of their deviations from the first rest. A grid's error is mostly common to a level
# and to its rest, so a deviation has its own, far smaller one.
DEVIATIONS = {"paths": "deviations", "averages": "average_deviations"}


def describe_ends(economies: list[Spec], first: Solution, last: Solution, monitor: Monitor) -> Tree:
    """The starting equilibrium, and the groups `before` and `after`. The latter has `grids` if its own differ."""
    before = describe(economies[0], first, monitor)
    after = before if last is first else describe(economies[-1], last, monitor)
    return with_ends(before, after) | {"spec": with_complete_grid(first.spec)}


def with_ends(before: Tree, after: Tree) -> Tree:
    grids = after.get("grids", {})
    is_same = all(np.array_equal(nodes, before["grids"][name]) for name, nodes in grids.items())
    later = [
        warning(note["code"], f"In the new long run: {note['message']}")
        for note in after.get("warnings", ())
        if note not in before["warnings"]
    ]
    shared = ("dims", "grids", "warnings")
    return before | {
        "diagnostics": dict(before["diagnostics"]),
        "before": {name: group for name, group in before.items() if name not in shared},
        "after": {name: group for name, group in after.items() if name not in shared}
        | ({} if is_same else {"grids": grids}),
        "warnings": before.get("warnings", []) + later,
    }


def nearest(dates: Array, wanted: list[float]) -> list[int]:
    return [int(np.abs(dates - t).argmin()) for t in wanted]


def snapshots(states: list[State], grids: dict[str, Array]) -> Tree:
    """The arrays of each state, stacked along a new first axis; and any axis whose nodes differ from `grids`."""
    moved = {
        name for each in states for name, x in each.mesh.axes.items() if not np.array_equal(x, grids[name])
    }
    frames = [
        dict(leaves(each.model.report.arrays(each)))
        | {f"grids.{name}": each.mesh.axes[name] for name in moved}
        for each in states
    ]
    return nest((name, np.stack([frame[name] for frame in frames])) for name in frames[0])


def top_warnings(spec: Spec, model: Model, fullest: Array) -> Warnings:
    return [
        warning(note["code"], f"Along the path: {note['message']}")
        for note in bound_warnings(spec, model, fullest)
    ]


def missed_shocks(task: Transition, after: Resting, dates: Array) -> Warnings:
    name, share = missed_share(task, after, dates)
    message = (
        f"The steps miss {share:.0%} of the movement in the formula for {name}. Give more steps, or list it."
    )
    return [warning("coarse_steps", message)] if share > _MISSED else []


def read_out(tree: Tree, task: Transition, runs: list[Run], before: Resting, after: Resting) -> Tree:
    """A built-in economy's result, with its `averages`, and with its paths at just the task's `times`."""
    limit, dates, tree = Limit(runs), tree["paths"]["t"], dict(tree)
    on_grid = {
        group: Run(
            np.append(dates, runs[0].dates[-1]), tree["grid_error"][group], runs[0].breaks, holds_errors=True
        )
        for group in ("paths", "deviations")
        if "time_error" in tree
    }
    if task.times:
        times = np.array(task.times)
        levels = nest(levels_at(task, before, after, runs[0].dates[-1], times).items())
        tree["paths"] = {"t": times} | limit.at(times) | ({"parameters": levels} if levels else {})
        if on_grid:
            tree["time_error"] = limit.errors_at(times)
            tree["grid_error"] = tree["grid_error"] | {group: run.at(times) for group, run in on_grid.items()}
    if task.averages:
        spans = np.array(task.averages)
        tree["averages"] = limit.over(spans)
        if on_grid:
            tree["time_error"] = tree["time_error"] | {"averages": limit.errors_over(spans)}
            tree["grid_error"] = tree["grid_error"] | {
                "averages": on_grid["paths"].over(spans),
                DEVIATIONS["averages"]: on_grid["deviations"].over(spans),
            }
    return tree


def with_deviations(tree: Tree) -> Tree:
    """A built-in economy's result, with its paths and their averages less their values at the first rest."""
    rest = by_name(tree)
    found = {
        DEVIATIONS[group]: {name: x - rest[name] for name, x in tree[group].items() if name in rest}
        for group in DEVIATIONS
        if group in tree
    }
    return tree | found | {"deviations": {"t": tree["paths"]["t"]} | found["deviations"]}
