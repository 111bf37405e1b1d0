"""The global maximum of an impulse's payoff plus the value at its landing, by branch and bound.

Along one chosen value, a search tries even steps between the bounds, and then divides each interval that may hold

- a break: a kink or jump of a formula, or the edge of what is allowed. Each is the root of a known gap.
- a peak, which the slopes at its ends show. Newton's method finds it.
- a hidden peak. The objective's slope can rise inside by no more than the value's does, which bounds its height.

That is exact where one state moves, in proportion, and the payoff is concave between its breaks. Otherwise a peak is
missed only if it is narrower than a step, and does not come from the value's being convex along an axis.
With two chosen values, each trial of the first is a whole search over the second.
"""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.formulas.programs import run
from bewley.numerics.grids.landings import lottery
from bewley.numerics.jit import kernel, lean, lean_inlined

# A trial is a row: the chosen value; the objective, its two derivatives and its rounding error; the best second chosen
# value; the next trial to the right; the flat node nearest to the landing; for each axis the landing, and that node's
# index; and for each gap its size and slope.
_AT, _HEIGHT, _SLOPE, _BEND, _NOISE, _SECOND, _NEXT, _NODE, _PLACE, _INDEX, _GAPS = (
    0,
    1,
    2,
    3,
    4,
    5,
    6,
    7,
    8,
    11,
    14,
)
# A search's state: its bounds and first steps; its number of trials; the left end of the interval in hand; and the best
# trial, with how far its first-order condition fails.
_LOW, _HIGH, _STEPS, _COUNT, _LEFT, _BEST, _MISS = range(7)
# Of a sum of some tens of terms, as a share of their size.
_ROUNDING = 1e-14
# Room for this many trials, and four for each node along an axis. Bisection to rounding takes 50.
_TRIALS = 600
# The fewest steps for the first of two chosen values, which has peaks that no bound shows where the best second jumps.
_FIRST_OF_TWO = 16


class Program(NamedTuple):
    """An option's formulas. The registers start with the chosen values, the claims at the landing, and constants."""

    code: np.ndarray
    """The instructions for the landing, and then those for the payoff."""
    landing_lines: int
    outputs: np.ndarray
    """The registers of the landing on each axis, if any, and last of the payoff."""
    gaps: np.ndarray
    """(gap, 2): pairs of registers, with a break where they meet. Those that read the last chosen value come first."""
    inner_gaps: int
    """How many do."""
    is_smooth: np.ndarray
    registers: Array
    """(register, 3), with the formulas' numbers in place."""


class _Problem(NamedTuple):
    program: Program
    registers: Array
    nodes: Array
    layout: np.ndarray
    """(axis, 4): the axis's start in `nodes`, its stride, and the landing state's first and last node."""
    functions: Array
    """(1 + claims, flat node): the value, and the claims."""
    convexity: Array
    """(axis, flat node): the sum of the rises in the value's slope along that axis, up to the node."""
    corners: np.ndarray
    weights: Array
    choices: int
    span: float


