"""The kernels that simulate single agents between the nodes of a grid.

A state follows dx = b dt + s dW, with b and s interpolated from the nodes. Jumps come at their exact dates, by thinning
(Lewis and Shedler, 1979). Between them the drift is integrated by an exponential Rosenbrock method (Hochbruck,
Ostermann and Schweitzer, 2009), and noise is added by Strang splitting. A Brownian bridge finds the boundaries that a
step touches. There are always two axes, of which the second may be a dummy with one node.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel, lean, lean_inlined

# The fields of a node. The first three have one entry for each axis. After `RATE`, the total, each kind of jump has
# its own rate and where it leads on each axis. What these leave of the total is the rate of leaving.
DRIFT, HOLDS, VOLATILITY, CORRELATION, RATE, JUMPS = 0, 2, 4, 6, 7, 8

# The error allowed in a step of the drift before its correction, as a share of a cell. An upwind policy is itself
# half a cell out of place.
_TOLERANCE = 0.25
# Near a borrowing limit the drift goes as the root of the distance, and crosses the last cell in twice the time of
# its first speed. An interpolated drift never arrives, but in that time it comes within this share of the cell.
_ARRIVED = math.exp(-2)
# Over two standard deviations of a step, or twice its drift, a volatility changes by at most the first share. Its
# second difference there is at most the other, since only a linear one is followed exactly.
_STEADY, _BENT = 0.5, 0.02
# Over a step, a drift undoes at most this share of it, which leaves Strang splitting an error of 0.2% in a variance.
_PULL = 0.1
# A Brownian bridge that is less likely than exp(-2 x this) to touch a wall is not looked at.
_OUT_OF_REACH = 15.0
# After so many steps of the drift, the time limit is checked.
_MOST_SUBSTEPS = 1000
# The usual control of an adaptive step: a factor of safety, and the least and most by which a step may change.
_SAFETY, _SHRINK, _GROW = 0.8, 0.2, 5.0
# Below this, six terms of the series for exp are more exact than the difference.
_SERIES = 0.1
# Just above half a tick, so that rounding cannot make the tick that was just drawn the next one.
_PAST_HALF = 0.500001
# A tick that is this share of a tick beyond a step's end falls within the step, for the same reason.
_TICK_ROUNDING = 1e-5
# `HOLDS` is 1 at a node where agents rest. Interpolated along the other axis, it must be 1 to rounding.
_HELD = 1 - 1e-9

_Place = tuple[int, int, int, float, float]


class AxisTable(NamedTuple):
    nodes: Array
    guide: np.ndarray
    """The cell in which each of many equal stretches starts."""
    is_noisy: bool


class LawTables(NamedTuple):
    """A law of motion, laid out for the kernels."""

    first: AxisTable
    second: AxisTable
    fields: Array
    """By exogenous state, node of each axis and field."""
    limits: Array
    """The longest step from each cell, or 0 until it is needed. It is empty if drift and rates set no limit."""
    longest: float
    stops: Array
    """By cell of the first axis, the nearest nodes below and above at which agents leave. It may be empty."""
    most_rate: float
    switching: Array
    """For each exogenous state, the cumulative rates of moving to each; or with a `tick`, the chances over one."""
    tick: float
    births: Array
    """A row of cumulative chances, and rows for the two axes and the exogenous state."""


@lean_inlined
def _uniform(seed: np.ndarray) -> float:
    """In (0, 1], by SplitMix64."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (seed[0] ^ (seed[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) + 1) * 2.0**-53


@lean
def _normals(seed: np.ndarray) -> tuple[float, float]:
    """By Marsaglia's polar method."""
    while True:
        u, v = 2 * _uniform(seed) - 1, 2 * _uniform(seed) - 1
        square = u * u + v * v
        if 0 < square < 1:
            scale = math.sqrt(-2 * math.log(square) / square)
            return u * scale, v * scale


@lean_inlined
def _chosen(totals: Array, row: int, seed: np.ndarray) -> int:
    """A column, by that row's cumulative weights."""
    low, high = 0, totals.shape[1] - 1
    drawn = _uniform(seed) * totals[row, high]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if totals[row, middle] < drawn else (low, middle)
    return low


