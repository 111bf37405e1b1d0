"""What a transition's shocks come to: their levels by step, their jumps and their extremes."""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.formulas.parser import parse_formula
from solvers.specs import Spec
from solvers.specs.base import evaluate
from solvers.specs.checks import require_levels, retyped
from solvers.specs.dynamics import Shock, Transition
from solvers.specs.paths import lookup

_MOST_JUMPS = 40
# A formula may leave a straight line by this share of its range within two steps.
_BEND = 0.02
_MOST_HALVINGS, _MOST_DATES = 7, 1300


def shock_levels(task: Transition, before: Spec, after: Spec, dates: Array) -> dict[str, Array]:
    levels = {}
    for index, shock in enumerate(task.shocks):
        rest = np.array(lookup(after, shock.parameter))
        if isinstance(shock.path, list):
            levels[shock.parameter] = _listed(
                task, shock, np.array(lookup(before, shock.parameter)), rest, dates
            )
        elif shock.path is not None:
            level = evaluate(shock.path, f"task.shocks.{index}.path", after.parameters, t=dates[:-1])
            require_levels(after, shock.parameter, level.tolist(), ("shocks", index, "path"))
            levels[shock.parameter] = level
        else:
            decay = np.exp(-(shock.reversion or 0) * dates[:-1])
            levels[shock.parameter] = rest + np.multiply.outer(decay, np.array(shock.initial) - rest)
    return levels


def departures(levels: Array, after: Spec, path: str) -> Array:
    """By date, how far a parameter's `levels` are from rest. For a list, that of its furthest entry."""
    gaps: Array = np.abs(levels - np.array(lookup(after, path))).reshape(len(levels), -1).max(axis=1)
    return gaps


def jump_dates(task: Transition, after: Spec) -> list[float]:
    """The dates at which a shock's level jumps. A formula's are found by sampling it finely."""
    dates = [t for shock in task.shocks for t in shock.times or []]
    for index, shock in enumerate(task.shocks):
        if not isinstance(shock.path, str):
            continue
        t, field = _sampled_dates(task, after), f"task.shocks.{index}.path"
        gaps = evaluate(shock.path, field, after.parameters, t=t) - lookup(after, shock.parameter)
        if task.horizon is None and abs(gaps[-1]) > 0.01 * np.abs(gaps).max():
            message = (
                f"does not return to the long-run value of {shock.parameter}. Put its limit in 'changes' too."
            )
            raise SolveError.at(field, message)
        for k in np.flatnonzero(np.abs(np.diff(gaps)) > 0.02 * np.ptp(gaps))[:_MOST_JUMPS]:
            early, late = t[k : k + 2]
            while early < (middle := (early + late) / 2) < late:
                gap = evaluate(shock.path, field, after.parameters, t=np.array([middle]))[0] - lookup(
                    after, shock.parameter
                )
                early, late = (
                    (middle, late) if abs(gap - gaps[k]) < abs(gap - gaps[k + 1]) else (early, middle)
                )
            dates += [float(late)] if k else []
    return dates


def following_formulas(task: Transition, after: Spec, dates: Array) -> Array:
    """`dates`, with steps halved where a formula bends within them. They go in pairs, so that they can be `halved`."""
    for formula in (shock.path for shock in task.shocks if isinstance(shock.path, str)):
        t = _sampled_dates(task, after)
        levels = _levels_at(t, formula, after)
        allowed = _BEND * np.ptp(levels)
        for _ in range(_MOST_HALVINGS):
            ends = t.searchsorted(dates[::2])
            pairs = [
                pair
                for pair, (first, last) in enumerate(pairwise(ends))
                if last - first > 2 and _bend(t[first:last], levels[first:last]) > allowed
            ]
            if not pairs or len(dates) + 2 * len(pairs) > _MOST_DATES:
                break
            steps = np.add.outer(2 * np.array(pairs), [0, 1]).ravel()
            dates = np.insert(dates, steps + 1, (dates[steps] + dates[steps + 1]) / 2)
    return dates


def _bend(t: Array, levels: Array) -> float:
    return float(np.abs(levels - np.interp(t, t[[0, -1]], levels[[0, -1]])).max())


def missed_share(task: Transition, after: Spec, dates: Array) -> tuple[str, float]:
    """The formula that the steps between `dates` follow worst, and the share of its movement that they miss."""
    t = _sampled_dates(task, after)
    t, misses = t[t <= dates[-1]], {"": 0.0}
    for shock in task.shocks:
        if isinstance(shock.path, str):
            exact, held = (_levels_at(x, shock.path, after) for x in (t, dates))
            movement = np.abs(exact - lookup(after, shock.parameter))[:-1] @ np.diff(t)
            step = dates[:-1].searchsorted(t, "right") - 1
            missed = np.abs(exact - held[step])[:-1] @ np.diff(t)
            # A brief episode can be little of the whole movement, and yet fall between two dates.
            unseen = np.abs(exact - exact.clip(*np.sort([held[step], held[step + 1]], axis=0))).max()
            misses[shock.parameter] = float(
                max(missed / (movement + 1e-300), unseen / (np.ptp(exact) + 1e-300))
            )
    return max(misses.items(), key=lambda miss: miss[1])


def _levels_at(t: Array, formula: str, after: Spec) -> Array:
    return parse_formula(formula).raw(after.parameters | {"t": t})


def _sampled_dates(task: Transition, after: Spec) -> Array:
    end = task.horizon or 100 / max(after.discount_rate, 1e-3 * after.has_finite_life)
    return np.expm1(np.linspace(0, 7, 100_001)) * float(end / np.expm1(7))


def extremes(task: Transition, after: Spec) -> list[Spec]:
    """The economies at the lowest and highest level of each shock to the exogenous process."""
    visited = []
    for shock in task.shocks:
        if shock.parameter.startswith(f"{after.process_field}.") and not isinstance(
            lookup(after, shock.parameter), list
        ):
            levels = np.array(shock.path if isinstance(shock.path, list) else shock.initial or 0, dtype=float)
            if isinstance(shock.path, str):
                levels = _levels_at(_sampled_dates(task, after), shock.path, after)
            for level in (np.nanmin(levels), np.nanmax(levels)):
                with suppress(SolveError):  # refused with its place when the dates are known
                    visited.append(retyped(after, {shock.parameter: float(level)}))
    return visited


def _listed(task: Transition, shock: Shock, first: Array, rest: Array, dates: Array) -> Array:
    """The mean, over each step, of a path that is constant between its own dates."""
    assert isinstance(shock.path, list)
    if shock.times is not None:
        times, levels = np.array([0.0, *shock.times]), np.array([first, *shock.path])
    else:
        times = np.arange(len(shock.path) + 1) * dates[-1] / (task.step_count or 1)
        levels = np.array([*shock.path, rest])
    if shock.times and shock.times[-1] >= dates[-1]:
        raise SolveError.at(
            "task.horizon", f"must be later than the last date of the path of {shock.parameter}."
        )
    gaps = (levels - rest).reshape(len(levels), -1)
    totals = np.vstack([np.zeros(rest.size), (gaps[:-1] * np.diff(times)[:, None]).cumsum(axis=0)])
    accrued = np.transpose([np.interp(dates, times, column) for column in totals.T])
    means: Array = rest + (np.diff(accrued, axis=0) / np.diff(dates)[:, None]).reshape(-1, *rest.shape)
    # Rounding must not take a level past the listed ones, such as a rate of zero.
    return means.clip(levels.min(axis=0), levels.max(axis=0))
