"""The transition task for finite lives. Time and age move together, so a date is a step of life."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bewley.blocks.report import BINDING, Warnings
from bewley.engine.dynamics.common_grid import at_rest, common_grid, ends_of, errors_at_rest, pinned
from bewley.engine.refinement.extent import open_ended
from bewley.engine.refinement.other_grids import model_at
from bewley.engine.refinement.solution import Solution
from bewley.engine.transition.cohorts import Generations, generations
from bewley.engine.transition.description import (
    describe_ends,
    nearest,
    read_out,
    snapshots,
    top_warnings,
    with_deviations,
)
from bewley.engine.transition.readout import Run
from bewley.engine.transition.shocks import Resting, departures, extremes, shock_levels
from bewley.engine.transition.welfare import changed_taste
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.richardson import with_neighbours
from bewley.result import Tree, leaves, nest, warning
from bewley.runtime.progress import Monitor
from bewley.specs import HouseholdSpec, Spec
from bewley.specs.dynamics import MAX_STEPS, Transition
from bewley.specs.paths import replaced
from bewley.studies.calibrate import met_on

# In a life, unless the task gives its steps: the work goes with their square.
_MOST_STEPS = 80
# A shock is over when this share of it is left. It may last so many lives.
_OVER, _LIVES = 1e-3, 20
# Nodes times ages times dates.
_MOST_WORK = 1e9
_WIDENINGS = 4


def cohort_transition(spec: Spec, monitor: Monitor) -> Tree:
    task = spec.task
    assert isinstance(task, Transition) and isinstance(spec, HouseholdSpec) and spec.life is not None
    length = spec.life.length
    calm = task.horizon or _end_of_shocks(task, ends_of(spec), length)
    steps, count = _calendar(task, length, spec.life.steps, max([calm + length, task.last_date]))
    spec = replaced(spec, "life_cycle.steps", steps)
    wanted = nearest(np.arange(count) * length / steps, task.snapshots)
    with monitor.part(0.0, 0.1):
        grid, known = common_grid(ends_of(spec), monitor)
    for _ in range(_WIDENINGS):
        economies = ends_of(met_on(grid, spec, monitor))
        visited = economies + extremes(task, economies[-1])
        ends = at_rest(
            [pinned(economy, grid, visited) for economy in economies], economies[0], monitor, known
        )
        before, after = ends[0].equilibrium.state.model, ends[-1].equilibrium.state.model
        if count > MAX_STEPS or before.spec.nodes * steps * count > _MOST_WORK:
            message = (
                f"{count:,} dates of {steps:,} ages on {before.spec.nodes:,} nodes are too many. Give fewer."
            )
            raise SolveError.at("task.steps", message, "too_large")
        with monitor.part(0.1, 0.7):
            path = generations(task, before, after, count, calm, wanted, monitor)
        if not open_ended(spec) or path.fullest[-1].sum() <= BINDING:
            break
        grid = replace(grid, spans={"a": 2 * grid.spans["a"]})
    tree = describe_ends(economies, ends[0], ends[-1], monitor)
    horizon = task.horizon or (count * length / steps if task.steps else None)
    tree["spec"] = tree["spec"].model_copy(update={"task": task.model_copy(update={"horizon": horizon})})
    tree |= {"paths": {"t": path.dates, **path.series}, "welfare": path.welfare}
    if path.levels:
        tree["paths"]["parameters"] = nest(path.levels.items())
    if wanted:
        tree["snapshots"] = {
            "t": path.dates[wanted],
            **snapshots([path.kept[n] for n in wanted], tree["grids"]),
        }
    with monitor.part(0.7, 1.0):
        others = (
            _coarser(task, path, ends, calm, monitor)
            if spec.solver.estimate_error or task.is_read_out
            else []
        )
    if spec.solver.estimate_error:
        tree["time_error"], errors = _errors(path, others, ends)
        tree["grid_error"] = tree["grid_error"] | errors
    if task.is_read_out:
        runs = [
            Run(np.append(each.dates, each.dates[-1] + each.dates[1]), each.series)
            for each in (path, *others[:1])
        ]
        tree = read_out(tree, task, runs, Resting.of(before.spec), Resting.of(after.spec))
    warnings = top_warnings(economies[0], after, path.fullest) + _warnings(task, path, after.spec)
    if untrue := changed_taste(spec, [*task.changes, *path.levels]):
        cohorts = path.welfare["by_cohort"]
        tree["welfare"] = dict.fromkeys(path.welfare, math.nan) | {
            "by_cohort": cohorts | {"gain": cohorts["gain"] * math.nan}
        }
        if spec.solver.estimate_error:
            tree["grid_error"]["welfare"] = nest(
                (name, x * math.nan) for name, x in leaves(errors["welfare"])
            )
    return with_deviations(tree) | {"warnings": tree["warnings"] + warnings + untrue}


def _end_of_shocks(task: Transition, ends: list[Spec], length: float) -> float:
    dates, end = np.linspace(0, _LIVES * length, 100_001), 0.0
    for index, (path, level) in enumerate(shock_levels(task, ends[0], ends[-1], dates).items()):
        gaps = departures(level, ends[-1], path)
        if gaps[-1] > _OVER * gaps.max():
            message = f"does not return to the long-run value of {path}. Put its limit in 'changes', or give a horizon."
            raise SolveError.at(("task", "shocks", index), message)
        end = max([end, *dates[1:][gaps > _OVER * gaps.max()][-1:]])
    return float(end)


def _calendar(task: Transition, length: float, own_steps: int, horizon: float) -> tuple[int, int]:
    """The steps in a life, and the number of dates."""
    if not task.step_count:
        steps = min(own_steps, _MOST_STEPS)
        if task.horizon:
            return steps, math.ceil(task.horizon * steps / length - 1e-9)
        return steps, math.ceil(horizon * steps / length) + 1
    exact = length * task.step_count / (task.horizon or horizon)
    if exact < 2 or (task.horizon and abs(exact - round(exact)) > 1e-6):
        message = f"a life of {length:g} must be a whole number of these steps, and at least 2, but it is {exact:.6g}."
        raise SolveError.at("task.steps", message)
    return int(exact + 1e-6), task.step_count


def _coarser(
    task: Transition, path: Generations, ends: list[Solution], calm: float, monitor: Monitor
) -> list[Generations]:
    """The path with steps twice as long; and then with half the cells too."""
    others = []
    for kept_axis in ("a", ""):
        with monitor.optional():
            before, after = (
                model_at(end.spec, 0.5, end.spec.chain(), kept_axis) for end in (ends[0], ends[-1])
            )
            others.append(generations(task, before, after, math.ceil(len(path.dates) / 2), calm, [], monitor))
    return others if len(others) == 2 else []


def _errors(path: Generations, others: list[Generations], ends: list[Solution]) -> tuple[Tree, Tree]:
    """The errors from the steps; and those from the cells, to which each diffusion's error at rest is added."""

    def gaps(read: Callable[[Generations], tuple[Array, Array]]) -> list[Array]:
        t = read(path)[0]
        if not others:
            return [t * math.nan] * 2
        shared = read(others[0])[0]
        found = np.abs(np.diff([np.interp(shared, *read(each)) for each in (path, *others)], axis=0))
        return [np.interp(t, shared, with_neighbours(gap)) for gap in found]

    by_step, by_cell, deviations = {}, {}, {}
    for name in path.series:
        by_step[name], by_cell[name] = gaps(lambda each, name=name: (each.dates, each.series[name]))  # type: ignore[misc]
        deviations[name] = gaps(lambda each, name=name: (each.dates, each.series[name] - each.rest[name]))[1]  # type: ignore[misc]
        for source in ends[0].spec.diffusions():
            by_cell[name] = by_cell[name] + (error := max(errors_at_rest(ends, source, name)))
            # No path is solved on other nodes of a diffusion, so a deviation is taken to be off by its level's share.
            share = min(error / (abs(path.rest[name]) + 1e-300), 1)
            deviations[name] += share * np.abs(path.series[name] - path.rest[name]).max()
    welfare: Tree = {
        name: float(np.abs(np.diff([each.welfare[name] for each in (path, *others)])).sum())
        if others
        else math.nan
        for name in ("mean_gain", "utilitarian_gain", "share_gaining")
    }
    welfare["by_cohort"] = {"gain": sum(gaps(lambda each: tuple(each.welfare["by_cohort"].values())))}
    return by_step, {"paths": by_cell, "deviations": deviations, "welfare": welfare}


def _warnings(task: Transition, path: Generations, after: Spec) -> Warnings:
    warnings = []
    for name, level in path.levels.items() if task.horizon else ():
        gaps = departures(level, after, name)
        if gaps[-1] > 0.01 * gaps.max():
            message = (
                f"The shock to {name} is cut off at the horizon, t = {task.horizon:g}. Lengthen task.horizon."
            )
            warnings.append(warning("horizon_too_short", message))
    if np.isnan(path.welfare["by_cohort"]["gain"]).any():
        message = (
            "Null for the gain of cohorts that may have neither wealth nor income, and under recursive utility "
            "with a bequest: no rise in consumption measures it."
        )
        warnings.append(warning("undefined_statistic", message))
    return warnings
