"""The kernels that simulate single agents between the nodes of a grid.

A state follows dx = b dt + s dW, with b and s interpolated from the nodes. Jumps come at their exact dates, by thinning
(Lewis and Shedler, 1979). Between them the drift is integrated by an exponential Rosenbrock method (Hochbruck,
Ostermann and Schweitzer, 2009), and noise is added by Strang splitting. A Brownian bridge finds the boundaries that a
step touches. A point always has three coordinates, which are 0 on axes that the mesh lacks.
"""

import math
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel, lean, lean_inlined
from bewley.numerics.simd import entry

# The fields of a node. `RATE` is the total. Those from `DRIFT` on are the first axis's, and each further axis has its
# own `PER_AXIS` places later. Then each kind of jump has its own rate and where it leads on each axis. What these leave
# of the total is the rate of leaving.
CORRELATION, RATE, DRIFT, HOLDS, VOLATILITY = range(5)
PER_AXIS = 3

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
# `HOLDS` is 1 at a node where agents rest. Interpolated along the other axes, it must be 1 to rounding.
_HELD = 1 - 1e-9

# A field along an axis that the mesh lacks.
_STILL = 0.0, 0.0, 1.0

_Item = TypeVar("_Item")
_Point = tuple[float, float, float]
# The exogenous state; the node below along each axis; and the weights of those above.
_Place = tuple[int, tuple[int, int, int], _Point]


class AxisTable(NamedTuple):
    nodes: Array
    guide: np.ndarray
    """The cell in which each of many equal stretches starts."""
    is_noisy: bool


class LawTables(NamedTuple):
    """A law of motion, laid out for the kernels."""

    lines: tuple[AxisTable, ...]
    """One for each of the mesh's axes. The kernels are compiled for each number of them."""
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
    """A row of cumulative chances, and rows for the three axes and the exogenous state."""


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
def _place(lines: tuple[AxisTable, ...], z: int, at: _Point) -> _Place:
    i, u = _cell(lines[0], at[0])
    j, v = _cell(_line(lines, 1), at[1]) if len(lines) > 1 else (0, 0.0)
    k, w = _cell(lines[-1], at[2]) if len(lines) > 2 else (0, 0.0)
    return z, (i, j, k), (u, v, w)


@lean_inlined
def _line(lines: tuple[AxisTable, ...], axis: int) -> AxisTable:
    """Numba would check a constant index against the tuple's length, even in a branch that is never taken."""
    return lines[axis]


@lean_inlined
def _changed(three: tuple[_Item, _Item, _Item], axis: int, new: _Item) -> tuple[_Item, _Item, _Item]:
    return new if axis == 0 else three[0], new if axis == 1 else three[1], new if axis == 2 else three[2]


@lean_inlined
def _ends(t: LawTables, place: _Place, field: int, axis: int) -> tuple[float, float]:
    """A field at the two ends of the cell along an `axis`, interpolated along the others."""
    low = high = 0.0
    for corner in range(1 << len(t.lines)):
        value, weight = _corner(t.lines, t.fields, place, field, corner, axis)
        low, high = (low, high + weight * value) if corner >> axis & 1 else (low + weight * value, high)
    return low, high


@lean_inlined
def _corner(
    lines: tuple[AxisTable, ...], fields: Array, place: _Place, field: int, corner: int, but: int
) -> tuple[float, float]:
    """A field at the corner whose bits say along which axes it is above, and its weight along all `but` one."""
    node, cells, weights = place
    weight = 1.0
    for axis in range(len(lines)):
        is_above = corner >> axis & 1
        node = node * len(lines[axis].nodes) + cells[axis] + is_above
        weight *= 1.0 if axis == but else weights[axis] if is_above else 1 - weights[axis]
    return entry(fields, node * fields.shape[-1] + field), weight


@lean_inlined
def _read(t: LawTables, place: _Place, field: int) -> float:
    low, high = _ends(t, place, field, 0)
    return (1 - place[2][0]) * low + place[2][0] * high


