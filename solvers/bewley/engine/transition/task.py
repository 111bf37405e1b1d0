"""The transition task, from a system to its result. It is the same for every model.

1. `dynamics/ends.py` solves the first and the last steady state on one grid.
2. `time_grid.py` takes the economy to first order: it tests determinacy, and plans the horizon and the steps.
3. `levels.py` solves the path with three lengths of step. Each is found by `solver.py`, which alternates a sweep of the
   blocks (`block_path.py`, `sweep.py`) with Newton's method (`newton.py`) on the stacked equations (`stacked.py`).
4. This file repeats that until the grid, the horizon and the steps are good enough.
5. `result.py` extrapolates the steps' error away, and measures that of the grids.
"""

from dataclasses import replace

from bewley.blocks.report import BINDING
from bewley.engine.dynamics.ends import Ends
from bewley.engine.dynamics.selection import require_one_path
from bewley.engine.linear.determinacy import refusal_confirmed, require_agreement
from bewley.engine.planner.commitment import Commitment
from bewley.engine.planner.report import LossReport, PlanReport
from bewley.engine.planner.transition import PlannerGrid, PlannerLevels, within_constraints
from bewley.engine.planner.verdicts import failures_explained, impulses_blamed
from bewley.engine.refinement.choice import Choice
from bewley.engine.refinement.extent import open_ended
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.transition.calendar import Calendar
from bewley.engine.transition.cohorts import CohortTransition, with_calendar
from bewley.engine.transition.held_plan import PLAN, HeldPlan, first_plan, is_rough_trial
from bewley.engine.transition.jumps import no_path_with_spike
from bewley.engine.transition.levels import PathLevels
from bewley.engine.transition.lumps import is_left_over
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.result import PathReport
from bewley.engine.transition.semi_implicit import semi_implicit
from bewley.engine.transition.stairs import require_no_stairs
from bewley.engine.transition.time_grid import FirstOrder, TimeGrid, first_order
from bewley.errors import SolveError
from bewley.runtime.progress import Monitor
from bewley.specs.dynamics import Transition
from bewley.system.system import System
from bewley_client.results.tree import Tree, warning

# Each round mends one thing: a grid's top, a final rest, a jump, the horizon or the steps. Few paths need three.
_ROUNDS = 10
# A planner also looks for its long run, and mends its first-order conditions.
_PLANNER_ROUNDS = 25
# A spike is looked at again with first steps this many times shorter: a day, where they were a month.
_CLOSER = 30.0


def solve_transition(system: System, task: Transition, monitor: Monitor) -> Tree:
    has_cohorts = any(agent.age_grid for agent in system.agents.values())
    if has_cohorts and system.is_flat:
        system, task = with_calendar(system)
    with monitor.part(0.0, 0.2):
        ends = Ends.of(system, system.reformed(task) if task.changes else None, monitor)
    given = task, ends.before.steady, ends.after.steady
    transition = CohortTransition(*given, reform=ends.reform) if has_cohorts else TransitionProblem(*given)
    if task.planner:
        return _with_planner(transition, ends)
    with monitor.part(0.2, 0.35):
        time_grid = _planned(transition, ends)
    with monitor.part(0.35, 0.8):
        path, ends, setbacks = _improved(transition, time_grid, ends)
    if not is_rough_trial():
        path.require_useful()
    PLAN.keep(HeldPlan(time_grid.plan, path.plan, path.solver))
    with monitor.part(0.8, 1.0):
        shown = semi_implicit(path) if task.stepping == "semi_implicit" else None
        return _with_setbacks(PathReport(path, ends, shown).tree(), setbacks)


def _with_planner(held: TransitionProblem, ends: Ends) -> Tree:
    """The same rounds twice: for the plan, and for the rule alone, whose instruments are `held` still."""
    monitor = held.monitor
    with monitor.part(0.2, 0.3):
        planned_ends = within_constraints(ends, held.dynamics)
        before, after = planned_ends.before.steady, planned_ends.after.steady
        transition = replace(held, before=before, after=after, commitment=Commitment())
        time_grid = _planned(transition, planned_ends)
    with monitor.part(0.3, 0.65), impulses_blamed(held.system.objective), failures_explained(held.dynamics):
        path, planned_ends, setbacks = _improved(transition, time_grid, planned_ends)
    path.require_useful()
    rule: LossReport | SolveError
    with monitor.part(0.65, 0.8):
        try:
            alone, ends, _ = _improved(held, _time_grid(held), ends)
            alone.require_useful()
            rule = LossReport(alone, ends)
        except SolveError as error:
            monitor.tolerate(error)
            rule = error
    with monitor.part(0.8, 1.0):
        return _with_setbacks(PlanReport(path, planned_ends).beside(rule), setbacks)


def _with_setbacks(tree: Tree, setbacks: list[str]) -> Tree:
    return tree | {"warnings": tree["warnings"] + [warning("coarse_steps", message) for message in setbacks]}


