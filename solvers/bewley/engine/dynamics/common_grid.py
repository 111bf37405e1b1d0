"""The one grid that a path keeps from its first steady state to its last."""

import math
from dataclasses import replace

import numpy as np

from bewley.blocks.block import BlockState
from bewley.engine.refinement.choice import MAX_POINTS, MAX_STATES, Choice, free_sources
from bewley.engine.steady_state.block_result import with_complete_grid
from bewley.specs import Spec
from bewley.specs.paths import replaced
from bewley.specs.spec import Expense
from bewley.system.system import System

# A path solves its grid thousands of times, so by default it gets this share of a stationary solve's budget.
_SHARES = {Expense.LOW: 1 / 60, Expense.HIGH: 1 / 16}
_MOST_POINTS = 6401
# The share of wealth that may lie beyond the grid, and the log of how much longer it may be made for that.
TAIL_SHARE, _FURTHEST = 1e-3, 14.0


def path_budget(system: System) -> tuple[float, int]:
    """The share of a stationary solve's nodes, and the most points on an axis."""
    if system.spec.solver.accuracy or not system.agents:
        return 1.0, MAX_POINTS
    return _SHARES[system.expense], _MOST_POINTS


def with_tail(choice: Choice, state: BlockState) -> Choice:
    """Beyond the grid a tail keeps its shape along a path, so the grid must hold nearly all wealth."""
    share, exponent = state.block.report.tail(state)
    name, nodes = next(iter(state.mesh.axes.items()))
    further = 0.0
    if share > TAIL_SHARE / 10:
        further = min(math.log(10 * share / TAIL_SHARE) / (exponent - 1), _FURTHEST)
    if name in choice.spans and not further:
        return choice
    return replace(choice, spans=choice.spans | {name: float(nodes[-1] - nodes[0]) * math.exp(further)})


def pinned(spec: Spec, choice: Choice, visited: list[Spec]) -> Spec:
    """`spec` on the chosen grid, with each diffusion's nodes fixed over a range that suits every `visited` economy."""
    free = free_sources(spec)
    # An axis that starts at a borrowing limit follows it.
    axes = {}
    for name in () if spec.bound_fields else spec.axes():
        lowest = min(other.axes()[name].low or 0.0 for other in visited)
        axes[name] = spec.given_axis(name).completed(min=lowest)
    spec = choice.applied(spec.with_grid(axes, None))
    for path, diffusion in spec.diffusions().items():
        levels = [choice.applied(other).diffusions()[path].levels() for other in visited]
        low, high = float(min(map(min, levels))), float(max(map(max, levels)))
        grid = diffusion.grid.completed(min=low, max=high)
        if path in free:
            # The narrowest process should keep about the resolution that it had alone.
            cells = (diffusion.states - 1) * math.sqrt((high - low) / min(map(np.ptp, levels)))
            grid = grid.model_copy(update={"points": min(2 * round(cells / 2) + 1, MAX_STATES)})
        spec = replaced(spec, path, diffusion.model_copy(update={"grid": grid}).completed())
    return spec


def is_same_grid(chosen: Spec, held: Spec) -> bool:
    """Whether pinning moved no node. Then the errors stand, and are sharper than from levels whose range is pinned."""
    return with_complete_grid(chosen) == with_complete_grid(held)