@kernel
def _convexity(
    value: Array, nodes: Array, layout: np.ndarray, sizes: np.ndarray, is_smooth: np.ndarray
) -> Array:
    sums = np.zeros((len(layout), len(value)))
    for axis in range(len(layout)):
        start, stride, size = layout[axis, 0], layout[axis, 1], sizes[axis]
        for block in range(len(value) // (size * stride) if is_smooth[axis] else 0):
            for k in range(1, size):
                ahead = min(k + 1, size - 1) - k
                below = 1 / (nodes[start + k] - nodes[start + k - 1])
                above = 1 / (nodes[start + k + ahead] - nodes[start + k])
                for node in range((block * size + k) * stride, (block * size + k + 1) * stride):
                    here = value[node]
                    rise = (value[node + ahead * stride] - here) * above - (
                        here - value[node - stride]
                    ) * below
                    sums[axis, node] = sums[axis, node - stride] + (rise if 0 < rise < np.inf else 0.0)
    return sums


@lean_inlined
def _land(p: _Problem, state: int, trial: Array) -> int:
    """Fill in the landing's corners, and their weights with derivatives. Their number, or 0 outside the ends."""
    corners, weights, count, nearest, is_inside = p.corners, p.weights, 1, state, True
    corners[0], weights[0, 0], weights[0, 1], weights[0, 2] = state, 1.0, 0.0, 0.0
    for axis in range(len(p.layout)):
        start, stride, output = p.layout[axis, 0], p.layout[axis, 1], p.program.outputs[axis]
        first, last, is_smooth = (
            start + p.layout[axis, 2],
            start + p.layout[axis, 3],
            p.program.is_smooth[axis],
        )
        x, x1, x2 = p.registers[output, 0], p.registers[output, 1], p.registers[output, 2]
        slack = 0.0 if is_smooth else _ROUNDING * (abs(p.nodes[first]) + abs(p.nodes[last]))
        is_inside &= p.nodes[first] - slack <= x <= p.nodes[last] + slack
        low, shares, slopes, bends = lottery(p.nodes, first, last, x, is_smooth)
        width = 3 if bends[0] else 2 if shares[1] or (is_smooth and first < last) else 1
        index = low - start + (width == 3 or shares[1] > 0.5)
        trial[_PLACE + axis], trial[_INDEX + axis], nearest = x, index, nearest + index * stride
        for step in (2, 1, 0):
            w, w1, w2 = shares[step], slopes[step] * x1, slopes[step] * x2 + bends[step] * x1 * x1
            for corner in range(count if step < width else 0):
                a, a1, a2, new = (
                    weights[corner, 0],
                    weights[corner, 1],
                    weights[corner, 2],
                    step * count + corner,
                )
                corners[new] = corners[corner] + (low - start + step) * stride
                weights[new, 0], weights[new, 1] = a * w, a1 * w + a * w1
                weights[new, 2] = a2 * w + 2 * a1 * w1 + a * w2
        count *= width
    trial[_NODE] = nearest
    return count if is_inside else 0


@lean_inlined
def _read(p: _Problem, function: int, corners: int) -> tuple[float, float, float, float]:
    """A function at the landing, its two derivatives, and the size of its terms."""
    base, x, x1, x2, size = p.functions[function, p.corners[0]], 0.0, 0.0, 0.0, 0.0
    for corner in range(1, corners):
        rise = p.functions[function, p.corners[corner]] - base
        x, x1, x2 = (
            x + p.weights[corner, 0] * rise,
            x1 + p.weights[corner, 1] * rise,
            x2 + p.weights[corner, 2] * rise,
        )
        size += abs(rise)
    return base + x, x1, x2, abs(base) + size


@lean_inlined
def _evaluate(p: _Problem, state: int, trial: Array) -> None:
    """Fill in a trial at the chosen values in the registers, with derivatives along the line that they give."""
    program, registers, corners = p.program, p.registers, 1
    no_surface = p.weights[:, :, None, None], p.nodes, p.nodes, p.nodes
    v = v1 = v2 = size = 0.0
    for stage in range(2):
        lines = program.landing_lines
        run(program.code[lines:] if stage else program.code[:lines], registers, no_surface)
        if stage == 0 and len(p.layout):
            corners = _land(p, state, trial)
            v, v1, v2, size = _read(p, 0, corners)
            for claim in range(1, len(p.functions)):
                k = p.choices + claim - 1
                registers[k, 0], registers[k, 1], registers[k, 2], _ = _read(p, claim, corners)
    payoff = program.outputs[len(p.layout)]
    height = registers[payoff, 0] + v
    if corners and np.isfinite(height):
        trial[_HEIGHT], trial[_SLOPE], trial[_BEND] = (
            height,
            registers[payoff, 1] + v1,
            registers[payoff, 2] + v2,
        )
        trial[_NOISE] = _ROUNDING * (abs(registers[payoff, 0]) + size)
    else:
        trial[_HEIGHT], trial[_SLOPE], trial[_BEND], trial[_NOISE] = -np.inf, 0.0, 0.0, 0.0
    for gap in range(len(program.gaps)):
        a, b = program.gaps[gap, 0], program.gaps[gap, 1]
        trial[_GAPS + 2 * gap] = registers[a, 0] - registers[b, 0]
        trial[_GAPS + 2 * gap + 1] = registers[a, 1] - registers[b, 1]


@lean_inlined
def _resolution(p: _Problem, search: Array, at: float) -> float:
    return float(2 * _ROUNDING * (abs(at) + min(search[_HIGH] - search[_LOW], p.span)))


@lean_inlined
def _towards_break(a: Array, b: Array, column: int, tiny: float) -> float:
    """The next trial between a and b for the root of the gap in that `column`, and then for each side of it; or NaN."""
    left, right, width = float(a[_AT]), float(b[_AT]), b[_AT] - a[_AT]
    if a[column] * b[column] < 0:
        ahead, behind = -a[column] / a[column + 1], b[column] / b[column + 1]
        is_left = ahead > 0 and not 0 < behind < ahead
        step = ahead if is_left else behind
        root = left + step if is_left else right - step
        if left < root < right and step < 0.75 * width:
            return float(root)
        if width > 2 * tiny:
            return (left + tiny if is_left else right - tiny) if 0 < step < tiny else (left + right) / 2
    elif width > 2 * tiny and a[column] == 0 and a[column + 1] != 0:
        return left + tiny
    elif width > 2 * tiny and b[column] == 0 and b[column + 1] != 0:
        return right - tiny
    return np.nan


@lean_inlined
def _rise_in_slope(p: _Problem, a: Array, b: Array) -> float:
    """The most that the value's convexity adds to the slope between two trials. 0 on one piece of the spline."""
    total = 0.0
    for axis in range(len(p.layout) if a[_NODE] != b[_NODE] else 0):
        i, j, stride, most = int(a[_INDEX + axis]), int(b[_INDEX + axis]), p.layout[axis, 1], 0.0
        low, high = max(min(i, j) - 1, 0) * stride, max(i, j) * stride
        for line in (int(a[_NODE]) - i * stride, int(b[_NODE]) - j * stride):
            most = max(most, p.convexity[axis, line + high] - p.convexity[axis, line + low])
        total += most * abs(b[_PLACE + axis] - a[_PLACE + axis])
    return float(total / (b[_AT] - a[_AT]))


@lean_inlined
def _towards_peak(p: _Problem, a: Array, b: Array, best: Array, tiny: float) -> float:
    """The next trial between a and b, where the objective is smooth; or NaN if nothing there beats the `best`."""
    left, width, gain, noise = float(a[_AT]), float(b[_AT] - a[_AT]), b[_HEIGHT] - a[_HEIGHT], best[_NOISE]
    if not (width > 2 * tiny and gain == gain):
        return np.nan
    convexity, rise, fall = _rise_in_slope(p, a, b), a[_SLOPE], -b[_SLOPE]
    has_peak = (rise > 0 and (fall > 0 or gain < -noise)) or (fall > 0 and gain > noise)
    reach = max(a[_HEIGHT], b[_HEIGHT]) + width * (abs(rise) + abs(fall) + convexity)
    if has_peak and not reach < best[_HEIGHT] - noise:
        is_left = rise > 0 and (gain < -noise or not fall > 0 or (gain <= noise and rise < fall))
        step = float(-rise / a[_BEND] if is_left else -fall / b[_BEND])
        if tiny / 4 < step < 0.75 * width:
            return left + step if is_left else float(b[_AT]) - step
        if not 0 < step <= tiny / 4:
            tangents_meet = float((gain / width + fall) / (rise + fall))
            return left + width * (min(max(tangents_meet, 0.1), 0.9) if 0 < tangents_meet < 1 else 0.5)
    convexity += width * max(a[_BEND], b[_BEND], 0.0) if p.choices > 1 or a[_NODE] != b[_NODE] else 0.0
    rise, fall = rise + convexity, fall + convexity
    if convexity > 0 and rise > 0 and fall > 0:
        ceiling = a[_HEIGHT] + rise * (gain + fall * width) / (rise + fall)
        if not ceiling <= best[_HEIGHT] + noise:
            return left + width / 2
    return np.nan


@lean_inlined
def _next_trial(p: _Problem, search: Array, trials: Array, first_gap: int, last_gap: int) -> float:
    """Take in the newest trial, and say where the next is, or NaN if the search is over."""
    count, left, low, high = int(search[_COUNT]), int(search[_LEFT]), search[_LOW], search[_HIGH]
    new, best = trials[count], trials[int(search[_BEST])]
    # Within 1e-8 of a peak all heights are the same, so the first-order condition breaks ties.
    miss = max(new[_SLOPE] if new[_AT] < high else 0.0, -new[_SLOPE] if new[_AT] > low else 0.0)
    for gap in range(first_gap, last_gap):
        miss = 0.0 if new[_GAPS + 2 * gap] == 0 and new[_GAPS + 2 * gap + 1] != 0 else miss
    gain = new[_HEIGHT] - best[_HEIGHT]
    if count == 0 or gain > new[_NOISE] or (gain >= -new[_NOISE] and miss < search[_MISS]):
        search[_BEST], search[_MISS], best = count, miss, new
    search[_COUNT] = count + 1
    if count < search[_STEPS] and low < high:
        new[_NEXT] = count + 1
        return float(
            high if count + 1 == search[_STEPS] else low + (high - low) * (count + 1) / search[_STEPS]
        )
    if count <= search[_STEPS]:
        new[_NEXT] = -1
    else:
        new[_NEXT], trials[left, _NEXT] = trials[left, _NEXT], count
    while trials[left, _NEXT] >= 0 and count + 1 < len(trials):
        a, b, at = trials[left], trials[int(trials[left, _NEXT])], np.nan
        tiny = _resolution(p, search, min(abs(a[_AT]), abs(b[_AT])))
        for gap in range(first_gap, last_gap):
            at = _towards_break(a, b, _GAPS + 2 * gap, tiny) if at != at else at
        at = _towards_peak(p, a, b, best, tiny) if at != at else at
        if a[_AT] < at < b[_AT]:
            search[_LEFT] = left
            return at
        left = int(a[_NEXT])
    return np.nan


@lean
def _best_last(p: _Problem, state: int, search: Array, trials: Array) -> int:
    """The best trial of the last chosen value, with any other as it is in its register."""
    search[_COUNT] = search[_LEFT] = search[_BEST] = 0
    at, last = search[_LOW], p.choices - 1
    p.registers[0, 1] = p.registers[last, 2] = 0.0
    p.registers[last, 1] = 1.0
    while at == at:
        trial = trials[int(search[_COUNT])]
        trial[_AT] = p.registers[last, 0] = at
        _evaluate(p, state, trial)
        at = _next_trial(p, search, trials, 0, p.program.inner_gaps)
    return int(search[_BEST])


@lean
def _envelope(p: _Problem, state: int, search: Array, inner: Array, trial: Array) -> None:
    """Fill in a `trial` of the first chosen value, along the curve on which the second stays at its best, `inner`."""
    registers, second, held = p.registers, inner[_AT], -1
    for column in range(_GAPS, _GAPS + 2 * p.program.inner_gaps, 2):
        if abs(inner[column]) < 2 * _resolution(p, search, second) * abs(inner[column + 1]):
            held = column
    trial[_SECOND], registers[0, 1], registers[1, 0], registers[1, 1] = second, 1.0, second, 0.0
    is_free, own_bend = search[_LOW] < second < search[_HIGH] and (held >= 0 or inner[_BEND] < 0), 0.0
    for stage in range(3 if is_free else 1):
        _evaluate(p, state, trial)
        if held >= 0 and stage == 0:
            registers[1, 1] = -trial[held + 1] / inner[held + 1]
        elif held >= 0 and stage == 1:
            a, b = p.program.gaps[(held - _GAPS) // 2, 0], p.program.gaps[(held - _GAPS) // 2, 1]
            registers[1, 2] = (registers[b, 2] - registers[a, 2]) / inner[held + 1]
        elif stage == 0:
            own_bend, registers[1, 1] = trial[_BEND], 1.0
        elif stage == 1:
            registers[1, 1] = (own_bend + inner[_BEND] - trial[_BEND]) / (2 * inner[_BEND])


@lean
def _best_first(p: _Problem, state: int, searches: Array, trials: Array) -> int:
    """The best trial of the first of two chosen values."""
    search = searches[0]
    search[_COUNT] = search[_LEFT] = search[_BEST] = 0
    at = search[_LOW]
    while at == at:
        trial = trials[0, int(search[_COUNT])]
        trial[_AT] = p.registers[0, 0] = at
        _envelope(p, state, searches[1], trials[1, _best_last(p, state, searches[1], trials[1])], trial)
        at = _next_trial(p, search, trials[0], p.program.inner_gaps, len(p.program.gaps))
    return int(search[_BEST])


@kernel
def best_impulses(
    program: Program,
    nodes: Array,
    sizes: np.ndarray,
    ends: np.ndarray,
    states: np.ndarray,
    table: Array,
    is_needed: np.ndarray,
    functions: Array,
    choices: int,
    steps: int,
) -> Array:
    """The best chosen values, (choices, searches), or NaN where none is allowed or needed.

    Args:
        nodes: of each axis in turn, with these `sizes`.
        states: the landing state for each state, which changes fastest among the searches.
        table: (row, searches): the low and high bound of each chosen value, and then the program's constants.
        functions: (1 + claims, flat node): the value, and the claims.
        steps: into which a search first cuts the range between its bounds.
    """
    axes, start, stride = len(program.outputs) - 1, 0, functions.shape[1]
    layout, span = np.empty((axes, 4), np.int64), 0.0 if axes else np.inf
    for axis in range(axes):
        stride //= sizes[axis]
        layout[axis, 0], layout[axis, 1] = start, stride
        span, start = max(span, nodes[start + sizes[axis] - 1] - nodes[start]), start + sizes[axis]
    convexity = _convexity(functions[0], nodes, layout, sizes, program.is_smooth)
    registers, corners, weights = (
        program.registers.copy(),
        np.empty(3**axes, np.int64),
        np.empty((3**axes, 3)),
    )
    p = _Problem(program, registers, nodes, layout, functions, convexity, corners, weights, choices, span)
    searches = np.full((choices, _MISS + 1), float(steps))
    searches[0, _STEPS] = max(steps, _FIRST_OF_TWO * (choices - 1))
    trials = np.empty((choices, _TRIALS + 4 * len(nodes), _GAPS + 2 * len(program.gaps)))
    chosen = np.empty((choices, len(is_needed)))
    for k in range(len(is_needed)):
        state, is_open = states[k % len(states)], is_needed[k]
        for choice in range(choices):
            low, high = table[2 * choice, k], table[2 * choice + 1, k]
            searches[choice, _LOW], searches[choice, _HIGH], chosen[choice, k] = low, high, np.nan
            is_open &= 0 <= high - low < np.inf
        if not is_open:
            continue
        for row in range(2 * choices, len(table)):
            registers[row - choices + len(functions) - 1, 0] = table[row, k]
        for axis in range(axes):
            layout[axis, 2], layout[axis, 3] = ends[axis, 0, state], ends[axis, 1, state]
        best = (
            _best_last(p, state, searches[0], trials[0])
            if choices == 1
            else _best_first(p, state, searches, trials)
        )
        for choice in range(choices if trials[0, best, _HEIGHT] > -np.inf else 0):
            chosen[choice, k] = trials[0, best, _SECOND if choice else _AT]
    return chosen