def _planned(transition: TransitionProblem, ends: Ends) -> TimeGrid:
    """The first plan of a path that is known to exist, and to be the only one."""

    def test(before: SteadyState, after: SteadyState) -> FirstOrder:
        return first_order(transition.between(before, after))

    require_one_path(ends.after)
    transition.require_start()
    require_no_stairs(transition)
    with refusal_confirmed(ends.tests(test)):
        time_grid = _time_grid(transition)
    if transition.system.spec.solver.estimate_error and _may_depend_on_the_grid(transition):
        require_agreement("", ends.tests(test))
    return time_grid


def _may_depend_on_the_grid(transition: TransitionProblem) -> bool:
    """Whether a finding of one path may. Cohorts rest at no node, so with them only a jumping variable is a risk."""
    dynamics, agents = transition.dynamics, transition.system.agents
    jumping = dynamics.differentiated.intersection(dynamics.variables) - dynamics.at_end
    return any(jumping or not agents[name].age_grid for name in dynamics.read)


def _time_grid(transition: TransitionProblem) -> TimeGrid:
    if transition.commitment:
        return PlannerGrid(transition)
    return Calendar(transition) if isinstance(transition, CohortTransition) else TimeGrid(transition)


def _improved(
    transition: TransitionProblem, time_grid: TimeGrid, ends: Ends
) -> tuple[PathLevels, Ends, list[str]]:
    """The path once nothing about it calls for another plan; its ends; and why a better one could not be had."""
    (plan, near), ended, monitor = first_plan(transition, time_grid.plan), None, transition.monitor
    solved: tuple[PathLevels, Ends] | None = None
    levels, rounds = (PlannerLevels, _PLANNER_ROUNDS) if transition.commitment else (PathLevels, _ROUNDS)
    for round_ in range(rounds):
        try:
            with monitor.part(1 - 1 / (3 * round_ + 1), 1 - 1 / (3 * round_ + 4)):
                path = levels(transition, time_grid, plan, solved[0].solver if solved else near)
                path = _without_spike(path) if path.spike else path
        except SolveError as error:
            is_needed = solved is None or plan.ramps != solved[0].plan.ramps
            if is_needed or solved is None or error.code not in ("not_converged", "too_large"):
                raise
            setback = f"These are the last grid, horizon and steps that solved. With better ones, {error}"
            return *solved, [setback]
        solved, old, plan, is_wrong = (path, ends), ends, path.plan, True
        if (choices := _wider(ends, path)) != ends.before.choices:
            ends, is_wrong = ends.on(choices), False
        elif stocks := path.final_stocks():
            ends = ends.ending_at(stocks)
        elif plan != ended and (masses := path.final_masses()):
            # Solving again moves a little mass between the distributions, so this is done once for each plan.
            ends, ended, is_wrong = ends.ending_from(masses), plan, False
        elif revised := path.revised(ends):
            transition, ends = revised
        elif (plan := path.better_plan()) == path.plan:
            return path, ends, []
        else:
            is_wrong = plan.ramps != path.plan.ramps
        if ends is not old:
            transition = replace(transition, before=ends.before.steady, after=ends.after.steady)
            time_grid = _time_grid(transition)
    # A short grid, a short horizon and long steps have warnings and errors of their own. The others have none.
    if is_wrong or solved is None:
        message = f"after {rounds} rounds, the path's jumps or the rest in which it ends were still moving."
        raise SolveError("not_converged", message)
    return *solved, []


def _without_spike(path: PathLevels) -> PathLevels:
    """Refuse a path whose spike grows on far shorter steps too. Else take those, unless the task has its own."""
    transition, task = path.transition, path.transition.task
    assert path.spike is not None
    refusal = no_path_with_spike(path.spike, transition.dynamics)
    if path.plan.haste > 1 or is_left_over([record.lumps for record in path.records]):
        raise refusal
    # Levels that are listed by step have no shorter steps. The error of the path then shows the spike.
    if not any(shock.steps_listed for shock in task.shocks):
        free = replace(transition, task=task.model_copy(update={"steps": None}))
        grid = _time_grid(free) if task.steps else path.time_grid
        plan = replace(grid.plan, horizon=path.plan.horizon, ramps=path.plan.ramps, haste=_CLOSER)
        plan = grid.finer(plan) if isinstance(grid, Calendar) else plan
        try:
            closer = type(path)(free if task.steps else transition, grid, plan, None)
        except SolveError as error:
            transition.monitor.tolerate(error)
            raise refusal from None
        if closer.spike:
            raise refusal
        path = path if task.steps else closer
    path.require_sound()
    return path


def _wider(ends: Ends, solved: PathLevels) -> dict[str, Choice]:
    """The grids, twice as long where the path takes mass to a top that the solver chose."""
    choices = dict(ends.before.choices)
    for name, block_path in solved.solver.block_paths.items():
        fullest, mesh, spans = block_path.path.fullest, block_path.path.blocks[0].mesh, choices[name].spans
        for axis in open_ended(ends.before.specs[name]):
            if mesh.top_mass(fullest, axis) > BINDING / 10:
                spans = spans | {axis: 2 * spans[axis]}
        choices[name] = replace(choices[name], spans=spans)
    return choices