@lean_inlined
def _cell(line: AxisTable, x: float) -> tuple[int, float]:
    """The node below, and the weight of the one above."""
    nodes, last = line.nodes, len(line.nodes) - 1
    if not x > nodes[0]:
        return 0, 0.0
    if x >= nodes[last]:
        return last - 1, 1.0
    stretch = int((x - nodes[0]) / (nodes[last] - nodes[0]) * (len(line.guide) - 2))
    low, high = line.guide[stretch], line.guide[stretch + 1]
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if nodes[middle] <= x else (low, middle - 1)
    return low, (x - nodes[low]) / (nodes[low + 1] - nodes[low])


@lean_inlined
def _place(first: AxisTable, second: AxisTable, z: int, x: float, y: float) -> _Place:
    (i, u), (j, v) = _cell(first, x), _cell(second, y)
    return z, i, j, u, v


@lean_inlined
def _ends(fields: Array, place: _Place, field: int, axis: int) -> tuple[float, float]:
    """A field at the two ends of the cell along an `axis`, interpolated along the other."""
    z, i, j, u, v = place
    if fields.shape[2] == 1:
        return fields[z, i, 0, field], fields[z, i + 1 - axis, 0, field]
    low, across = fields[z, i, j, field], fields[z, i + axis, j + 1 - axis, field]
    high, corner = fields[z, i + 1 - axis, j + axis, field], fields[z, i + 1, j + 1, field]
    weight = u if axis else v
    return (1 - weight) * low + weight * across, (1 - weight) * high + weight * corner


@lean_inlined
def _read(fields: Array, place: _Place, field: int) -> float:
    low, high = _ends(fields, place, field, 0)
    return (1 - place[3]) * low + place[3] * high


@lean_inlined
def _along(
    fields: Array, line: AxisTable, place: _Place, field: int, axis: int, x: float
) -> tuple[float, float, float]:
    """That axis's entry of a field; its slope along the axis, which is 0 off the grid; and the cell's width."""
    cell, weight = (place[2], place[4]) if axis else (place[1], place[3])
    low, high = _ends(fields, place, field + axis, axis)
    width, is_inside = line.nodes[cell + 1] - line.nodes[cell], line.nodes[0] <= x <= line.nodes[-1]
    return (1 - weight) * low + weight * high, (high - low) / width if is_inside else 0.0, width


@lean_inlined
def _phi(x: float) -> tuple[float, float]:
    """(exp(x) - 1)/x, and (exp(x) - 1 - x)/x^2."""
    if abs(x) < _SERIES:
        second = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))
        return 1 + x * second, second
    first = math.expm1(x) / x
    return first, (first - 1) / x


@lean_inlined
def _inside(line: AxisTable, x: float) -> float:
    return min(max(x, line.nodes[0]), line.nodes[-1])


@lean_inlined
def _kept(line: AxisTable, x: float) -> float:
    """A state with noise may pass the grid's ends within a step, after which `_walled` brings it back."""
    return x if line.is_noisy else _inside(line, x)


@lean_inlined
def _corrected(
    fields: Array,
    line: AxisTable,
    place: _Place,
    axis: int,
    start: float,
    x: float,
    motion: tuple[float, float, float],
    dt: float,
) -> tuple[float, float]:
    """The end `x` of a step, corrected by how far the drift there is from linear; and the correction, in cells."""
    drift, slope, width = motion
    later, later_slope, later_width = _along(fields, line, place, DRIFT, axis, x)
    change = (later - drift - slope * (x - start)) * dt * _phi(min(max(slope, later_slope) * dt, 1.0))[1]
    node = (place[2] if axis else place[1]) + (drift > 0)
    end = _kept(line, x + change)
    if drift and (line.nodes[node] - end) * math.copysign(1.0, drift) < _ARRIVED * later_width:
        holds = _ends(fields, place, HOLDS + axis, axis)
        end = line.nodes[node] if (holds[1] if drift > 0 else holds[0]) > _HELD else end
    return end, abs(change) / min(width, later_width)


