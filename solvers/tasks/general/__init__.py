"""The tasks of an `economy`, whose agents meet in the user's equations."""

from solvers.progress import Monitor
from solvers.result import Tree
from solvers.specs import EconomySpec
from solvers.specs.dynamics import Transition
from solvers.specs.general.system import system_of
from solvers.specs.linear import AggregateShocks
from solvers.specs.tasks import Sweep
from solvers.tasks.general.responses import aggregate_shocks
from solvers.tasks.general.stationary import stationary, sweep
from solvers.tasks.general.transition import transition


def solve_economy(spec: EconomySpec, monitor: Monitor) -> Tree:
    system, task = system_of(spec), spec.task
    if isinstance(task, Transition):
        return transition(system, task, monitor)
    if task.type == "estimate":
        from solvers.tasks.estimate import estimate

        return estimate(spec, monitor)
    if isinstance(task, AggregateShocks):
        return aggregate_shocks(system, task, monitor)
    return sweep(system, task, monitor) if isinstance(task, Sweep) else stationary(system, monitor)
