"""The jumps on a solved path: those that need a ramp, and those that no path can have."""

from collections.abc import Sequence

import numpy as np
import scipy

from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.dynamics.surprises import Multiples, Surprises
from bewley.engine.linear.verdicts import jump_needed
from bewley.engine.transition.series import PathSeries
from bewley.engine.transition.solver import PathSolver
from bewley.errors import SolveError
from bewley.numerics.arrays import Array

# What halves with the steps is their error. What keeps this share of its size is a jump.
_KEPT = 0.8
# A jump of less than this share of a series' movement, or of its size, needs no ramp.
_SLIGHT, _ROUNDING = 1e-4, 1e-9
# So many levels of a shock that is listed by step get a ramp. More are a rough formula.
_MOST_LISTED = 40
# A jump spread over one step is a flow that doubles each time that the steps are halved. A flow of the order
# 1/sqrt(t), which moves nothing at once, grows by 1.41. So a peak is suspect if it grows by 2 less a tenth; or by 1.41
# plus a tenth at an announced jump, which agents' preparations spread over several steps. Neither refuses a path by
# itself: the peak must grow so twice in a row, and again on far shorter steps (see `task._without_spike`).
_SPIKE, _ANNOUNCED_SPIKE = 1.8, 1.55
# A peak below this share of a series' size may be the solver's noise.
_LEAST_SPIKE = 1e-3
# Within a ramp, a flow that is this many times its peak elsewhere has an impulse. A stock that crosses this share of
# its range there is moved by it.
_IMPULSE, _MOVED = 10, 1e-2
# The share of a stock's jump at the news that may be left in doubt, where its multiples depend on the jump.
_JUMP_DOUBT = 1e-6


def jumps_under_d(records: Sequence[PathSeries]) -> list[float]:
    """The dates without a ramp at which a parameter jumps, and something under d() with it."""
    solver = records[0].solver
    transition, horizon = solver.transition, solver.dates[-1]
    dates = np.array(sorted({t for t in transition.breaks if 0 < t < horizon} - solver.timeline.ramps.keys()))
    if any(shock.steps_listed for shock in transition.task.shocks) and not solver.timeline.ramps:
        listed = transition.parameters_at(horizon, solver.dates[:-1]).values()
        changes = np.any([np.diff(x) != 0 for x in listed], axis=0)
        dates = np.union1d(dates, solver.dates[1:-1][changes] if changes.sum() <= _MOST_LISTED else [])
    if not dates.size:
        return []
    nudge = 1e-9 * horizon
    old, new = (transition.parameters_at(horizon, t) for t in (dates - nudge, dates + nudge))
    levels = transition.parameters_at(horizon, solver.dates[:-1])
    steps = {name: np.abs(new[name] - old[name]) > _SLIGHT * np.ptp(levels[name]) + 1e-300 for name in old}
    is_found = np.zeros(len(dates), dtype=bool)
    for name in transition.dynamics.differentiated:
        if name in steps:
            is_found |= steps[name]
        elif name in solver.stacked.rows:
            (fine, trend), *coarse = (_leaps(record.solver, name, dates) for record in records[:2])
            movement = np.ptp(solver.point[solver.stacked.rows[name]])
            least = _SLIGHT * movement + _ROUNDING * transition.size(name)
            is_found |= (fine > least) & (fine > (_KEPT * coarse[0][0] if coarse else 3 * trend))
    found: list[float] = dates[is_found & np.any([*steps.values()], axis=0)].tolist()
    return found


def _leaps(solver: PathSolver, name: str, dates: Array) -> tuple[Array, Array]:
    """How far a variable's change over the two steps around each date is from its trend, and that trend."""
    steps = np.pad(solver.timeline.steps, 2, mode="edge")
    rates = np.pad(np.diff(solver.point[solver.stacked.rows[name]]), 2) / steps
    n = solver.dates.searchsorted(dates * (1 + 1e-12), "right") + 1
    trend = rates[n - 2] * steps[n - 1] + rates[n + 1] * steps[n]
    return np.abs(rates[n - 1] * steps[n - 1] + rates[n] * steps[n] - trend), np.abs(trend)


def jumps_at_the_news(solver: PathSolver) -> dict[str, Multiples] | None:
    """The stocks' multiples of what jumps at t = 0, as means along a steep ramp, unless the path has those already."""
    transition, dynamics = solver.transition, solver.transition.dynamics
    if not transition.jumps:
        return None
    before, leaves = transition.old | transition.initial, solver.stacked.dated(solver.point)
    rates = transition.system.names.rates
    moves = {name: x[0] - before[name] for name, x in leaves.items() if name not in rates}
    pairs = [(stock, name) for stock, own in transition.jumps.items() for name in own]

    def multiples(share: float, totals: Array) -> list[float]:
        values = {name: before[name] + share * x for name, x in moves.items()}
        values |= {stock: before[stock] for stock in transition.jumps}
        for (stock, name), total in zip(pairs, totals, strict=True):
            values[stock] += total * moves[name]
        found = Surprises(dynamics, values).jumps
        return [found.get(stock, {}).get(name, 0.0) for stock, name in pairs]

    old = np.array([transition.jumps[stock][name] for stock, name in pairs])
    ramp = scipy.integrate.solve_ivp(multiples, (0, 1), 0 * old, rtol=_JUMP_DOUBT / 10, atol=_ROUNDING)
    new = ramp.y[:, -1]
    if np.abs(new - old).max() <= _JUMP_DOUBT * np.abs(new).max():
        return None
    means = dict(zip(pairs, new.tolist(), strict=True))
    return {stock: {name: means[stock, name] for name in own} for stock, own in transition.jumps.items()}


def _peaks(record: PathSeries) -> dict[str, float]:
    transition = record.solver.transition
    final = (transition.stands_for or transition).final
    return {name: float(np.abs(x - final[name]).max()) for name, x in record.main.series.items()}


def growing_spike(records: Sequence[PathSeries]) -> str | None:
    """A series whose peak grows as one over the step, as a flow does that is infinite for an instant.

    So does one that merely passes within less than a step.
    """
    transition, peaks = records[0].solver.transition, [_peaks(record) for record in records]
    growth = _ANNOUNCED_SPIKE if transition.breaks else _SPIKE
    for name, fine in peaks[0].items() if len(peaks) == 3 else ():
        if fine > growth * peaks[1][name] > growth**2 * peaks[2][name] > _LEAST_SPIKE * transition.size(name):
            return name
    return None


def impulse(record: PathSeries) -> str | None:
    """A flow that is infinite within a ramp, so that a stock or agents' wealth would jump."""
    solver = record.solver
    transition, dynamics, peaks = solver.transition, solver.transition.dynamics, _peaks(record)
    read = {name for names in dynamics.inputs.values() for name in names}
    for end, steps in solver.timeline.ramps.items():
        length = end - solver.dates[steps.start]
        stocks = (solver.point[solver.stacked.rows[name]] for name in dynamics.predetermined)
        is_moved = any(abs(x[steps.stop] - x[steps.start]) > _MOVED * np.ptp(x) + _ROUNDING for x in stocks)
        for name, amount in record.main.impulses[end].items():
            is_infinite = abs(amount) > length * (_IMPULSE * peaks[name] + _MOVED * transition.size(name))
            if is_infinite and (name in read or is_moved):
                return name
    return None


def no_path_with_spike(name: str, dynamics: Dynamics) -> SolveError:
    what = f"{name.lstrip('.')} has a spike that grows as the steps shrink, so what it drives"
    return jump_needed(what, dynamics.suspects)
