"""Grids that the solver chooses: long enough to hold the mass, and fine enough for the accuracy asked."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from bewley.blocks.report import BINDING
from bewley.engine.refinement.choice import Choice, Choices, Specs, free_axes
from bewley.engine.refinement.extent import open_ended, trimmed, widened
from bewley.engine.refinement.refinement import is_blind, magnified, refined
from bewley.engine.refinement.series import at_least, series_of
from bewley.engine.refinement.solution import AnyLevel, BlockSolution, Refined, UnclearedError
from bewley.errors import SolveError
from bewley.numerics.grids.richardson import checked_against
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.distributions import Mass
from bewley.specs.grid import Axis
from bewley.specs.paths import replaced

_Solution = TypeVar("_Solution", bound=BlockSolution)

# Each round can multiply the cells by 16 or the length by 4, so this many only end a search that goes in circles.
_ROUNDS = 16
# A market that is off by less than this share may clear on a grid with so many times the cells. After each such try,
# the miss must be 30 times smaller to earn another: well below the 8 times that first-order convergence would give.
_NEAR_MISS, _FINER, _NEARER = 0.1, 8.0, 30
# A solution that only checks one on a given grid may have this many times the default errors.
_CHECKING_ACCURACY = 10


def refine(
    specs: Specs,
    choices: Choices,
    solve: Callable[[Specs], dict[str, _Solution]],
    monitor: Monitor,
    share: float,
    most_points: int,
) -> tuple[dict[str, _Solution], Choices]:
    """Adaptive grid refinement: solve, then lengthen, crowd or refine each agent's grid, until none needs it.

    Args:
        choices: the first grids, as far as the `specs` leave them to the solver.
        solve: from the agents with complete grids, each one's part of the equilibrium, with its errors.
        share, most_points: the share of the budget of nodes that a grid may take, and its most points on an axis.

    Returns:
        The last solution, and the choices that gave it. If a finer grid fails, that of the last that did not.
    """
    contained: tuple[dict[str, _Solution], Choices] | None = None
    zooms, failures = dict.fromkeys(specs, 0), 0
    for attempt in range(_ROUNDS):
        gridded = {name: choices[name].applied(spec) for name, spec in specs.items()}
        try:
            with monitor.part(1 - 0.9 / (attempt + 1), 1 - 0.9 / (attempt + 2)):
                solutions = solve(gridded)
        except SolveError as error:
            if contained and error.code == "not_converged":
                setback = f"This is the last grid that solved. On a finer one, {error}"
                solutions, choices = contained
                return {name: replace(each, setback=setback) for name, each in solutions.items()}, choices
            remedies = {
                name: _remedied(spec, choices[name], error, name, failures) for name, spec in specs.items()
            }
            if remedies == choices or attempt == _ROUNDS - 1:
                raise
            choices, failures = remedies, failures + 1
            continue
        last = (solutions, choices)
        states = {name: each.state for name, each in solutions.items()}
        wider = {name: widened(spec, choices[name].spans, states[name], 2) for name, spec in specs.items()}
        if any(wider.values()):
            contained = None
            choices = {name: replace(each, spans=each.spans | wider[name]) for name, each in choices.items()}
            continue
        contained, choices = last, dict(choices)
        for name, spec in specs.items():
            better = magnified(spec, choices[name], solutions[name], zooms[name])
            zooms[name] += better != choices[name]
            if better == choices[name]:
                better = refined(spec, better, solutions[name], share).at_most(most_points)
            choices[name] = better
        if all(choices[name].applied(spec) == gridded[name] for name, spec in specs.items()):
            break
        if not attempt:
            # A coarse grid smears the tail, so a finer one may need less room.
            for name, spec in specs.items():
                choices[name] = replace(choices[name], spans=trimmed(spec, states[name]))
    for name, spec in specs.items():
        _require_contained(spec, last[0][name])
    return last


def _remedied(spec: Spec, choice: Choice, error: SolveError, name: str, failures: int) -> Choice:
    """A grid that may do better: a longer one if the top binds, a finer one for a market, or just another."""
    may_refine = error.code == "not_converged" and bool(free_axes(spec))
    if not isinstance(error, UnclearedError):
        return choice.another() if may_refine and not failures else choice
    if wider := widened(spec, choice.spans, error.states[name], 4):
        return replace(choice, spans=choice.spans | wider)
    # That no price clears the market is not proved by a miss as small as the grid's error.
    may_refine |= abs(error.excess) < _NEAR_MISS / _NEARER**failures
    # With kinks, a jump in supply that outlasts one refinement is the economy's own.
    if may_refine and (spec.is_smooth or max(choice.points.values()) <= spec.first_points):
        return choice.with_cells(spec, dict.fromkeys(choice.points, _FINER))
    return choice


def _require_contained(spec: Spec, solution: BlockSolution) -> None:
    """A top that the solver chose must not decide the answer."""
    state = solution.state
    for name in open_ended(spec):
        if (mass := state.block.mesh.top_mass(state.block.report.widest(state), name)) > BINDING:
            message = (
                f"the solver moved the top of {name} many times, to {state.block.mesh.axes[name][-1]:.3g}, and a "
                f"mass of {mass:.2g} followed it: {name} may grow for ever. To impose a bound, give grid.{name}.max."
            )
            raise SolveError("not_converged", message)


def loosened(spec: Spec, solution: BlockSolution) -> Spec | None:
    """A spec that leaves to the solver each given axis that is too coarse to show its own error; None if none is.

    Grids that all miss a feature agree with one another.
    """
    if not spec.solver.estimate_error or isinstance(spec.start, Mass):
        return None
    state = solution.state
    axes = {
        name: Axis(min=axis.low, max=axis.high)
        for name, axis in solution.spec.axes().items()
        if spec.axes()[name].size and (is_blind(state, name) or state.block.report.unresolved(state))
    }
    if not axes:
        return None
    accuracy = _CHECKING_ACCURACY * spec.default_accuracy
    rough = replaced(solution.spec.with_grid(axes, None), "solver.accuracy", accuracy)
    return replaced(replaced(rough, "solver.estimate_error", False), "solver.method", "implicit")


def compared(
    own: Refined[AnyLevel], solve_closely: Callable[[], Refined[AnyLevel]], monitor: Monitor
) -> Refined[AnyLevel]:
    """`own`, with its errors measured from a solution on better grids, where that belies them."""
    with monitor.optional():
        close = solve_closely()
        estimates, better = dict(own.by_source["grid"]), close.by_source["grid"]
        for path, estimate in estimates.items():
            if math.isfinite(close.scalars.get(path, math.nan)):
                gap = close.scalars[path] - own.scalars[path]
                estimates[path] = checked_against(estimate, gap, better[path])
        paths = series_of(close.equilibrium)
        for path, x in series_of(own.equilibrium).items():
            estimates[path] = at_least(estimates[path], abs(x - paths[path]))
        return replace(own, by_source=own.by_source | {"grid": estimates})
    return replace(own, setback="The distribution covers too few of the grid's cells for its error to show.")
