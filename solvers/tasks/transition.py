"""The transition task: from one stationary equilibrium, through news at t = 0, to rest again."""

from dataclasses import replace

import numpy as np

from solvers.errors import SolveError
from solvers.models.model import Warnings
from solvers.progress import Monitor
from solvers.result import Tree, leaves, nest, warning
from solvers.specs import Spec
from solvers.specs.checks import retyped
from solvers.specs.distributions import Point
from solvers.specs.dynamics import Transition
from solvers.tasks.accuracy.choice import Choice, free_axes
from solvers.tasks.paths import errors
from solvers.tasks.paths.attempt import SETTLED, Attempt, Plan
from solvers.tasks.paths.rest import common_grid
from solvers.tasks.paths.shocks import missed_share
from solvers.tasks.paths.sweeps import Path
from solvers.tasks.stationary import bound_warnings, describe, with_complete_grid

# The time-step error, as a share of a path's movement, that is warned of.
_COARSE = 0.05
_ROUNDS = 6


def transition(spec: Spec, monitor: Monitor) -> Tree:
    task = spec.task
    assert isinstance(task, Transition)
    economies = [retyped(spec, {})] + ([retyped(spec, task.changes)] if task.changes else [])
    with monitor.part(0.0, 0.05):
        plan = Plan(_covering_start(common_grid(economies, monitor), spec, task))
    solved, setbacks = None, list[str]()
    for attempt in range(_ROUNDS):
        try:
            with monitor.part(1 - 0.95 / (3 * attempt + 1), 1 - 0.95 / (3 * attempt + 4)):
                solved = Attempt(task, economies, plan, monitor)
        except SolveError as error:
            if solved and error.code in ("not_converged", "too_large"):
                setbacks.append(
                    f"These are the last grid, horizon and steps that solved. With better ones, {error}"
                )
                break
            # A kink that falls badly between nodes can stall a path, and falls elsewhere on other nodes.
            if attempt or error.code != "not_converged" or not free_axes(spec):
                raise
            plan = replace(plan, grid=plan.grid.another())
            continue
        if (plan := solved.better_plan()) == solved.plan:
            break
    assert solved is not None
    with monitor.part(0.95, 1.0):
        tree = _report(solved, monitor)
    return tree | {"warnings": tree["warnings"] + [warning("coarse_steps", message) for message in setbacks]}


def _covering_start(choice: Choice, spec: Spec, task: Transition) -> Choice:
    if not isinstance(task.initial_distribution, Point):
        return choice
    reach = {name: task.initial_distribution.at[name] - (axis.low or 0) for name, axis in spec.axes().items()}
    return replace(choice, spans={name: max(span, 1.5 * reach[name]) for name, span in choice.spans.items()})


def _report(solved: Attempt, monitor: Monitor) -> Tree:
    task, path, dates = solved.task, solved.path, solved.dates[:-1]
    before = describe(solved.economies[0], solved.before, monitor)
    after = before if solved.after is solved.before else describe(solved.economies[-1], solved.after, monitor)
    gains, warnings = solved.welfare(solved.before.equilibrium.state, path)
    shared = ("dims", "grids", "warnings")
    tree: Tree = before | {
        "spec": with_complete_grid(solved.before.spec).model_copy(
            update={"task": task.model_copy(update={"horizon": solved.plan.horizon})}
        ),
        "before": {name: group for name, group in before.items() if name not in shared},
        "after": {name: group for name, group in after.items() if name not in shared},
        "paths": {"t": dates, **path.series},
        "welfare": gains,
        "diagnostics": {"residuals": before["diagnostics"]["residuals"] | {"path": path.residual}},
    }
    if path.schedule.levels:
        tree["paths"]["parameters"] = nest(path.schedule.levels.items())
    if task.snapshots:
        tree["snapshots"] = _snapshots(path, task.snapshots)
    if solved.economies[0].solver.estimate_error:
        tree["time_error"] = solved.time_errors
        tree["grid_error"] = before["grid_error"] | {
            "paths": solved.grid_errors(),
            "welfare": solved.welfare_errors(),
        }
    later = [
        warning(note["code"], f"In the new long run: {note['message']}")
        for note in after["warnings"]
        if note not in before["warnings"]
    ]
    return tree | {"warnings": before["warnings"] + later + warnings + _warnings(solved, tree)}


def _warnings(solved: Attempt, tree: Tree) -> Warnings:
    warnings = [
        warning(note["code"], f"Along the path: {note['message']}")
        for note in bound_warnings(solved.economies[0], solved.path.models[0], solved.fullest())
    ]
    name, left, score = errors.unsettled(solved.path, solved.rest, 0.05)
    if score > SETTLED:
        message = (
            f"At the horizon, t = {solved.plan.horizon:g}, {name} still has {left:.0%} of its largest departure from "
            "rest to go, and the whole path is distorted by ending there. Lengthen task.horizon."
        )
        warnings.append(warning("horizon_too_short", message))
    if (
        "time_error" in tree
        and np.isnan(tree["grid_error"]["paths"]["consumption"] + solved.time_errors["consumption"]).all()
    ):
        message = "Null for the paths' errors: with other steps or a coarser grid the path had no solution."
        warnings.append(warning("undefined_statistic", message))
    name, ratio = errors.relative_error(solved.path, solved.time_errors, solved.rest)
    advice = (
        "Use more, or leave them out."
        if solved.task.step_count
        else "That is with the most that the solver takes."
    )
    if ratio > _COARSE:
        message = f"The steps put paths.{name} off by about {ratio:.0%} of its movement. {advice}"
        warnings.append(warning("coarse_steps", message))
    name, share = missed_share(solved.task, solved.economies[-1], solved.dates)
    if share > 5 * _COARSE:
        message = f"The steps miss {share:.0%} of the movement in the formula for {name}. Give more steps, or list it."
        warnings.append(warning("coarse_steps", message))
    return warnings


def _snapshots(path: Path, wanted: list[float]) -> Tree:
    """The arrays at the dates nearest to those `wanted`, stacked along a new first axis."""
    dates = path.schedule.dates[:-1]
    chosen = np.abs(dates - np.array(wanted)[:, None]).argmin(axis=1)
    frames = [dict(leaves(path.states[n].model.arrays(path.states[n]))) for n in chosen]
    return {
        "t": dates[chosen],
        **nest((name, np.stack([frame[name] for frame in frames])) for name in frames[0]),
    }
