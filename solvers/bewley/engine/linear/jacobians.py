"""The jacobians task: how agents alone respond at each date to an input in each period."""

from functools import partial

import numpy as np

from bewley.blocks.cohort_jacobians import Driver
from bewley.blocks.linearization import Resolution
from bewley.engine.dynamics.ends import Ends
from bewley.engine.linear.agents import LinearAgent, linearized
from bewley.engine.linear.fake_news import continuous_time_jacobians
from bewley.engine.linear.result import errors_of, rougher_fits
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import described, filled
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor
from bewley.specs.linear import Jacobians
from bewley.system.system import System
from bewley_client.results.tree import Tree, nest

# The fit reaches these multiples of one over the period, and of the discount rate.
_PER_STEP, _PER_DISCOUNT = 50, 100


def _alone(path: str, levels: Array) -> dict[str, Array]:
    return {path: levels}


def jacobians(system: System, task: Jacobians, monitor: Monitor) -> Tree:
    with monitor.part(0.0, 0.4):
        ends = Ends.of(system, None, monitor)
        tree: Tree = {"spec": filled(ends.before), **described(ends.before)}
    (state,) = ends.before.steady.states.values()
    for index, path in enumerate(task.inputs):
        if state.block.agent.reads_future(path):
            message = "a jump in it changes the unit of the value, so it has no Jacobian. Use a 'transition'."
            raise SolveError.at(("task", "inputs", index), message)
    spec = state.block.spec
    is_stock = np.array([spec.is_stock(name) for name in task.outputs])
    fastest = max(_PER_STEP / task.step, _PER_DISCOUNT * spec.discount_rate)
    resolution = Resolution.suiting(spec, fastest).sharper()._replace(shock=1 / task.step)

    def fitted(steady: SteadyState) -> LinearAgent:
        (rest,) = steady.states.values()
        drivers = [Driver(steady.values[path], partial(_alone, path)) for path in task.inputs]
        return linearized(rest, drivers, task.outputs, resolution, monitor)

    def matrices(linearization: LinearAgent, share: float = 1.0) -> Tree:
        found = continuous_time_jacobians(linearization.reduced(share), is_stock, task.step, task.steps)
        return nest(
            (f"jacobians.{output}.{given}", np.ascontiguousarray(found[j, :, k]))
            for j, output in enumerate(task.outputs)
            for k, given in enumerate(task.inputs)
        )

    with monitor.part(0.4, 0.7):
        linearization = fitted(ends.before.steady)
    own = matrices(linearization)
    if spec.solver.estimate_error:
        with monitor.part(0.7, 1.0):
            others = list(ends.on_other_grids(lambda steady, _: matrices(fitted(steady))))
        rougher = rougher_fits(partial(matrices, linearization), system, monitor)
        tree["grid_error"] |= errors_of(own, others)
        tree["time_error"] = errors_of(own, [[(1.0, each) for each in rougher]])
    return tree | own