@lean_inlined
def _along(t: LawTables, place: _Place, field: int, axis: int, at: _Point) -> tuple[float, float, float]:
    """That axis's entry of a field; its slope along the axis, which is 0 off the grid; and the cell's width."""
    if axis >= len(t.lines):
        return _STILL
    nodes, cell, weight = t.lines[axis].nodes, place[1][axis], place[2][axis]
    low, high = _ends(t, place, field + PER_AXIS * axis, axis)
    width, is_inside = nodes[cell + 1] - nodes[cell], nodes[0] <= at[axis] <= nodes[-1]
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
def _predicted(
    t: LawTables, axis: int, start: _Point, motion: tuple[float, float, float], dt: float
) -> float:
    if axis >= len(t.lines):
        return 0.0
    return _kept(t.lines[axis], start[axis] + motion[0] * dt * _phi(motion[1] * dt)[0])


@lean_inlined
def _corrected(
    t: LawTables,
    place: _Place,
    axis: int,
    start: _Point,
    to: _Point,
    motion: tuple[float, float, float],
    dt: float,
) -> tuple[float, float]:
    """The end of a step along an `axis`, corrected by how far the drift at `to` is from linear; and that in cells."""
    if axis >= len(t.lines):
        return 0.0, 0.0
    (drift, slope, width), line, x = motion, t.lines[axis], to[axis]
    later, later_slope, later_width = _along(t, place, DRIFT, axis, to)
    change = (
        (later - drift - slope * (x - start[axis])) * dt * _phi(min(max(slope, later_slope) * dt, 1.0))[1]
    )
    node = place[1][axis] + (drift > 0)
    end = _kept(line, x + change)
    if drift and (line.nodes[node] - end) * math.copysign(1.0, drift) < _ARRIVED * later_width:
        holds = _ends(t, place, HOLDS + PER_AXIS * axis, axis)
        end = line.nodes[node] if (holds[1] if drift > 0 else holds[0]) > _HELD else end
    return end, abs(change) / min(width, later_width)


@lean_inlined
def _drifted(t: LawTables, z: int, at: _Point, time: float, work: np.ndarray) -> tuple[_Point, float]:
    """Where the drift leads in that `time`, and what is left of the time if that takes too many steps.

    A step is exact for a drift that is linear in its own state, so it is stable however short the cells are.
    """
    dt = time
    for _ in range(_MOST_SUBSTEPS):
        place = _place(t.lines, z, at)
        one, two = _along(t, place, DRIFT, 0, at), _along(t, place, DRIFT, 1, at)
        three = _along(t, place, DRIFT, 2, at)
        if one[0] == 0 and two[0] == 0 and three[0] == 0:
            return at, 0.0
        work[0] += 1
        dt = min(dt, time, 1 / max(one[1], two[1], three[1], 1e-300))
        to = _predicted(t, 0, at, one, dt), _predicted(t, 1, at, two, dt), _predicted(t, 2, at, three, dt)
        place = _place(t.lines, z, to)
        x, y = _corrected(t, place, 0, at, to, one, dt), _corrected(t, place, 1, at, to, two, dt)
        s = _corrected(t, place, 2, at, to, three, dt)
        error = max(x[1], y[1], s[1])
        if error <= _TOLERANCE:
            at, time = (x[0], y[0], s[0]), time - dt
            if time <= 0:
                break
        dt *= min(max(_SAFETY * math.sqrt(_TOLERANCE / (error + 1e-300)), _SHRINK), _GROW)
    return at, time


