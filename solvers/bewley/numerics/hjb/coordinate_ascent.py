"""Coordinate ascent: a line search along one control at a time, and along the move of each whole round.

It lands exactly on bounds and on the kinks of a single control, and copes with infinite slopes. It stalls on a ridge: a
kink that several controls make together.
"""

import numpy as np

from bewley.numerics.hjb.hamiltonian import (
    BEFORE,
    DIRECTION,
    ORIGIN,
    ControlSearch,
    ControlTables,
    move,
    objective,
    size_of,
)
from bewley.numerics.jit import lean

# A control that moves by less than this share of its size has settled.
_STILL = 1e-9
# A line search resolves this share of the controls' size. It bisects at least every third step, and so needs at most
# this many.
_RESOLUTION, _MOST_STEPS = 1e-13, 200
# A Newton step below so many times the resolution is the last, if the second derivative changes by less than this share
# over it. Steps are also short beside a point of infinite slope, but there it keeps changing.
_LAST_STEP, _STEADY = 1e6, 1e-2
# Within this share of the controls' size from a smooth maximum, rounding decides the values and the slope is the better
# judge. A value may then fall by the second share of its terms, where the curvature's counts by the third.
_CLOSE, _ROUNDING, _OF_CURVATURE = 1e-5, 1e-9, 1e-3


@lean
def _line_search(tables: ControlTables, s: ControlSearch) -> float:
    """Maximise along the controls' direction, by Newton's method within a bracket, and return the objective there."""
    box, line, registers, count = s.box, s.rows, s.registers, tables.bounds.shape[1]
    low, high, unit = -np.inf, np.inf, np.inf
    for k in range(count):
        line[ORIGIN, k] = registers[k, 0]
        way, lowest, highest = line[DIRECTION, k], box[k, 0], box[k, 1]
        registers[k, 1] = way
        if way != 0:
            ends = (lowest - registers[k, 0]) / way, (highest - registers[k, 0]) / way
            low, high = max(low, min(ends)), min(high, max(ends))
            unit = min(unit, size_of(s, k) / abs(way))
    t, trial, here, slope, bend = 0.0, 0.0, -np.inf, 0.0, 0.0
    # Each end of the bracket is a bound that is yet to be tried, or a point with its value and slope.
    low_value = low_slope = high_value = high_slope = np.nan
    is_last = False
    for iteration in range(_MOST_STEPS):
        for k in range(count):
            move(s, k, line[ORIGIN, k] + trial * line[DIRECTION, k])
        there, new_slope, new_bend = objective(tables, tables.code, s)
        is_last &= abs(new_bend - bend) < _STEADY * abs(bend)
        is_level = is_last or (abs(new_slope) < abs(slope) / 2 and abs(trial - t) < _CLOSE * unit)
        rounding = 0.0
        if is_level and abs(slope) < np.inf:
            rounding = _ROUNDING * (abs(here) + _OF_CURVATURE * abs(new_bend) * unit * unit)
        if iteration == 0 or there >= here - rounding:
            t, here, slope, bend = trial, there, new_slope, new_bend
            slope = slope if slope == slope else (np.inf if high - t > t - low else -np.inf)
            is_above = slope < 0
        else:
            is_above = trial > t
        if is_above:
            high, high_value, high_slope = trial, there, new_slope
        else:
            low, low_value, low_slope = trial, there, new_slope
        near = _RESOLUTION * (unit + abs(t))
        if is_last or slope == 0 or high - low <= 2 * near:
            break
        step = -slope / bend if -np.inf < bend < 0 else np.sign(slope) * np.inf
        trial, is_last = t + step, abs(step) < _LAST_STEP * near and low <= t + step <= high
        if not (is_last or low < trial < high):
            # Where the two ends' tangents cross is where a kink is.
            trial = low + (high_value - low_value - high_slope * (high - low)) / (low_slope - high_slope)
            if np.isnan(high_value if slope > 0 else low_value):
                trial = high if slope > 0 else low
            elif iteration % 3 == 2 or not (
                np.inf > low_slope > 0 > high_slope > -np.inf and low - near <= trial <= high + near
            ):
                trial = (low + high) / 2
            else:
                trial = min(max(trial, low + near), high - near)
    for k in range(count):
        move(s, k, line[ORIGIN, k] + t * line[DIRECTION, k])
    return here


@lean
def coordinate_ascent(t: ControlTables, s: ControlSearch, rounds: int) -> tuple[float, bool]:
    """The objective after at most so many rounds, and whether no single control can then improve it."""
    box, line, registers, count, settled, best = s.box, s.rows, s.registers, t.bounds.shape[1], 0, -np.inf
    for turn in range(1 if count == 1 else rounds * (count + 1)):
        # After every round but the first, the next line follows the round's own move.
        k = turn % (count + 1)
        is_moving = False
        for other in range(count):
            if k == 0:
                line[BEFORE, other] = registers[other, 0]
            is_inside = box[other, 0] < registers[other, 0] < box[other, 1]
            moved = (registers[other, 0] - line[BEFORE, other]) * is_inside
            line[DIRECTION, other] = moved if k == count else other == k
            is_moving |= line[DIRECTION, other] != 0
        if k == count and (turn == count or not is_moving):
            continue
        best, has_moved = _line_search(t, s), False
        for other in range(count):
            has_moved |= abs(registers[other, 0] - line[ORIGIN, other]) > _STILL * size_of(s, other)
        settled = (0 if has_moved else settled) + (k < count)
        if settled == count:
            break
    return best, settled == count
