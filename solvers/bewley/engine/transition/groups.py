"""The parts of a result that every kind of path has: its two ends, and snapshots."""

import numpy as np

from bewley.blocks.block import Block, BlockState
from bewley.blocks.report import Warnings
from bewley.engine.dynamics.common_grid import TAIL_SHARE
from bewley.engine.dynamics.shocks import ShockPaths
from bewley.engine.steady_state.block_result import bound_warnings
from bewley.numerics.arrays import Array
from bewley.specs import Spec
from bewley_client.results.tree import Tree, leaves, nest, warning

# The share of a shock's movement that may fall between dates without a warning.
_MISSED = 0.25
# For each group of levels, that of their deviations from the first rest. A grid's error is mostly common to a level
# and to its rest, so a deviation has its own, far smaller one.
DEVIATIONS = {"paths": "deviations", "averages": "average_deviations"}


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


def snapshots(states: list[BlockState], grids: dict[str, Array]) -> Tree:
    """The arrays of each state, stacked along a new first axis; and any axis whose nodes differ from `grids`."""
    moved = {
        name for each in states for name, x in each.mesh.axes.items() if not np.array_equal(x, grids[name])
    }
    frames = [
        dict(leaves(each.block.report.arrays(each)))
        | {f"grids.{name}": each.mesh.axes[name] for name in moved}
        for each in states
    ]
    return nest((name, np.stack([frame[name] for frame in frames])) for name in frames[0])


def top_warnings(spec: Spec, block: Block, fullest: Array) -> Warnings:
    return [
        warning(note["code"], f"Along the path: {note['message']}")
        for note in bound_warnings(spec, block, fullest)
    ]


def tail_warnings(ends: list[BlockState]) -> Warnings:
    share = max(end.block.report.tail(end)[0] for end in ends)
    message = (
        f"Along the path, {share:.2%} of wealth lies beyond the top of the grid, in a tail that is given its final "
        "shape at once. Means may be off by that share, which grid_error does not count. Raise grid.a.max."
    )
    return [warning("upper_bound_binds", message)] if share > TAIL_SHARE else []


def missed_shocks(shocks: ShockPaths, dates: Array) -> Warnings:
    name, share = shocks.missed_share(dates)
    message = (
        f"The steps miss {share:.0%} of the movement in the formula for {name}. Give more steps, or list it."
    )
    return [warning("coarse_steps", message)] if share > _MISSED else []