@lean
def _is_smooth(t: LawTables, z: int, at: _Point, axis: int, way: float, dt: float) -> bool:
    """Whether drift, noise and rates change little enough over a `way` along an `axis` for one step of length `dt`."""
    moved = _inside(t.lines[axis], at[axis] + way) - at[axis]
    here, there = _place(t.lines, z, at), _place(t.lines, z, _changed(at, axis, at[axis] + way))
    middle = _place(t.lines, z, _changed(at, axis, at[axis] + moved / 2))
    if abs(_read(t, there, RATE) - _read(t, here, RATE)) * dt > _PULL / 2:
        return False
    for field in range(VOLATILITY, VOLATILITY + PER_AXIS * len(t.lines), PER_AXIS):
        own, other = _read(t, here, field), _read(t, there, field)
        bend = own + other - 2 * _read(t, middle, field)
        if abs(other - own) > _STEADY * abs(own) or abs(bend) > _BENT * abs(own):
            return False
    field = DRIFT + PER_AXIS * axis
    return not (moved and abs(_read(t, there, field) - _read(t, here, field)) * dt > _PULL * abs(moved))


@lean_inlined
def _walls(t: LawTables, axis: int, cell: int) -> tuple[float, float]:
    """The grid's ends; or on the first axis, the nearest stops."""
    low, high = t.lines[axis].nodes[0], t.lines[axis].nodes[-1]
    if axis or not len(t.stops):
        return low, high
    return max(low, t.stops[cell, 0]), min(high, t.stops[cell, 1])


@lean
def _limit(t: LawTables, z: int, cells: tuple[int, int, int]) -> float:
    """The longest step from the middle of a cell. It is set before the noise is drawn, so it biases nothing."""
    at, dt = (0.0, 0.0, 0.0), t.longest
    for axis in range(len(t.lines)):
        nodes = t.lines[axis].nodes
        at = _changed(at, axis, (nodes[cells[axis]] + nodes[cells[axis] + 1]) / 2)
    place = _place(t.lines, z, at)
    while True:
        is_in_cell = is_short = True
        for axis in range(len(t.lines)):
            nodes, (low, high) = t.lines[axis].nodes, _walls(t, axis, cells[axis])
            drift = _read(t, place, DRIFT + PER_AXIS * axis) * dt
            noise = 2 * abs(_read(t, place, VOLATILITY + PER_AXIS * axis)) * math.sqrt(dt)
            reach = abs(drift) + 2 * noise
            is_in_cell &= not reach > nodes[cells[axis] + 1] - nodes[cells[axis]]
            # A step must not come near both walls.
            is_short &= reach <= max(at[axis] - low, high - at[axis])
            for way in (2 * drift, noise, -noise):
                is_short = is_short and _is_smooth(t, z, at, axis, way, dt)
        if is_in_cell or is_short:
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
    (z, cells, weights), line = place, t.lines[axis]
    low, high = _walls(t, axis, cells[axis])
    for side in range(2):
        wall, way = (high, -1.0) if side else (low, 1.0)
        past = _beyond(way * (start - wall), way * (end - wall), variance, seed)
        if past < 0:
            continue
        if not axis and len(t.stops) and wall == t.stops[cells[0], side]:
            return wall, _hitting_share(way * (start - wall), end - wall, variance, seed)
        edge = z, _changed(cells, axis, side * (len(line.nodes) - 2)), _changed(weights, axis, float(side))
        end += way * past if _read(t, edge, VOLATILITY + PER_AXIS * axis) else 0.0
    return _inside(line, end), 2.0


@lean_inlined
def _diffused(
    t: LawTables, start: _Place, at: _Point, dt: float, seed: np.ndarray, work: np.ndarray
) -> tuple[_Point, float]:
    """One step with noise: where it ends, and the share of it after which the agent stops."""
    z, axes = start[0], len(t.lines)
    to = _drifted(t, z, at, dt / 2, work)[0]
    place, (x, y, s) = _place(t.lines, z, to), to
    one, two = _along(t, place, VOLATILITY, 0, to), _along(t, place, VOLATILITY, 1, to)
    three = _along(t, place, VOLATILITY, 2, to)
    normal, other = _normals(seed)
    x += _shaken(one, normal, dt)
    if axes > 1:
        correlation = _read(t, place, CORRELATION)
        y += _shaken(two, correlation * normal + math.sqrt(max(1 - correlation**2, 0.0)) * other, dt)
    if axes > 2:
        s += _shaken(three, _normals(seed)[0], dt)
    x, y, s = _drifted(t, z, (x, y, s), dt / 2, work)[0]
    x, share = _walled(t, start, 0, at[0], x, one[0] ** 2 * dt, seed)
    if axes > 1:
        y = _walled(t, start, 1, at[1], y, two[0] ** 2 * dt, seed)[0]
    if axes > 2:
        s = _walled(t, start, 2, at[2], s, three[0] ** 2 * dt, seed)[0]
    return (x, y, s), share