@lean_inlined
def _drifted(
    t: LawTables, z: int, x: float, y: float, time: float, work: np.ndarray
) -> tuple[float, float, float]:
    """Where the drift leads in that `time`, and what is left of the time if that takes too many steps.

    A step is exact for a drift that is linear in its own state, so it is stable however short the cells are.
    """
    fields, first, second, dt = t.fields, t.first, t.second, time
    is_plane = fields.shape[2] > 1
    for _ in range(_MOST_SUBSTEPS):
        place = _place(first, second, z, x, y)
        one = _along(fields, first, place, DRIFT, 0, x)
        two = _along(fields, second, place, DRIFT, 1, y) if is_plane else (0.0, 0.0, 1.0)
        if one[0] == 0 and two[0] == 0:
            return x, y, 0.0
        work[0] += 1
        dt = min(dt, time, 1 / max(one[1], two[1], 1e-300))
        to_x = _kept(first, x + one[0] * dt * _phi(one[1] * dt)[0])
        to_y = _kept(second, y + two[0] * dt * _phi(two[1] * dt)[0]) if is_plane else y
        place = _place(first, second, z, to_x, to_y)
        to_x, error = _corrected(fields, first, place, 0, x, to_x, one, dt)
        if is_plane:
            to_y, other = _corrected(fields, second, place, 1, y, to_y, two, dt)
            error = max(error, other)
        if error <= _TOLERANCE:
            x, y, time = to_x, to_y, time - dt
            if time <= 0:
                break
        dt *= min(max(_SAFETY * math.sqrt(_TOLERANCE / (error + 1e-300)), _SHRINK), _GROW)
    return x, y, time


@lean
def _is_smooth(t: LawTables, z: int, x: float, y: float, to_x: float, to_y: float, dt: float) -> bool:
    """Whether drift, noise and rates change little enough between two points for one step of length `dt`."""
    fields, moves = t.fields, (_inside(t.first, to_x) - x, _inside(t.second, to_y) - y)
    here, there = _place(t.first, t.second, z, x, y), _place(t.first, t.second, z, to_x, to_y)
    middle = _place(t.first, t.second, z, x + moves[0] / 2, y + moves[1] / 2)
    if abs(_read(fields, there, RATE) - _read(fields, here, RATE)) * dt > _PULL / 2:
        return False
    for axis in range(2):
        own, other = _read(fields, here, VOLATILITY + axis), _read(fields, there, VOLATILITY + axis)
        bend = own + other - 2 * _read(fields, middle, VOLATILITY + axis)
        if abs(other - own) > _STEADY * abs(own) or abs(bend) > _BENT * abs(own):
            return False
        pull = abs(_read(fields, there, DRIFT + axis) - _read(fields, here, DRIFT + axis)) * dt
        if moves[axis] and not moves[1 - axis] and pull > _PULL * abs(moves[axis]):
            return False
    return True


@lean_inlined
def _walls(t: LawTables, cell: int) -> tuple[float, float]:
    """Those of the first axis: the nearest stops, or else the grid's ends."""
    low, high = t.first.nodes[0], t.first.nodes[-1]
    return (max(low, t.stops[cell, 0]), min(high, t.stops[cell, 1])) if len(t.stops) else (low, high)


@lean
def _limit(t: LawTables, z: int, i: int, j: int) -> float:
    """The longest step from the middle of a cell. It is set before the noise is drawn, so it biases nothing."""
    first, second, is_plane = t.first.nodes, t.second.nodes, t.fields.shape[2] > 1
    x, y = (first[i] + first[i + 1]) / 2, (second[j] + second[j + 1]) / 2 * is_plane
    place, (low, high), dt = _place(t.first, t.second, z, x, y), _walls(t, i), t.longest
    while True:
        drift_x, drift_y = _read(t.fields, place, DRIFT) * dt, _read(t.fields, place, DRIFT + 1) * dt
        noise_x = 2 * abs(_read(t.fields, place, VOLATILITY)) * math.sqrt(dt)
        noise_y = 2 * abs(_read(t.fields, place, VOLATILITY + 1)) * math.sqrt(dt)
        reach_x, reach_y = abs(drift_x) + 2 * noise_x, abs(drift_y) + 2 * noise_y
        if not (reach_x > first[i + 1] - first[i] or reach_y > second[j + 1] - second[j]):
            return dt
        # A step must not come near both walls.
        is_short = reach_x <= max(x - low, high - x) and reach_y <= max(y - second[0], second[-1] - y)
        for dx in (2 * drift_x, noise_x, -noise_x):
            is_short = is_short and _is_smooth(t, z, x, y, x + dx, y, dt)
        for dy in (2 * drift_y, noise_y, -noise_y):
            is_short = is_short and _is_smooth(t, z, x, y, x, y + dy, dt)
        if is_short:
            return dt
        dt /= 2


