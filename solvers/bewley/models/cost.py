"""A rough guess, from a spec alone, of how long it takes to solve on one core. Expect a factor of ten either way.

It chooses a job's queue, cuts a sweep into stretches, and refuses what is beyond a server's limit. Its coefficients
are rounded timings, and no figure of a result depends on their being right.
"""

import math

from bewley.models.compiler import compiled
from bewley.models.economy.system import system_of
from bewley.models.repeated import alone
from bewley.specs import ControlSpec, EconomySpec, Request, Spec
from bewley.specs.data import Estimate, Panel
from bewley.specs.dynamics import Transition
from bewley.specs.linear import AggregateShocks, Jacobians
from bewley.specs.repeats import Repeat, Sweep
from bewley.specs.tasks import Calibrate

# What a node costs to solve, beside one of a one-asset household.
EFFORT = {"entrepreneurs": 3.0, "two_asset": 15.0, "control": 30.0}
_OVERHEAD = 2e-3
# What a trial of a search costs, beside a solve from cold.
_OF_A_SOLVE = 0.5
# The points that an automatic axis typically gets: alone; and beside another, at rest and in motion.
_LINE, _PLANE, _MOVING_PLANE = 1500, 120, 60
# And at each age of a life cycle.
_LIFE = 200


def cost_seconds(spec: Request) -> float:
    if isinstance(task := spec.task, Repeat):
        solves = task.count if isinstance(task, Sweep) else typical_trials(len(task.ranges)) * _OF_A_SOLVE
        if spec.calibration and task.recalibrate and isinstance(spec, Spec) and isinstance(task, Sweep):
            solves *= 20 * len(spec.calibration.unknowns) ** 2 if task.inner.type == "stationary" else 2
        return solves * cost_seconds(alone(spec))
    if isinstance(spec, EconomySpec):
        return _economy_seconds(spec)
    assert isinstance(spec, Spec)
    if isinstance(spec, ControlSpec) and spec.horizon:
        return _agent_seconds(spec) * spec.time_steps / 20
    return _agent_seconds(spec) + (_chains_seconds(spec, spec.task) if isinstance(spec.task, Estimate) else 0)


def _chains_seconds(spec: Request, task: Estimate) -> float:
    """Each step of a posterior's chains takes a filter, and more where an unknown is the economy's or an agent's."""
    if not task.steps:
        return 0.0
    system = compiled(spec)
    agents, series = system.agents.values(), task.data.series.values()
    states = len(task.shocks) + len(series) + sum(10 * len(each.axes()) ** 2 for each in agents)
    step = 5e-4 + len(next(iter(series))) * (1e-6 + 3e-10 * states**3)
    if task.structural:
        step += 1e-3 + 2e-4 * len(system.guess) + 2e-8 * (3 * states) ** 3
        # What is no parameter of the equations alone is an agent's own, whose problem is then solved again.
        if not all(path.startswith("parameters.") for path in task.structural):
            moving = task.responses_to([1.0] * len(task.shocks))
            step += sum(_agent_seconds(each.model_copy(update={"task": moving})) for each in agents) / 10
    return task.steps * step


def typical_trials(unknowns: int) -> int:
    """Those of a search: a scan, a few climbs with central differences, and the second derivatives at the end."""
    return 40 * unknowns + 2 * unknowns**2


def _economy_seconds(spec: EconomySpec) -> float:
    system, task = system_of(spec), spec.task
    size = len(system.guess) + len(system.names.definitions)
    own = sum(3 * _agent_seconds(agent.model_copy(update={"task": task})) for agent in system.agents.values())
    if isinstance(task, Estimate):
        return own + 1e-2 * size * (1 + len(task.estimated)) ** 2 + _chains_seconds(spec, task)
    if isinstance(task, Transition | AggregateShocks):
        return own + 1e-2 * size + 1e-7 * (len(system.guess) + 40 * len(system.agents)) ** 3
    return own + 2e-4 * (5 + size)


def _agent_seconds(spec: Spec) -> float:
    axes, states, task = spec.axes(), spec.process.states if spec.process else 1, spec.task
    is_line = len(axes) == 1
    is_moving = isinstance(task, Transition | AggregateShocks | Jacobians | Estimate)
    typical = _LINE if is_line else min(_MOVING_PLANE if is_moving else _PLANE, 2800 / states)
    typical = _LIFE if getattr(spec, "life_cycle", None) else typical
    sizes = [axis.size or typical for axis in axes.values()]
    # On a plane, states are iterated over and not solved for together.
    by_node = states * (1 + states / 4 + states * states / 500) if is_line else states * (1 + states / 100)
    once = 1e-6 * EFFORT.get(spec.model, 1.0) * math.prod(sizes) * by_node
    if life := getattr(spec, "life_cycle", None):
        once *= life.steps
    elif life := spec.age_grid:
        once *= life.steps / 20
    if spec.solver.method == "explicit":
        once *= 5 * max(sizes)
    if life and isinstance(task, Transition):
        return 30 * float(once)
    if isinstance(task, Calibrate):
        return 20 * len(task.unknowns) ** 2 * (once + _OVERHEAD)
    if isinstance(task, AggregateShocks | Jacobians | Estimate):
        solves = 2 + len(task.estimated) + 10 * len(task.structural) if isinstance(task, Estimate) else 1
        return solves * (20 if is_line else 3) * (once + 5 * _OVERHEAD)
    if isinstance(task, Panel):
        return once + 0.1 + 3e-7 * task.agents * task.dates
    if isinstance(task, Transition):
        steps = task.step_count or 200
        return steps * ((0.3 if is_line else 0.025) * once + 1e-3) + 1e-10 * steps**3
    return once + _OVERHEAD
