"""Grids that the solver chooses: long enough to hold the mass, and fine enough for the accuracy asked."""

import math
from dataclasses import replace

from solvers.agents.report import BINDING
from solvers.errors import SolveError
from solvers.numerics.grids.extrapolation import against
from solvers.progress import Monitor
from solvers.specs import Spec
from solvers.specs.distributions import Mass
from solvers.specs.grid import Axis
from solvers.specs.paths import replaced
from solvers.tasks.accuracy.choice import MAX_POINTS, Choice, free_axes, free_sources
from solvers.tasks.accuracy.extent import open_ended, survey, trimmed, widened
from solvers.tasks.accuracy.ladder import Solution, climb
from solvers.tasks.accuracy.refinement import is_blind, magnified, refined
from solvers.tasks.equilibrium import Equilibrium, UnclearedError

_ROUNDS = 16
_NEAR_MISS = 0.1


def solve_on_chosen_grid(
    spec: Spec,
    near: Equilibrium | None,
    monitor: Monitor,
    choice: Choice | None = None,
    *,
    share: float = 1.0,
    most_points: int = MAX_POINTS,
) -> tuple[Solution, Choice]:
    """Solve `spec`, choosing whatever its grid leaves out, within a `share` of the budget.

    A given `choice` is kept if it is good enough.
    """
    with_error = spec.solver.estimate_error or bool(free_sources(spec))
    if not open_ended(spec) and not free_sources(spec):
        solution = climb(Choice().applied(spec), near, monitor, with_error=with_error)
        return checked_closely(spec, solution, monitor), Choice()
    if choice is None:
        with monitor.part(0.0, 0.1):
            spans, near = survey(spec, near, monitor)
        choice = Choice.first(spec, spans, spec.first_points)
        choice = choice if share == 1 else choice.with_cells(spec, {}, share)
    settled: tuple[Solution, Choice] | None = None
    zooms, failures = 0, 0
    for attempt in range(_ROUNDS):
        try:
            with monitor.part(1 - 0.9 / (attempt + 1), 1 - 0.9 / (attempt + 2)):
                solution = climb(choice.applied(spec), near, monitor, with_error=with_error)
        except SolveError as error:
            if settled and error.code == "not_converged":
                return replace(
                    settled[0], setback=f"This is the last grid that solved. On a finer one, {error}"
                ), settled[1]
            remedy = _remedied(spec, choice, error, failures)
            if remedy == choice or attempt == _ROUNDS - 1:
                raise
            choice, near, failures = remedy, None, failures + 1
            continue
        state, near = solution.equilibrium.state, solution.coarse
        if wider := widened(spec, choice.spans, state, 2):
            last, settled, choice = (solution, choice), None, replace(choice, spans=choice.spans | wider)
            continue
        last = settled = solution, choice
        better = magnified(spec, choice, solution, zooms)
        zooms += better != choice
        if better == choice:
            better = refined(spec, choice, solution, share)
            better = replace(better, points={name: min(n, most_points) for name, n in better.points.items()})
        if better.applied(spec) == solution.spec:
            break
        # A coarse grid smears the tail, so a finer one may need less room.
        choice = better if attempt else replace(better, spans=trimmed(spec, state))
    _require_contained(spec, last[0])
    return checked_closely(spec, last[0], monitor), last[1]


def _remedied(spec: Spec, choice: Choice, error: SolveError, failures: int) -> Choice:
    """A grid that may do better: a longer one if the top binds, a finer one for a market, or just another."""
    may_refine = error.code == "not_converged" and bool(free_axes(spec))
    if not isinstance(error, UnclearedError):
        return choice.another() if may_refine and not failures else choice
    if wider := widened(spec, choice.spans, error.state, 4):
        return replace(choice, spans=choice.spans | wider)
    # That no price clears the market is not proved by a miss as small as a first grid's error.
    may_refine |= not failures and abs(error.state.excess_supply()) < _NEAR_MISS
    # With kinks, a jump in supply that outlasts one refinement is the economy's own.
    if may_refine and (error.state.model.spec.is_smooth or max(choice.points.values()) <= spec.first_points):
        return choice.with_cells(spec, dict.fromkeys(choice.points, 8.0))
    return choice


def _require_contained(spec: Spec, solution: Solution) -> None:
    """A top that the solver chose must not decide the answer."""
    state = solution.equilibrium.state
    for name in open_ended(spec):
        if (mass := state.model.mesh.top_mass(state.model.report.widest(state), name)) > BINDING:
            message = (
                f"the solver moved the top of {name} many times, to {state.model.mesh.axes[name][-1]:.3g}, and a "
                f"mass of {mass:.2g} followed it: {name} may grow for ever. To impose a bound, give grid.{name}.max."
            )
            raise SolveError("not_converged", message)


def checked_closely(spec: Spec, solution: Solution, monitor: Monitor) -> Solution:
    """Where a given axis is too coarse for its ladder to show its error, measure that from the solver's own axis.

    Grids that all miss a feature agree with one another.
    """
    if not spec.solver.estimate_error or isinstance(getattr(spec, "initial_distribution", None), Mass):
        return solution
    state = solution.equilibrium.state
    loosened = {
        name: Axis(min=axis.low, max=axis.high)
        for name, axis in solution.spec.axes().items()
        if spec.axes()[name].size and (is_blind(state, name) or state.model.report.unresolved(state))
    }
    if not loosened:
        return solution
    rough = replaced(solution.spec.with_grid(loosened, None), "solver.accuracy", 10 * spec.default_accuracy)
    rough = replaced(replaced(rough, "solver.estimate_error", False), "solver.method", "implicit")
    with monitor.optional():
        close, _ = solve_on_chosen_grid(rough, None, monitor, share=0.1)
        values, better = close.equilibrium.scalars, close.by_source["grid"]
        estimates = {
            path: against(own, values[path] - solution.equilibrium.scalars[path], better[path])
            if math.isfinite(values.get(path, math.nan))
            else own
            for path, own in solution.by_source["grid"].items()
        }
        return replace(solution, by_source=solution.by_source | {"grid": estimates})
    return replace(
        solution, setback="The distribution covers too few of the grid's cells for its error to show."
    )
