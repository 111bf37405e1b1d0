"""The stationary equilibria at the two ends of a path, on one grid."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from solvers.errors import SolveError
from solvers.progress import Monitor
from solvers.specs import Spec
from solvers.specs.checks import blamed
from solvers.specs.processes import Diffusive
from solvers.tasks.automatic import (
    MAX_POINTS,
    MAX_STATES,
    Choice,
    affordable_points,
    free_sources,
    solve_on_chosen_grid,
)
from solvers.tasks.equilibrium import Equilibrium, equilibrate
from solvers.tasks.ladder import Solution, climb

# A path solves its grid thousands of times, so by default it gets this share of a stationary solve's budget.
_SHARES = {1: 1 / 60, 2: 1 / 16}
_MOST_CELLS = 6400
# Rest must be stiller than a path's tolerance, or its own error would be a shock.
_STILLER = 1e-3


def common_grid(economies: list[Spec], monitor: Monitor) -> Choice:
    """A grid that suits each of the stationary `economies`."""
    spec = economies[0]
    if not free_sources(spec) and all(axis.high is not None for axis in spec.axes().values()):
        return Choice({}, 0)
    if spec.solver.accuracy is None:
        most = affordable_points(
            spec, _MOST_CELLS, spec.process.states if spec.process else 1, _SHARES[len(spec.axes())]
        )
    else:
        most = MAX_POINTS
    choices = []
    for index, economy in enumerate(economies):
        with _naming(index):
            choices.append(Choice.of(solve_on_chosen_grid(economy, None, monitor, most_points=most).spec))
    spans = {name: max(choice.spans[name] for choice in choices) for name in spec.axes()}
    return Choice(
        spans, max(choice.points for choice in choices), max(choice.states or 1 for choice in choices)
    )


def pinned(spec: Spec, choice: Choice, visited: list[Spec]) -> Spec:
    """`spec` on the chosen grid, with a diffusion's nodes fixed over a range that suits every `visited` economy."""
    has_free_states = "process" in free_sources(spec)
    lows = {name: min(other.axes()[name].low or 0.0 for other in visited) for name in spec.axes()}
    spec = choice.applied(
        spec.with_grid({name: getattr(spec.grid, name).completed(min=lows[name]) for name in lows}, None)
    )
    if not isinstance(process := spec.process, Diffusive):
        return spec
    levels = np.concatenate([other.process.levels_of() for other in visited if other.process])
    grid = process.grid.completed(min=float(levels.min()), max=float(levels.max()))
    if has_free_states:
        # The narrowest process should keep about the resolution that it had alone.
        narrowest = min(np.ptp(other.process.levels_of()) for other in visited if other.process)
        cells = (process.states - 1) * math.sqrt(np.ptp(levels) / narrowest)
        grid = grid.model_copy(update={"points": min(2 * round(cells / 2) + 1, MAX_STATES)})
    return spec.with_grid({}, process.model_copy(update={"grid": grid}).completed())


def at_rest(economies: list[Spec], monitor: Monitor) -> list[Solution]:
    """Solve `economies`, whose grids are complete, more tightly than a path if rounding allows."""
    solutions: list[Solution] = []
    for index, spec in enumerate(economies):
        with _naming(index):
            near = solutions[0].coarse if solutions else None
            solution = climb(spec, near, monitor, with_error=spec.solver.estimate_error)
        solutions.append(replace(solution, equilibrium=stilled(solution.equilibrium, monitor)))
    return solutions


def stilled(equilibrium: Equilibrium, monitor: Monitor) -> Equilibrium:
    with monitor.optional(), monitor.within(max(_STILLER * monitor.tolerance, 1e-13)):
        return equilibrate(equilibrium.state.model, equilibrium, monitor)
    return equilibrium


@contextmanager
def _naming(index: int) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        if index == 0 or error.code == "timeout":
            raise
        raise blamed(error, ("changes",), "in the new long run") from None
