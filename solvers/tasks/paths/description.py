"""The parts of a result that every kind of path has: its two ends, and snapshots."""

import numpy as np

from solvers.agents.report import Warnings
from solvers.economies.model import Model, State
from solvers.numerics.arrays import Array
from solvers.progress import Monitor
from solvers.result import Tree, leaves, nest, warning
from solvers.specs import Spec
from solvers.tasks.accuracy.ladder import Solution
from solvers.tasks.stationary import bound_warnings, describe, with_complete_grid


def describe_ends(economies: list[Spec], first: Solution, last: Solution, monitor: Monitor) -> Tree:
    """The starting equilibrium, and the groups `before` and `after`. The latter has `grids` if its own differ."""
    before = describe(economies[0], first, monitor)
    after = before if last is first else describe(economies[-1], last, monitor)
    is_same = all(np.array_equal(nodes, after["grids"][name]) for name, nodes in before["grids"].items())
    later = [
        warning(note["code"], f"In the new long run: {note['message']}")
        for note in after["warnings"]
        if note not in before["warnings"]
    ]
    shared = ("dims", "grids", "warnings")
    return before | {
        "spec": with_complete_grid(first.spec),
        "diagnostics": dict(before["diagnostics"]),
        "before": {name: group for name, group in before.items() if name not in shared},
        "after": {name: group for name, group in after.items() if name not in shared}
        | ({} if is_same else {"grids": after["grids"]}),
        "warnings": before["warnings"] + later,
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
