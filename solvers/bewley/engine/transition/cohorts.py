"""Overlapping generations at given prices: each cohort lives through its own stretch of a path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from bewley.blocks.savers.flow import Flow
from bewley.blocks.savers.life import Age, Life, Step, follow
from bewley.blocks.savers.life_report import LifeReport
from bewley.engine.transition.schedule import dated_specs
from bewley.engine.transition.shocks import shock_levels
from bewley.engine.transition.sweeps import by_name
from bewley.engine.transition.welfare import NO_GAIN
from bewley.models.model import Model, State
from bewley.models.registry import build
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs.dynamics import Transition
from bewley.specs.paths import lookup


@dataclass
class Generations:
    """A path, whose dates are a step of life apart."""

    dates: Array
    levels: dict[str, Array]
    series: dict[str, Array]
    rest: dict[str, float]
    """The same series before the news."""
    welfare: Tree
    kept: dict[int, State]
    fullest: Array
    """The distribution with most mass at the top of the grid."""


def _life(model: Model) -> Life:
    return cast(Life, model.agent)


def _models(after: Model, levels: dict[str, Array], count: int) -> list[Model]:
    """The model of each date, until the last that differs from `after`."""
    specs = dated_specs(after.spec, levels, count)
    while specs and specs[-1] is after.spec:
        specs.pop()
    above = after.mesh.first_axis - after.mesh.first_axis[0]
    return [build(spec, Mesh({"a": above + spec.limit}, spec.chain(), after.mesh.pace)) for spec in specs]


def _plans(
    models: list[Model], after: Model, count: int, monitor: Monitor
) -> Iterator[tuple[int, list[Step]]]:
    """For each date of birth, the steps from t = 0 on. Those that come after every shock are the same for all."""
    at_rest = _life(after).plan(monitor)
    for birth in range(1 - len(at_rest), count):
        first = max(-birth, 0)
        calm = max(len(models) - birth, first)
        steps = at_rest[calm:]
        for index in reversed(range(first, min(calm, len(at_rest)))):
            steps.insert(0, _life(models[birth + index]).back(index, steps[0] if steps else None, monitor))
        yield birth, steps


def generations(
    task: Transition,
    before: Model,
    after: Model,
    count: int,
    calm: float,
    wanted: list[int],
    monitor: Monitor,
) -> Generations:
    """The path over `count` dates. Shocks are over from the time `calm`. The states at the `wanted` dates are kept."""
    old, step = _life(before), _life(before).life.length / _life(before).steps
    dates: Array = step * np.arange(count + 1.0)
    levels = shock_levels(task, before.spec, after.spec, dates)
    for path, level in levels.items():
        level[dates[:-1] >= calm] = lookup(after.spec, path)
    models, old_steps = _models(after, levels, count), old.plan(monitor)
    old_ages = follow(old_steps, old.placed(None, old_steps[0]), monitor)
    alive = np.array([age.mass.sum() for age in old_ages])
    mean = sum(age.wealth @ age.mass.sum(axis=1) for age in old_ages) / alive.sum()
    waiting: list[list[Age]] = [[] for _ in range(count)]
    rows = []
    gains = []
    gaining = 0.0
    kept = dict[int, State]()
    fullest = np.zeros(after.mesh.shape)
    prospects = [_prospect(before, old_steps[k:], age, step, monitor) for k, age in enumerate(old_ages)]
    values = []
    for birth, steps in _plans(models, after, count, monitor):
        date, was = max(birth, 0), old_ages[max(-birth, 0)]
        model = models[date] if date < len(models) else after
        start = (
            was._replace(wealth=was.wealth + task.redistribution * (mean - was.wealth))
            if birth <= 0
            else None
        )
        ages = follow(steps[: count - date], _life(model).placed(start, steps[0]), monitor)
        for n, age in enumerate(ages, date):
            waiting[n].insert(0, age)
        values.append(cast(LifeReport, model.report).mean_value(ages[0]))
        gains.append(_gain(old_steps[0].flow, prospects[max(-birth, 0)], values[-1]))
        if start:
            new = np.transpose(
                [np.interp(start.wealth, ages[0].wealth, x) for x in ages[0].columns["value"].T]
            )
            gaining += float(was.mass[new - was.columns["value"] > NO_GAIN * np.abs(new)].sum())
        if birth >= 0:
            state = State(model, (), *_life(model).population(waiting[birth]))
            waiting[birth] = []
            rows.append(by_name(state.scalars()))
            fullest = max(fullest, state.mass, key=lambda mass: mass[-1].sum())
            kept |= {birth: state} if birth in wanted else {}
            monitor.step("path", 0.0)
    mean_gain = float(gains[: old.steps] @ alive[::-1] / alive.sum())
    welfare = {
        "mean_gain": mean_gain,
        "utilitarian_gain": _gain(old_steps[0].flow, np.sum(prospects, axis=0), sum(values[: old.steps])),
        "share_gaining": gaining / float(alive.sum()),
        "by_cohort": {"birth": step * np.arange(1 - old.steps, count), "gain": np.array(gains)},
    }
    series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    rest = by_name(State(before, (), *old.population(old_ages)).scalars())
    return Generations(dates[:-1], levels, series, rest, welfare, kept, fullest)


def _prospect(before: Model, steps: list[Step], age: Age, length: float, monitor: Monitor) -> Array:
    """Over a cohort in the old equilibrium: its value, and its discounted time, utility and consumption to come."""
    totals = np.array([cast(LifeReport, before.report).mean_value(age), 0, 0, 0])
    mass = age.mass
    for step in steps:
        monitor.count("ages")
        rates, held = step.flow.budget.discounts, mass > 0
        weights = (mass * length * np.exp(-rates * length / 2))[held]
        enjoyed = step.enjoyed[held]
        totals[1:] += weights.sum(), weights @ step.flow.utility(enjoyed), weights @ enjoyed
        mass = mass * np.exp((step.flow.budget.deaths - rates) * length)
        for move in step.moves:
            mass = move(mass)
    return totals


def _gain(flow: Flow, prospect: Array, value: float) -> float:
    """The share by which consumption would have to rise for those with that `prospect` to have that `value`."""
    old, time, enjoyed, consumed = prospect
    if flow.recursion:
        return math.nan if flow.spec.life and flow.spec.life.bequest is not None else float(value / old - 1)
    return float(flow.utility.equivalent(enjoyed / time, (enjoyed + value - old) / time, consumed / time))
