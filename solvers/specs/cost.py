"""A rough guess, from a spec alone, of how long it takes to solve on one core. Expect a factor of ten either way."""

import math
from typing import TYPE_CHECKING

from solvers.specs.dynamics import Transition
from solvers.specs.linear import AggregateShocks, Jacobians
from solvers.specs.tasks import Calibrate, Sweep

if TYPE_CHECKING:
    from solvers.specs.spec import Spec

_OVERHEAD = 2e-3
# The points that an automatic axis typically gets, by the number of axes.
_TYPICAL_POINTS = {1: 1500, 2: 120}


def seconds(spec: "Spec") -> float:
    axes, states, task = spec.axes(), spec.process.states if spec.process else 1, spec.task
    sizes = [axis.size or _TYPICAL_POINTS[len(axes)] for axis in axes.values()]
    once = 1e-6 * spec.effort * math.prod(sizes) * states * (1 + states / 4 + states * states / 500)
    if life := getattr(spec, "life_cycle", None):
        once *= life.steps
    if spec.solver.method == "explicit":
        once *= 5 * max(sizes)
    if life and isinstance(task, Transition):
        return 30 * float(once)
    if isinstance(task, Sweep):
        return len(task.values) * (once + _OVERHEAD)
    if isinstance(task, Calibrate):
        return 20 * len(task.unknowns) ** 2 * (once + _OVERHEAD)
    if isinstance(task, AggregateShocks | Jacobians):
        return 20 * (once + 5 * _OVERHEAD)
    if isinstance(task, Transition):
        steps = task.step_count or 200
        return steps * (0.3 * once + 1e-3) + 1e-10 * steps**3
    return once + _OVERHEAD
