"""What a transition's shocks come to: their levels by step, their jumps and their extremes."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from bewley.engine.dynamics.dates import graded
from bewley.engine.steady_state.residuals import SteadyState
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.specs.base import evaluate
from bewley.specs.dynamics import Shock, Transition

_MOST_JUMPS = 40
_LEAST_RATE = 1e-6
# A formula may leave a straight line by this share of its range within two steps.
_BEND = 0.02
_MOST_HALVINGS, _MOST_DATES = 7, 1300


class Resting(NamedTuple):
    """What shocks need to know of an economy at rest."""

    level: Callable[[str], Any]
    """Of a parameter, by its path."""
    parameters: dict[str, float]
    rate: float
    """One at which things change."""

    @classmethod
    def of(cls, steady: SteadyState) -> Self:
        system, task = steady.problem.system, steady.problem.system.spec.task
        # A finite life may not be discounted at all.
        rates = [max(block.spec.discount_rate, _LEAST_RATE) for block in steady.blocks.values()]
        reversions = [shock.reversion for shock in getattr(task, "shocks", ()) if shock.reversion]
        rate = max(rates) if rates else min(reversions, default=0.5) / 10
        return cls(
            partial(system.level_at, values=steady.values), system.formula_parameters(steady.values), rate
        )


def levels_by_step(
    task: Transition, before: Resting, after: Resting, dates: Array, t: Array
) -> dict[str, Array]:
    """Each shock as it is at the time `t` within each step; or if it is a list, its mean over the step."""
    levels = {}
    for index, shock in enumerate(task.shocks):
        rest = np.array(after.level(shock.parameter))
        if isinstance(shock.path, list):
            levels[shock.parameter] = _listed(
                task, shock, np.array(before.level(shock.parameter)), rest, dates
            )
        elif shock.path is not None:
            levels[shock.parameter] = evaluate(shock.path, f"task.shocks.{index}.path", after.parameters, t=t)
        else:
            decay = np.exp(-(shock.reversion or 0) * t)
            levels[shock.parameter] = rest + np.multiply.outer(decay, np.array(shock.first(rest)) - rest)
    return levels


def jump_dates(task: Transition, after: Resting) -> list[float]:
    """The dates at which a shock's level or its slope jumps. A formula's are found by sampling it finely."""
    dates = [t for shock in task.shocks for t in shock.times or []]
    for index, shock in enumerate(task.shocks):
        if not isinstance(shock.path, str):
            continue
        t, field = _sampled_dates(task, after), f"task.shocks.{index}.path"
        gaps = evaluate(shock.path, field, after.parameters, t=t) - after.level(shock.parameter)
        if task.horizon is None and abs(gaps[-1]) > 0.01 * np.abs(gaps).max():
            message = (
                f"does not return to the long-run value of {shock.parameter}. Put its limit in 'changes' too."
            )
            raise SolveError.at(field, message)
        for k in np.flatnonzero(np.abs(np.diff(gaps)) > 0.02 * np.ptp(gaps))[:_MOST_JUMPS]:
            early, late = t[k : k + 2]
            while early < (middle := (early + late) / 2) < late:
                gap = evaluate(shock.path, field, after.parameters, t=np.array([middle]))[0] - after.level(
                    shock.parameter
                )
                early, late = (
                    (middle, late) if abs(gap - gaps[k]) < abs(gap - gaps[k + 1]) else (early, middle)
                )
            dates += [float(late)] if k else []
        dates += _kinks(t, shock.path, after, dates)
    return dates


def _kinks(t: Array, formula: str, after: Resting, known: list[float]) -> list[float]:
    """The dates at which a formula's slope jumps, as that of a ramp does where it ends. A flow may jump there."""

    def turns(t: Array) -> tuple[Array, Array]:
        slopes = np.diff(_levels_at(t, formula, after) + 0 * t) / np.diff(t)
        return slopes, np.abs(slopes[2:] - slopes[:-2])

    slopes, changes = turns(t)
    around = np.maximum(np.roll(changes, 3), np.roll(changes, -3))
    is_kink = (changes > 0.02 * np.abs(slopes).max()) & (changes > 10 * around)
    found = list[float]()
    for k in np.flatnonzero(is_kink)[: 3 * _MOST_JUMPS]:
        near = t[max(k - 1, 0) : k + 5]
        if not any(near[0] <= date <= near[-1] for date in known + found):
            for _ in range(3):
                near = np.linspace(near[0], near[-1], 400)
                near = near[(middle := turns(near)[1].argmax()) : middle + 4]
            found.append(float(f"{near.mean():.8g}"))
    return found


