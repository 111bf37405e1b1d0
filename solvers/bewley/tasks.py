"""From a spec to a result: it is compiled to a system, which the function of its task solves."""

from functools import partial

from bewley.engine.steady_state.result import laid_out, stationary
from bewley.models.compiler import compiled
from bewley.runtime.progress import Monitor
from bewley.specs import Request, Spec
from bewley.specs.data import Estimate
from bewley.specs.dynamics import Transition
from bewley.specs.linear import AggregateShocks, Jacobians
from bewley.specs.repeats import Repeat, Sweep
from bewley.system.system import System
from bewley_client.results.tree import Tree


def solve_task(spec: Request, monitor: Monitor) -> Tree:
    """A task's modules are loaded only when it is asked for, so that a small solve starts at once."""
    if isinstance(spec.task, Repeat) and not (isinstance(spec.task, Sweep) and spec.task.is_continued):
        return _repeated(spec, monitor)
    if not (isinstance(spec, Spec) and spec.calibrations):
        return _solved(spec, monitor)
    from bewley.studies.calibrate import calibrated

    if isinstance(spec.task, Transition) and spec.age_grid:
        from bewley.engine.transition.cohorts import on_calendar

        # The targets are met on the steps of age that the path takes.
        spec = on_calendar(spec).model_copy(update={"task": spec.task})
    return calibrated(spec, _solved, monitor)


def _repeated(spec: Request, monitor: Monitor) -> Tree:
    from bewley.studies.search import search
    from bewley.studies.study import run_study
    from bewley.studies.task_sweep import TaskSweep
    from bewley.studies.trials import Solvers

    solvers = Solvers(solve_task, _solved)
    if isinstance(spec.task, Sweep):
        return run_study(TaskSweep(spec, solvers, monitor), monitor)
    return search(spec, solvers, monitor)


def _solved(spec: Request, monitor: Monitor) -> Tree:
    system, task = compiled(spec), spec.task
    system.require_planner_can_act()
    if isinstance(task, Transition | AggregateShocks | Estimate):
        from bewley.engine.dynamics.selection import with_a_path

        return laid_out(with_a_path(partial(_dynamic, monitor=monitor), system, monitor))
    if isinstance(task, Jacobians):
        from bewley.engine.linear.jacobians import jacobians

        return laid_out(jacobians(system, task, monitor))
    if isinstance(task, Sweep):
        from bewley.studies.sweep import sweep

        return sweep(system, task, monitor)
    return laid_out(stationary(system, monitor))


def _dynamic(system: System, monitor: Monitor) -> Tree:
    task = system.spec.task
    if isinstance(task, Transition):
        from bewley.engine.transition.task import solve_transition

        return solve_transition(system, task, monitor)
    if isinstance(task, AggregateShocks):
        from bewley.engine.linear.aggregate_shocks import aggregate_shocks

        return aggregate_shocks(system, task, monitor)
    from bewley.studies.estimate import estimate

    return estimate(system, monitor)
