"""The jacobians task: how agents alone respond at each date to an input in each period."""

import numpy as np

from bewley.engine.linear.fake_news import exact
from bewley.engine.linear.inputs import looks_ahead, parameter_input
from bewley.engine.linear.linearization import ROUGHER, Linearization, Resolution
from bewley.engine.linear.rest import aggregates_of, on_other_grids, rest_for
from bewley.engine.linear.result import errors_of
from bewley.errors import SolveError
from bewley.models.model import State
from bewley.result import Tree, nest
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.linear import Jacobians


def jacobians(spec: Spec, monitor: Monitor) -> Tree:
    task = spec.task
    assert isinstance(task, Jacobians)
    for index in (index for index, path in enumerate(task.inputs) if looks_ahead(spec, path)):
        message = "a jump in it changes the unit of the value, so it has no Jacobian. Use a 'transition'."
        raise SolveError.at(("task", "inputs", index), message)
    is_stock = np.array([spec.outputs[name] for name in task.outputs])

    def expanded(rest: State) -> Linearization:
        inputs = [parameter_input(rest, path) for path in task.inputs]
        resolution = Resolution.suiting(spec, max(50 / task.step, 100 * spec.discount_rate))
        return aggregates_of(rest, inputs, task.outputs, resolution.sharper(), monitor)

    def matrices(linearization: Linearization, share: float = 1.0) -> Tree:
        found = exact(linearization.reduced(share), is_stock, task.step, task.steps)
        return nest(
            (f"jacobians.{output}.{given}", np.ascontiguousarray(found[j, :, k]))
            for j, output in enumerate(task.outputs)
            for k, given in enumerate(task.inputs)
        )

    with monitor.part(0.0, 0.4):
        solution, tree = rest_for(spec, monitor)
    with monitor.part(0.4, 0.7):
        linearization = expanded(solution.equilibrium.state)
    own = matrices(linearization)
    if spec.solver.estimate_error:
        with monitor.part(0.7, 1.0):
            others = on_other_grids(solution, lambda rest: matrices(expanded(rest)), monitor)
        tree["grid_error"] |= errors_of(own, others)
        tree["time_error"] = errors_of(own, [[(1.0, matrices(linearization, ROUGHER))]])
    return tree | own