def _following_formulas(task: Transition, after: Resting, dates: Array) -> Array:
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


def missed_share(task: Transition, after: Resting, dates: Array) -> tuple[str, float]:
    """The formula that the steps between `dates` follow worst, and the share of its movement that they miss."""
    t = _sampled_dates(task, after)
    t, misses = t[t <= dates[-1]], {"": 0.0}
    for shock in task.shocks:
        if isinstance(shock.path, str):
            exact, held = (_levels_at(x, shock.path, after) for x in (t, dates))
            movement = np.abs(exact - after.level(shock.parameter))[:-1] @ np.diff(t)
            step = dates[:-1].searchsorted(t, "right") - 1
            missed = np.abs(exact - held[step])[:-1] @ np.diff(t)
            # A brief episode can be little of the whole movement, and yet fall between two dates.
            unseen = np.abs(exact - exact.clip(*np.sort([held[step], held[step + 1]], axis=0))).max()
            misses[shock.parameter] = float(
                max(missed / (movement + 1e-300), unseen / (np.ptp(exact) + 1e-300))
            )
    return max(misses.items(), key=lambda miss: miss[1])


def _levels_at(t: Array, formula: str, after: Resting) -> Array:
    return parse_formula(formula).raw(after.parameters | {"t": t})


def _sampled_dates(task: Transition, after: Resting) -> Array:
    end = task.horizon or 100 / after.rate
    return np.expm1(np.linspace(0, 7, 100_001)) * float(end / np.expm1(7))


def extremes(task: Transition, shock: Shock, after: Resting) -> list[float]:
    """The lowest and the highest level of a shock to one number."""
    if not isinstance(rest := after.level(shock.parameter), float):
        return []
    if isinstance(shock.path, str):
        levels = _levels_at(_sampled_dates(task, after), shock.path, after)
    else:
        levels = np.array(shock.path or shock.first(rest), dtype=float)
    return [float(np.nanmin(levels)), float(np.nanmax(levels))]


def _steps_of(
    task: Transition, shock: Shock, first: Array, rest: Array, horizon: float
) -> tuple[Array, Array]:
    """The dates of a listed shock, and the level from each of them on."""
    assert isinstance(shock.path, list)
    if shock.times is not None:
        return np.array([0.0, *shock.times]), np.array([first, *shock.path])
    return np.arange(len(shock.path) + 1) * horizon / (task.step_count or 1), np.array([*shock.path, rest])


def _listed(task: Transition, shock: Shock, first: Array, rest: Array, dates: Array) -> Array:
    """The mean, over each step, of a path that is constant between its own dates."""
    times, levels = _steps_of(task, shock, first, rest, dates[-1])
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


def dates_for(task: Transition, after: Resting, horizon: float, steps: int, breaks: list[float]) -> Array:
    """The task's equal steps, or else about that many which are finer early and after each of the `breaks`."""
    if task.step_count:
        return np.arange(task.step_count + 1) * horizon / task.step_count
    rates = [20 * after.rate, *(3 * shock.reversion for shock in task.shocks if shock.reversion)]
    return _following_formulas(task, after, graded(horizon, steps, 1 / max(rates), breaks, task.snapshots))


def levels_at(
    task: Transition, before: Resting, after: Resting, horizon: float, times: Array
) -> dict[str, Array]:
    """Each shock as it is just after each of the `times`."""
    levels = levels_by_step(task, before, after, np.array([0.0, horizon]), times)
    for shock in task.shocks:
        if isinstance(shock.path, list):
            starts, listed = _steps_of(
                task,
                shock,
                np.array(before.level(shock.parameter)),
                np.array(after.level(shock.parameter)),
                horizon,
            )
            levels[shock.parameter] = listed[starts.searchsorted(times + 1e-12 * horizon, "right") - 1]
    return levels
