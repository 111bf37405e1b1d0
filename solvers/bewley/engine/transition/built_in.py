"""The transition task: from one stationary equilibrium, through news at t = 0, to rest again."""

from dataclasses import replace

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.common_grid import TAIL_SHARE, common_grid, ends_of
from bewley.engine.refinement.choice import free_axes
from bewley.engine.transition import errors
from bewley.engine.transition.attempt import SETTLED, Attempt, Plan, first_steps
from bewley.engine.transition.description import (
    describe_ends,
    missed_shocks,
    nearest,
    read_out,
    snapshots,
    top_warnings,
    with_deviations,
)
from bewley.engine.transition.shocks import Resting
from bewley.errors import SolveError
from bewley.result import Tree, nest, warning
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.dynamics import Transition
from bewley.studies.calibrate import met_on

# The time-step error, as a share of a path's movement, that is warned of.
_COARSE = 0.05
_ROUNDS = 6


def transition(spec: Spec, monitor: Monitor) -> Tree:
    task = spec.task
    assert isinstance(task, Transition)
    with monitor.part(0.0, 0.05):
        grid, known = common_grid(ends_of(spec), monitor)
    plan = Plan(grid.holding(spec, task.initial_distribution), first_steps(spec), known=known)
    solved, setbacks = None, list[str]()
    for attempt in range(_ROUNDS):
        try:
            with monitor.part(1 - 0.95 / (3 * attempt + 1), 1 - 0.95 / (3 * attempt + 4)):
                solved = Attempt(task, ends_of(met_on(plan.grid, spec, monitor)), plan, monitor)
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


def _report(solved: Attempt, monitor: Monitor) -> Tree:
    task, path = solved.task, solved.path
    tree = describe_ends(solved.economies, solved.before, solved.after, monitor)
    gains, warnings = solved.welfare(solved.before.equilibrium.state, path)
    tree["spec"] = tree["spec"].model_copy(
        update={"task": task.model_copy(update={"horizon": solved.plan.horizon})}
    )
    tree |= {"paths": {"t": solved.dates[:-1], **path.series}, "welfare": gains}
    tree["diagnostics"] = {"residuals": tree["diagnostics"]["residuals"] | {"path": path.residual}}
    if path.schedule.levels:
        tree["paths"]["parameters"] = nest(path.schedule.levels.items())
    if task.snapshots:
        chosen = nearest(solved.dates[:-1], task.snapshots)
        tree["snapshots"] = {
            "t": solved.dates[chosen],
            **snapshots([path.states[n] for n in chosen], tree["grids"]),
        }
    if solved.economies[0].solver.estimate_error:
        tree["time_error"] = solved.time_errors
        tree["grid_error"] = tree["grid_error"] | {
            "paths": solved.grid_errors(),
            "deviations": solved.deviation_errors(),
            "welfare": solved.welfare_errors(),
        }
    warnings += _warnings(solved, tree)
    if task.is_read_out:
        tree = read_out(tree, task, solved.runs(), *(Resting.of(solved.economies[k]) for k in (0, -1)))
    return with_deviations(tree) | {"warnings": tree["warnings"] + warnings}


def _warnings(solved: Attempt, tree: Tree) -> Warnings:
    warnings = top_warnings(solved.economies[0], solved.path.models[0], solved.path.fullest())
    ends = (end.equilibrium.state for end in (solved.before, solved.after))
    if (share := max(end.model.report.tail(end)[0] for end in ends)) > TAIL_SHARE:
        message = (
            f"Along the path, {share:.2%} of wealth lies beyond the top of the grid, in a tail that is given its final "
            "shape at once. Means may be off by that share, which grid_error does not count. Raise grid.a.max."
        )
        warnings.append(warning("upper_bound_binds", message))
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
    return warnings + missed_shocks(solved.task, Resting.of(solved.economies[-1]), solved.dates)
