"""A path on which cohorts overlap. A step in time is a step of age, so that ageing is exact.

So each length of step has steady states of its own, which are solved for it. A result shows the steady states on the
spec's own steps of age, and the movement between them is extrapolated from the lengths of step.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakValueDictionary

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import problem_after, rest_near
from bewley.engine.dynamics.shocks import Resting, ShockPaths
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.timeline import Timeline
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs import Spec
from bewley.specs.checks import retyped
from bewley.specs.dynamics import MAX_STEPS, Transition
from bewley.specs.paths import lookup
from bewley.system.system import System, Variant
from bewley_client.results.tree import warning

# At given prices: the steps in a life, unless the task gives its own: the work goes with their square.
_MOST_AGES = 80
# A shock is over when this share of it is left. Without a horizon it may last so many lives.
_OVER, MOST_LIVES = 1e-3, 20
_SAMPLED_DATES = 100_001
# The share of a shock that a horizon may cut off without a warning.
_CUT_OFF = 0.01
# Nodes times ages times dates. This many take about a minute.
_MOST_WORK = 1e9
# The nodes in all snapshots. Each has about six numbers, so these take 500 MB.
_MOST_SHOWN = 10_000_000
# A count of steps that is this near to a whole number is one.
_ROUNDING = 1e-6
# Gauss's two points in a step, at which a shock is read for its mean.
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


def on_calendar(spec: Spec) -> Spec:
    """The spec of a transition at given prices, with equal steps in time that are as long as its steps of age.

    Without a horizon, the path runs until one life after the last shock.
    """
    task, life = spec.task, spec.age_grid
    assert isinstance(task, Transition) and life
    if spec.most_substeps > 1:  # its steps of age are the solver's to choose, as they are in an economy
        return spec
    specs = spec.editable(), retyped(spec, task.changes)
    ends = [Resting(partial(lookup, end), end.parameters, end.discount_rate) for end in specs]
    horizon = task.horizon or max(
        last_shock(ShockPaths(task, *ends), life.length) + life.length, task.last_date
    )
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
    require_room(spec.nodes * ages * count, count)
    dates = {"steps": count, "horizon": count * life.length / ages, "stepping": "implicit"}
    return spec.with_ages(ages).model_copy(update={"task": task.model_copy(update=dates)})


def with_calendar(system: System) -> tuple[System, Transition]:
    """The system of an agent at given prices `on_calendar`, and its task."""
    assert isinstance(system.spec, Spec)
    spec = on_calendar(system.spec)
    assert isinstance(spec.task, Transition)
    return system.recompiled(spec), spec.task


def require_room(work: float, dates: int) -> None:
    """Refuse so many `dates`, or so much `work` in nodes times ages times dates."""
    if dates > MAX_STEPS or work > _MOST_WORK:
        message = f"{dates:,} dates of {work / dates:,.0f} nodes, over all ages, are too many. Give fewer."
        raise SolveError.at("task.steps", message, "too_large")


def last_shock(shocks: ShockPaths, life: float) -> float:
    """The date by which all shocks are over."""
    dates = np.linspace(0, MOST_LIVES * life, _SAMPLED_DATES)
    last = max((t for shock in shocks.task.shocks for t in shock.times or ()), default=0.0)
    for index, (path, left) in enumerate(_shares_left(shocks, dates).items()):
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


@dataclass
class CohortTransition(TransitionProblem):
    """A transition in which some agents have ages. It is solved `on` each length of step."""

    reform: Variant | None = None

    is_on_calendar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        # Each refers back to this one, and a circle would keep all their arrays until it is collected.
        self._levels = WeakValueDictionary[float, TransitionProblem]()
        self.lives: dict[str, float] = {}
        """The length of life of each agent who has one."""
        for name, block in self.after.blocks.items():
            if life := block.spec.age_grid:
                self.lives[name] = life.length
                self._require_one_length(name)
        held = sum(self.after.states[name].mass.size for name in self.lives) * len(self.task.snapshots)
        if held > _MOST_SHOWN and not self.system.is_flat:
            message = f"would hold {held:,} nodes over all ages, and the limit is {_MOST_SHOWN:,}. Give fewer dates."
            raise SolveError.at("task.snapshots", message, "too_large")

    def _require_one_length(self, name: str) -> None:
        old, new = (end.blocks[name].spec for end in (self.before, self.after))
        moved = self.system.members[name].moved_by(self.dynamics.inputs[name])
        if old.age_grid != new.age_grid or not moved.keys().isdisjoint(
            [new.life_field, f"{new.life_field}.length"]
        ):
            message = "the length of life cannot move along a path. Move the rate of death instead."
            raise self.system.members[name].blamed(SolveError.at(new.life_field, message))

    def require_start(self) -> None:
        """Who cannot get by shows only once each cohort has made its plan."""

    def on(self, timeline: Timeline) -> TransitionProblem:
        """With both steady states solved again for steps of age as long as those of the `timeline`."""
        step, paces = float(timeline.steps[0]), {}
        for name, block in self.after.blocks.items():
            if life := block.spec.age_grid:
                paces[name] = life.length / (life.steps * step)
        if all(math.isclose(self.after.blocks[name].mesh.pace, pace) for name, pace in paces.items()):
            return self
        if (level := self._levels.get(key := float(np.float32(step)))) is None:
            first, last = (
                end.blocks | {name: end.blocks[name].paced(pace) for name, pace in paces.items()}
                for end in (self.before, self.after)
            )
            before = after = rest_near(self.before.problem, first, self.before)
            if self.reform:
                after = rest_near(problem_after(self.reform, before), last, self.after)
            level = self._levels[key] = replace(self, before=before, after=after)
            level.stands_for = self
        return level

    def step_parameters(self, dates: Array) -> dict[str, Array]:
        """Their means over each step, which may be long beside a shock, and may have a jump within it.

        One that stands under d() is read at the step's end, so that its rate of change is the mean.
        """
        found = super().step_parameters(dates)
        if self.system.is_flat or not self.task.shocks:
            return found
        cuts = np.union1d(dates, [t for t in self.breaks if t < dates[-1]])
        times = (cuts[:-1, None] + np.diff(cuts)[:, None] * _GAUSS).ravel()
        firsts, weights = 2 * cuts.searchsorted(dates[:-1]), np.diff(cuts).repeat(2) / 2
        for name, levels in self.parameters_at(dates[-1], times).items():
            if name not in self.dynamics.differentiated:
                rest = self.after.values[name]
                means = rest + np.add.reduceat((levels - rest) * weights, firsts) / np.diff(dates)
                found[name] = self._ended(name, means.clip(levels.min(), levels.max()))
        return found

    def parameters(self, dates: Array, t: Array) -> dict[str, Array]:
        return {name: self._ended(name, levels) for name, levels in super().parameters(dates, t).items()}

    def _ended(self, name: str, levels: Array) -> Array:
        """Shocks that are over are at rest exactly, so that later cohorts share the plans of the steady state."""
        gaps = np.abs(levels - self.after.values[name])
        # Where prices move no plan is shared anyway, and the cut would be an error that no level shows.
        share = _OVER**2 if self.dynamics.variables else _OVER
        is_over = np.maximum.accumulate(gaps[::-1])[::-1] <= share * gaps.max()
        return np.where(is_over, self.after.values[name], levels)

    @property
    def warnings(self) -> Warnings:
        if (horizon := self.task.horizon) is None:
            return []
        dates = np.linspace(0, horizon, (self.task.step_count or MAX_STEPS) + 1)
        message = f"is cut off at the horizon, t = {horizon:g}. Lengthen task.horizon."
        return [
            warning("horizon_too_short", f"The shock to {path} {message}")
            for path, left in _shares_left(self.shocks, dates).items()
            if left[-1] > _CUT_OFF
        ]
