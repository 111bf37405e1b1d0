"""The tasks of an `economy`, whose agents meet in the user's equations."""

from functools import partial

from bewley.engine.dynamics.selection import with_a_path
from bewley.engine.linear.aggregate_shocks import aggregate_shocks
from bewley.engine.steady_state.result import stationary, sweep
from bewley.engine.transition.task import solve_transition
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs import EconomySpec
from bewley.specs.data import Estimate
from bewley.specs.dynamics import Transition
from bewley.specs.linear import AggregateShocks
from bewley.specs.tasks import Sweep
from bewley.system.system import System, system_of


def solve_economy(spec: EconomySpec, monitor: Monitor) -> Tree:
    system, task = system_of(spec), spec.task
    if isinstance(task, Transition | AggregateShocks | Estimate):
        return with_a_path(partial(_dynamic, monitor=monitor), system, monitor)
    return sweep(system, task, monitor) if isinstance(task, Sweep) else stationary(system, monitor)


def _dynamic(system: System, monitor: Monitor) -> Tree:
    if isinstance(task := system.spec.task, Transition):
        return solve_transition(system, task, monitor)
    if isinstance(task, AggregateShocks):
        return aggregate_shocks(system, task, monitor)
    from bewley.studies.estimate import estimate

    return estimate(system.spec, monitor)
