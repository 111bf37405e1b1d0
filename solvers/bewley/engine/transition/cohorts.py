"""The dates of a path on which cohorts overlap: a step in time is a step of age, so that ageing is exact."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.shocks import Resting, ShockPaths
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import solve_on_grids
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.timeline import Timeline
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs import Spec
from bewley.specs.checks import retyped
from bewley.specs.dynamics import MAX_STEPS, Transition
from bewley.specs.paths import lookup
from bewley.system.system import System
from bewley_client.results.tree import warning

# The steps in a life, unless the task gives its own: the work goes with their square.
_MOST_AGES = 80
# A shock is over when this share of it is left. Without a horizon it may last so many lives.
_OVER, _MOST_LIVES = 1e-3, 20
_SAMPLED_DATES = 100_001
# The share of a shock that a horizon may cut off without a warning.
_CUT_OFF = 0.01
# Nodes times ages times dates. This many take about a minute.
_MOST_WORK = 1e9
# A count of steps that is this near to a whole number is one.
_ROUNDING = 1e-6


def on_calendar(spec: Spec) -> Spec:
    """The spec of a transition of finite lives, with equal steps in time that are as long as its steps of age.

    Without a horizon, the path runs until one life after the last shock.
    """
    task, life = spec.task, spec.age_grid
    assert isinstance(task, Transition) and life
    horizon = task.horizon or max(_last_shock(spec, task, life.length) + life.length, task.last_date)
    if count := task.step_count:
        exact = life.length * count / horizon
        if exact < 2 or (task.horizon and abs(exact - round(exact)) > _ROUNDING):
            message = f"must be a whole number of these steps, and at least 2, but it is {exact:.6g}."
            raise SolveError.at("task.steps", f"a life of {life.length:g} {message}")
        ages = int(exact + _ROUNDING)
    else:
        ages = min(life.steps, _MOST_AGES)
        count = math.ceil(horizon * ages / life.length - _ROUNDING)
        # One more date shows the new rest.
        count = max(count, 2) if task.horizon else count + 1
    _require_room(spec.nodes, ages, count)
    dates = {"steps": count, "horizon": count * life.length / ages, "stepping": "implicit"}
    return spec.with_ages(ages).model_copy(update={"task": task.model_copy(update=dates)})


def with_calendar(system: System) -> tuple[System, Transition]:
    """The system of an agent at given prices `on_calendar`, and its task."""
    assert isinstance(system.spec, Spec)
    spec = on_calendar(system.spec)
    assert isinstance(spec.task, Transition)
    return system.recompiled(spec), spec.task


def _require_room(nodes: int, ages: int, dates: int) -> None:
    if dates > MAX_STEPS or nodes * ages * dates > _MOST_WORK:
        message = f"{dates:,} dates of {ages:,} ages on {nodes:,} nodes are too many. Give fewer."
        raise SolveError.at("task.steps", message, "too_large")


def _last_shock(spec: Spec, task: Transition, length: float) -> float:
    """The date by which all shocks are over."""
    specs = spec.editable(), retyped(spec, task.changes)
    ends = [Resting(partial(lookup, end), end.parameters, end.discount_rate) for end in specs]
    dates = np.linspace(0, _MOST_LIVES * length, _SAMPLED_DATES)
    last = 0.0
    for index, (path, left) in enumerate(_shares_left(ShockPaths(task, *ends), dates).items()):
        if left[-1] > _OVER:
            message = f"does not return to the long-run value of {path}. Put its limit in 'changes', or give a horizon."
            raise SolveError.at(("task", "shocks", index), message)
        last = max([last, *dates[1:][left > _OVER][-1:]])
    return float(last)


def _shares_left(shocks: ShockPaths, dates: Array) -> dict[str, Array]:
    """By step, how far each shock is from its final rest, as a share of its furthest."""
    found = {}
    for path, levels in shocks.by_step(dates, dates[:-1]).items():
        gaps = np.abs(levels - shocks.final(path)).reshape(len(levels), -1).max(axis=1)
        found[path] = gaps / (gaps.max() or 1.0)
    return found


class CohortTransition(TransitionProblem):
    """A transition whose spec is `on_calendar`. A level with steps twice as long has half the ages."""

    reads_early = True
    is_on_calendar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        assert self.task.horizon and self.task.steps
        self._step = self.task.horizon / self.task.steps
        self._ages = max(len(state.mass) for state in self.after.states.values())
        nodes = max(block.spec.nodes for block in self.after.blocks.values())
        _require_room(nodes, self._ages, self.task.steps)

    def require_start(self) -> None:
        """Who cannot get by shows only once each cohort has made its plan."""

    def timelines(self, halved: list[Timeline], levels: int) -> list[Timeline]:
        """Each level's step is a whole share of a life, so its last is cut short at the horizon."""
        horizon, found = halved[0].dates[-1], halved[:1]
        counts = {max(round(self._ages / 2**level), 1) for level in range(levels)}
        for ages in sorted(counts, reverse=True)[1:]:
            step = self._step * self._ages / ages
            starts = step * np.arange(math.ceil(horizon / step - _ROUNDING))
            if len(starts) > 1:
                found.append(Timeline(np.append(starts, horizon)))
        return found

    def on(self, timeline: Timeline) -> TransitionProblem:
        """With both steady states solved again for steps of age as long as those of the `timeline`."""
        pace = self._step / timeline.steps[0]
        if all(math.isclose(block.mesh.pace, pace) for block in self.after.blocks.values()):
            return self

        def paced(end: SteadyState) -> SteadyState:
            blocks = {name: block.paced(pace) for name, block in end.blocks.items()}
            return solve_on_grids(end.problem, blocks, end)

        before = paced(self.before)
        level = replace(self, before=before, after=before if self.after is self.before else paced(self.after))
        level.stands_for = self
        return level

    def parameters(self, dates: Array, t: Array) -> dict[str, Array]:
        """Shocks that are over are at rest exactly, so that later cohorts share the plans of the steady state."""
        found = super().parameters(dates, t)
        for name, levels in found.items():
            gaps = np.abs(levels - self.after.values[name])
            is_over = np.maximum.accumulate(gaps[::-1])[::-1] <= _OVER * gaps.max()
            found[name] = np.where(is_over, self.after.values[name], levels)
        return found

    @property
    def warnings(self) -> Warnings:
        horizon = self.task.horizon
        dates = self._step * np.arange((self.task.steps or 0) + 1.0)
        message = f"is cut off at the horizon, t = {horizon:g}. Lengthen task.horizon."
        return [
            warning("horizon_too_short", f"The shock to {path} {message}")
            for path, left in _shares_left(self.shocks, dates).items()
            if left[-1] > _CUT_OFF
        ]
