"""The transition task for an `economy`."""

from dataclasses import replace

from bewley.blocks.report import BINDING
from bewley.engine.dynamics.ends import Ends
from bewley.engine.dynamics.selection import require_one_path
from bewley.engine.linear.determinacy import refusal_confirmed, require_agreement
from bewley.engine.refinement.choice import Choice
from bewley.engine.refinement.extent import open_ended
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.transition.jumps import jumps_at_the_news
from bewley.engine.transition.levels import Attempt
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.result import PathReport
from bewley.engine.transition.semi_implicit import semi_implicit
from bewley.engine.transition.time_grid import FirstOrder, TimeGrid
from bewley.errors import SolveError
from bewley.result import Tree, warning
from bewley.runtime.progress import Monitor
from bewley.specs.dynamics import Transition
from bewley.system.system import System

_ROUNDS = 10


def solve_transition(system: System, task: Transition, monitor: Monitor) -> Tree:
    with monitor.part(0.0, 0.2):
        reform = system.reformed(task) if task.changes else None
        ends = Ends.of(system, reform, monitor)

    def test(before: SteadyState, after: SteadyState) -> FirstOrder:
        return FirstOrder(transition.between(before, after))

    with monitor.part(0.2, 0.35):
        transition = TransitionProblem(task, ends.before.steady, ends.after.steady)
        require_one_path(ends.after)
        transition.require_start()
        with refusal_confirmed(ends.tests(test)):
            time_grid = TimeGrid(transition)
        if system.spec.solver.estimate_error:
            require_agreement("", ends.tests(test))
    plan, setbacks, solved = time_grid.plan, list[str](), None
    for round_ in range(_ROUNDS):
        try:
            with monitor.part(0.8 - 0.45 / (3 * round_ + 1), 0.8 - 0.45 / (3 * round_ + 4)):
                attempt = Attempt(transition, time_grid, plan, solved[0].solver if solved else None)
        except SolveError as error:
            if (
                solved is None
                or error.code not in ("not_converged", "too_large")
                or plan.ramps != solved[0].plan.ramps
            ):
                raise
            setbacks.append(
                f"These are the last grid, horizon and steps that solved. With better ones, {error}"
            )
            break
        solved, old = (attempt, ends), ends
        if (choices := _wider(ends, attempt)) != ends.before.choices:
            ends = ends.on(choices)
        elif stocks := attempt.final_stocks():
            ends = ends.ending_at(stocks)
        elif jumps := jumps_at_the_news(attempt.solver):
            transition = replace(transition, known_jumps=jumps)
        elif (plan := attempt.better_plan()) == attempt.plan:
            break
        if ends is not old:
            transition = replace(transition, before=ends.before.steady, after=ends.after.steady)
            time_grid = TimeGrid(transition)
    assert solved is not None
    solved[0].require_useful()
    with monitor.part(0.8, 1.0):
        tree = PathReport(
            *solved, semi_implicit(solved[0]) if task.stepping == "semi_implicit" else None
        ).tree()
    return tree | {"warnings": tree["warnings"] + [warning("coarse_steps", message) for message in setbacks]}


def _wider(ends: Ends, solved: Attempt) -> dict[str, Choice]:
    """The grids, longer where the path takes mass to a top that the solver chose."""
    choices = dict(ends.before.choices)
    for name, block_path in solved.solver.block_paths.items():
        fullest = block_path.path.fullest
        mesh = block_path.path.blocks[0].mesh
        spans = choices[name].spans
        full = [
            axis
            for axis in open_ended(ends.before.specs[name])
            if mesh.top_mass(fullest, axis) > BINDING / 10
        ]
        choices[name] = replace(choices[name], spans=spans | {axis: 2 * spans[axis] for axis in full})
    return choices