@lean_inlined
def _shaken(motion: tuple[float, float, float], normal: float, dt: float) -> float:
    """The move that noise makes. It is exact for a volatility that is linear in the state."""
    root = math.sqrt(dt)
    tilt = min(max(motion[1] * root, -1.0), 1.0)
    return motion[0] * root * (normal - tilt / 2) * _phi(tilt * (normal - tilt / 2))[0]


@lean_inlined
def _beyond(start: float, end: float, variance: float, seed: np.ndarray) -> float:
    """How far a Brownian bridge between those distances from a wall goes past it. It is negative if it does not."""
    if start * end > _OUT_OF_REACH * variance:
        return -1.0
    return (math.sqrt((end - start) ** 2 - 2 * variance * math.log(_uniform(seed))) - start - end) / 2


@lean
def _hitting_share(start: float, end: float, variance: float, seed: np.ndarray) -> float:
    """When such a bridge first touches the wall, as a share of the step. Its odds are inverse Gaussian."""
    start, end = max(start, 1e-150), max(abs(end), 1e-150)
    spread = min(_normals(seed)[0] ** 2 * variance / (2 * start * end), 1e150)
    factor = 1 + spread + math.sqrt(spread * (spread + 2))
    factor = factor if _uniform(seed) <= factor / (1 + factor) else 1 / factor
    return start / (start + end * factor)


@lean_inlined
def _walled(
    t: LawTables, place: _Place, axis: int, start: float, end: float, variance: float, seed: np.ndarray
) -> tuple[float, float]:
    """The `end` of a step after reflection at a wall, and the share of the step after which the agent hits a stop.

    The share is above 1 if it hits none.
    """
    z, i, j, u, v = place
    line = t.second if axis else t.first
    low, high = (line.nodes[0], line.nodes[-1]) if axis else _walls(t, i)
    for side in range(2):
        wall, way = (high, -1.0) if side else (low, 1.0)
        past = _beyond(way * (start - wall), way * (end - wall), variance, seed)
        if past < 0:
            continue
        if not axis and len(t.stops) and wall == t.stops[i, side]:
            return wall, _hitting_share(way * (start - wall), end - wall, variance, seed)
        cell = side * (len(line.nodes) - 2)
        edge = (z, i, cell, u, float(side)) if axis else (z, cell, j, float(side), v)
        end += way * past if _read(t.fields, edge, VOLATILITY + axis) else 0.0
    return _inside(line, end), 2.0


@lean_inlined
def _diffused(
    t: LawTables, start: _Place, x: float, y: float, dt: float, seed: np.ndarray, work: np.ndarray
) -> tuple[float, float, float]:
    """One step with noise: where it ends, and the share of it after which the agent stops."""
    z, fields, is_plane = start[0], t.fields, t.fields.shape[2] > 1
    to_x, to_y, _ = _drifted(t, z, x, y, dt / 2, work)
    place = _place(t.first, t.second, z, to_x, to_y)
    one = _along(fields, t.first, place, VOLATILITY, 0, to_x)
    two = _along(fields, t.second, place, VOLATILITY, 1, to_y) if is_plane else (0.0, 0.0, 1.0)
    normal, other = _normals(seed)
    to_x += _shaken(one, normal, dt)
    if is_plane:
        correlation = _read(fields, place, CORRELATION)
        to_y += _shaken(two, correlation * normal + math.sqrt(max(1 - correlation**2, 0.0)) * other, dt)
    to_x, to_y, _ = _drifted(t, z, to_x, to_y, dt / 2, work)
    to_x, share = _walled(t, start, 0, x, to_x, one[0] ** 2 * dt, seed)
    if is_plane:
        to_y = _walled(t, start, 1, y, to_y, two[0] ** 2 * dt, seed)[0]
    return to_x, to_y, share


