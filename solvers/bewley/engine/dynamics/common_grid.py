"""The stationary equilibria at the two ends of a path, on one grid."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce

import numpy as np

from bewley.engine.refinement.automatic import checked_closely, solve_on_chosen_grid
from bewley.engine.refinement.choice import MAX_POINTS, MAX_STATES, Choice, free_sources
from bewley.engine.refinement.extent import open_ended
from bewley.engine.refinement.levels import solve_levels
from bewley.engine.refinement.other_grids import model_at
from bewley.engine.refinement.solution import Solution
from bewley.engine.steady_state.block_result import with_complete_grid
from bewley.engine.steady_state.bracketing import Equilibrium, equilibrate
from bewley.errors import SolveError
from bewley.models.model import Model, State
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.checks import retyped
from bewley.specs.dynamics import Transition
from bewley.specs.earners import EarnerSpec
from bewley.specs.moving import blamed
from bewley.specs.one_asset import WealthSpec
from bewley.specs.paths import replaced

# A path solves its grid thousands of times, so by default it gets this share of a stationary solve's budget.
_SHARES = {1: 1 / 60, 2: 1 / 16}
_MOST_POINTS = 6401
# Rest must be stiller than a path's tolerance, or its own error would be a shock.
_STILLER = 1e-3
# The share of wealth that may lie beyond the grid, and the log of how much longer it may be made for that.
TAIL_SHARE, _FURTHEST = 1e-3, 14.0


def ends_of(spec: Spec) -> list[Spec]:
    """The stationary economies before a transition and, if it has `changes`, after it."""
    assert isinstance(spec.task, Transition)
    return [retyped(spec, {})] + ([retyped(spec, spec.task.changes)] if spec.task.changes else [])


def common_grid(economies: list[Spec], monitor: Monitor) -> tuple[Choice, list[Solution]]:
    """A grid that suits each of the stationary `economies`, and any that were solved to find it."""
    spec = economies[0]
    if not free_sources(spec) and not open_ended(spec):
        return Choice(), []
    choices, solutions, (share, most_points) = [], [], path_budget(spec)
    for index, economy in enumerate(economies):
        with naming(index):
            solution, choice = solve_on_chosen_grid(
                economy, None, monitor, share=share, most_points=most_points
            )
        choices.append(with_tail(choice, solution.equilibrium.state))
        solutions.append(solution)
    return reduce(Choice.covering, choices), solutions


def path_budget(spec: Spec) -> tuple[float, int]:
    """The share of a stationary solve's nodes, and the most points on an axis."""
    return (1.0, MAX_POINTS) if spec.solver.accuracy else (_SHARES[len(spec.axes())], _MOST_POINTS)


def with_tail(choice: Choice, state: State) -> Choice:
    """Beyond the grid a tail keeps its shape along a path, so the grid must hold nearly all wealth."""
    share, exponent = state.model.report.tail(state)
    name, nodes = next(iter(state.mesh.axes.items()))
    further = (
        min(math.log(10 * share / TAIL_SHARE) / (exponent - 1), _FURTHEST) if share > TAIL_SHARE / 10 else 0.0
    )
    if name in choice.spans and not further:
        return choice
    return replace(choice, spans=choice.spans | {name: float(nodes[-1] - nodes[0]) * math.exp(further)})


def pinned(spec: Spec, choice: Choice, visited: list[Spec]) -> Spec:
    """`spec` on the chosen grid, with each diffusion's nodes fixed over a range that suits every `visited` economy."""
    free = free_sources(spec)
    # An axis that starts at a borrowing limit follows it.
    lows = {
        name: min(other.axes()[name].low or 0.0 for other in visited)
        for name in spec.axes()
        if not isinstance(spec, WealthSpec | EarnerSpec)
    }
    spec = choice.applied(
        spec.with_grid({name: spec.given_axis(name).completed(min=lows[name]) for name in lows}, None)
    )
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
    """Whether pinning moved no node. Then the errors stand, and are sharper than from rungs whose range is pinned."""
    return with_complete_grid(chosen) == with_complete_grid(held)


def at_rest(
    economies: list[Spec], given: Spec, monitor: Monitor, known: Sequence[Solution] = ()
) -> list[Solution]:
    """Solve `economies`, whose grids complete the `given` one, more tightly than a path if rounding allows."""
    solutions: list[Solution] = []
    for index, spec in enumerate(economies):
        with_error = spec.solver.estimate_error
        near = solutions[0].coarse if solutions else None
        solution = next((each for each in known if with_error and is_same_grid(each.spec, spec)), None)
        with naming(index):
            if solution and solution.spec != spec:
                held = equilibrate(model_at(spec, 1.0, spec.chain()), solution.equilibrium, monitor)
                solution = replace(solution, spec=spec, equilibrium=held)
            solution = solution or checked_closely(
                given, solve_levels(spec, near, monitor, with_error=with_error), monitor
            )
        solutions.append(replace(solution, equilibrium=stilled(solution.equilibrium, monitor)))
    return solutions


def errors_at_rest(ends: list[Solution], source: str, name: str) -> list[float]:
    estimates = (end.by_source.get(source, {}) for end in ends)
    found = [each.error for end in estimates for path, each in end.items() if path.partition(".")[2] == name]
    return [error for error in found if math.isfinite(error)] or [0.0]


def require_determinate(end: Solution) -> None:
    share = end.limits().get("statistics.constrained_share", math.nan)
    end.equilibrium.state.model.require_determinate(share, "At rest")


def on_other_grid(end: Solution, model: Model, monitor: Monitor) -> State:
    """The same equilibrium as `end`, for its `model` on other nodes."""
    return stilled(equilibrate(model, end.equilibrium, monitor), monitor).state


def stilled(equilibrium: Equilibrium, monitor: Monitor) -> Equilibrium:
    with stiller(monitor):
        return equilibrate(equilibrium.state.model, equilibrium, monitor)
    return equilibrium


@contextmanager
def stiller(monitor: Monitor) -> Iterator[None]:
    """Tighten the tolerance for the solve inside, and pass over its failure if rounding does not allow that."""
    with monitor.optional(), monitor.within(max(_STILLER * monitor.tolerance, 1e-13)):
        yield


@contextmanager
def naming(index: int) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        if index == 0 or error.code == "timeout":
            raise
        raise blamed(error, ("changes",), "in the new long run") from None