@lean_inlined
def _jumped(t: LawTables, z: int, at: _Point, drawn: float) -> tuple[_Point, bool]:
    """Where an agent is after a trial rate was `drawn`, which may be above the true one; and whether it has left."""
    place, axes = _place(t.lines, z, at), len(t.lines)
    if drawn > _read(t, place, RATE):
        return at, False
    for field in range(DRIFT + PER_AXIS * axes, t.fields.shape[-1], 1 + axes):
        drawn -= _read(t, place, field)
        if drawn <= 0:
            for axis in range(axes):
                at = _changed(at, axis, _inside(t.lines[axis], _read(t, place, field + 1 + axis)))
            return at, False
    return at, t.births.size > 0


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
    is_diffusing = False
    for line in t.lines:
        is_diffusing |= line.is_noisy
    for agent in range(len(left)):
        at, z, time = (points[0, agent], points[1, agent], points[2, agent]), states[agent], left[agent]
        while time > 0 and work[0] < work[1]:
            work[0] += 1
            dt, trial, place = time, t.most_rate, (z, (0, 0, 0), (0.0, 0.0, 0.0))
            if t.limits.size:
                place = _place(t.lines, z, at)
                i, j, k = place[1]
                limit = t.limits[z, i, j, k]
                if not limit:
                    limit = t.limits[z, i, j, k] = _limit(t, z, place[1])
                dt, trial = min(dt, limit), min(trial, 2 * (_read(t, place, RATE) + _PULL / limit))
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
                at, share = _diffused(t, place, at, dt, seed, work)
                has_left, undone = share <= 1, dt * max(1 - share, 0.0)
            else:
                at, undone = _drifted(t, z, at, dt, work)
            time -= dt - undone
            if jumps and not undone:
                at, has_left = _jumped(t, z, at, _uniform(seed) * trial)
            if has_left:
                birth = _chosen(t.births, 0, seed)
                at = t.births[1, birth], t.births[2, birth], t.births[3, birth]
                z, born[agent] = int(t.births[4, birth]), True
            elif switches and not undone:
                z = _chosen(t.switching, z, seed)
        points[0, agent], points[1, agent], points[2, agent] = at
        states[agent], left[agent] = z, time


@kernel
def read_at(
    lines: tuple[AxisTable, ...],
    fields: Array,
    is_stepped: np.ndarray,
    points: Array,
    states: np.ndarray,
) -> Array:
    """Each field for each agent, from the nodes around it that have a number: interpolated, or the nearest's."""
    found = np.empty((fields.shape[-1], len(states)))
    for agent in range(len(states)):
        place = _place(lines, states[agent], (points[0, agent], points[1, agent], points[2, agent]))
        for field in range(len(found)):
            nearest, most = math.nan, -1.0
            for is_spread in range(1 if is_stepped[field] else 2):
                change = weights = 0.0
                for corner in range(1 << len(lines)):
                    value, weight = _corner(lines, fields, place, field, corner, -1)
                    if math.isfinite(value) and is_spread:
                        change, weights = change + weight * (value - nearest), weights + weight
                    elif math.isfinite(value) and weight > most:
                        nearest, most = value, weight
                # As a change from the nearest node, what is constant stays so to the last digit.
                found[field, agent] = nearest + (change / weights if weights else 0.0)
    return found