@lean_inlined
def _jumped(t: LawTables, z: int, x: float, y: float, drawn: float) -> tuple[float, float, bool]:
    """Where an agent is after a trial rate was `drawn`, which may be above the true one; and whether it has left."""
    place = _place(t.first, t.second, z, x, y)
    if drawn > _read(t.fields, place, RATE):
        return x, y, False
    for field in range(JUMPS, t.fields.shape[3], 3):
        drawn -= _read(t.fields, place, field)
        if drawn <= 0:
            to_x, to_y = _read(t.fields, place, field + 1), _read(t.fields, place, field + 2)
            return _inside(t.first, to_x), _inside(t.second, to_y), False
    return x, y, t.births.size > 0


@partial(kernel, _nrt=False)
def move(
    t: LawTables,
    points: Array,
    states: np.ndarray,
    left: Array,
    born: np.ndarray,
    seed: np.ndarray,
    work: np.ndarray,
) -> None:
    """Move each agent for the time that it has `left`, until `work` has counted up to its second entry.

    Those who leave are replaced by `births`, and marked as `born`. Jumps whose rate moves are drawn by thinning.
    """
    is_diffusing = t.first.is_noisy or t.second.is_noisy
    for agent in range(len(left)):
        x, y, z, time = points[0, agent], points[1, agent], states[agent], left[agent]
        while time > 0 and work[0] < work[1]:
            work[0] += 1
            dt, trial, place = time, t.most_rate, (z, 0, 0, 0.0, 0.0)
            if t.limits.size:
                place = _place(t.first, t.second, z, x, y)
                limit = t.limits[z, place[1], place[2]]
                if not limit:
                    limit = t.limits[z, place[1], place[2]] = _limit(t, z, place[1], place[2])
                dt, trial = min(dt, limit), min(trial, 2 * (_read(t.fields, place, RATE) + _PULL / limit))
            switching, switches, jumps = t.switching[z, -1] * (not t.tick), False, False
            # Ticks fall in the middles of equal stretches, so the drift sees the state by the trapezoidal rule.
            if t.tick and time > _PAST_HALF * t.tick:
                wait = time - (math.ceil(time / t.tick - _PAST_HALF) - 0.5) * t.tick
                dt, switches = (wait, True) if wait <= dt + _TICK_ROUNDING * t.tick else (dt, False)
            total = switching + trial
            wait = -math.log(_uniform(seed)) / total if total else math.inf
            if wait < dt:
                dt, jumps = wait, trial > 0 and _uniform(seed) * total <= trial
                switches = not jumps
            has_left = False
            if is_diffusing:
                x, y, share = _diffused(t, place, x, y, dt, seed, work)
                has_left, undone = share <= 1, dt * max(1 - share, 0.0)
            else:
                x, y, undone = _drifted(t, z, x, y, dt, work)
            time -= dt - undone
            if jumps and not undone:
                x, y, has_left = _jumped(t, z, x, y, _uniform(seed) * trial)
            if has_left:
                birth = _chosen(t.births, 0, seed)
                x, y, z, born[agent] = t.births[1, birth], t.births[2, birth], int(t.births[3, birth]), True
            elif switches and not undone:
                z = _chosen(t.switching, z, seed)
        points[0, agent], points[1, agent], states[agent], left[agent] = x, y, z, time


@kernel
def read_at(
    first: AxisTable,
    second: AxisTable,
    fields: Array,
    is_stepped: np.ndarray,
    points: Array,
    states: np.ndarray,
) -> Array:
    """Each field for each agent, from the nodes around it that have a number: interpolated, or the nearest's."""
    found = np.empty((fields.shape[3], len(states)))
    for agent in range(len(states)):
        z, i, j, u, v = _place(first, second, states[agent], points[0, agent], points[1, agent])
        for field in range(len(found)):
            nearest, most = math.nan, -1.0
            for is_spread in range(1 if is_stepped[field] else 2):
                change = weights = 0.0
                for corner in range(2 if fields.shape[2] == 1 else 4):
                    value = fields[z, i + corner % 2, j + corner // 2, field]
                    weight = (u if corner % 2 else 1 - u) * (v if corner // 2 else 1 - v)
                    if math.isfinite(value) and is_spread:
                        change, weights = change + weight * (value - nearest), weights + weight
                    elif math.isfinite(value) and weight > most:
                        nearest, most = value, weight
                # As a change from the nearest node, what is constant stays so to the last digit.
                found[field, agent] = nearest + (change / weights if weights else 0.0)
    return found
