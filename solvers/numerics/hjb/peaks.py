"""The highest point, over a box of controls, of a weighted sum of a user's formulas.

The search starts from the best of a fixed sample, so that the peak is the global one. It then climbs by Newton's
method along one control at a time, and along the direction of each whole round, which follows a ridge. Where the
formulas are sums of powers of single controls, the first-order conditions give the peak at once.
"""

from typing import NamedTuple

import numpy as np

from solvers.numerics import simd
from solvers.numerics.arrays import Array
from solvers.numerics.compiled import lean, lean_inlined
from solvers.numerics.formulas.programs import Surface, run

# An outcome is a vector: these entries, each of the last two for both axes, and then the controls.
HAMILTONIAN, REWARD, DRIFT, VARIANCE, CONTROLS = 0, 1, 2, 4, 6
# The rows of the scratch array, each by control: where a line starts, its direction, and where a round began.
_ORIGIN, _DIRECTION, _BEFORE = 0, 1, 2


class Tables(NamedTuple):
    """Registers start with the controls, then the two slopes. Arrays are by flat node."""

    code: np.ndarray
    outputs: np.ndarray
    """The registers of the reward, the two drifts and the two volatilities."""
    rule: np.ndarray
    ruled: np.ndarray
    """The first-order conditions' instructions and registers. Empty if there are none."""
    slots: np.ndarray
    constants: Array
    size: int
    bounds: Array
    """Node, control, lower or upper."""
    fractions: Array
    """Sample, control: where in its range, or NaN for the value nearest zero."""
    samples: Array
    """Node, sample: the reward, the drifts and the variances."""
    idle: int
    """The samples from this one on set some control to zero."""
    surface: Surface
    powers: Array
    """Where the peak has a closed form, each control's power beside the first, with 0 for the log. Else empty."""
    terms: Array
    """Term, formula, node: the constant, then for each control the coefficients of itself and of its power."""
    trusts_rule: bool = False
    """Whether the first-order conditions give the answer, or only the search's start."""


@lean_inlined
def _objective(t: Tables, registers: Array, weights: Array) -> tuple[float, float, float]:
    """The weighted sum, and its first two derivatives along the line."""
    outputs = t.outputs
    run(t.code, registers, t.surface)
    total, slope, bend = registers[outputs[0], 0], registers[outputs[0], 1], registers[outputs[0], 2]
    for k in range(4):
        x, x1, x2 = registers[outputs[k + 1], 0], registers[outputs[k + 1], 1], registers[outputs[k + 1], 2]
        if k >= 2:
            x, x1, x2 = x * x, 2 * x * x1, 2 * (x1 * x1 + x * x2)
        total += weights[k] * x
        if weights[k] != 0:
            slope, bend = slope + weights[k] * x1, bend + weights[k] * x2
    return total if abs(total) < np.inf else -np.inf, slope, bend


@lean
def _climb(
    tables: Tables,
    registers: Array,
    weights: Array,
    node: int,
    line: Array,
) -> float:
    """Move the controls uphill along the `line` to a peak, and return the objective there. A bracket keeps it safe."""
    box, count, low, high, unit = tables.bounds, line.shape[1], -np.inf, np.inf, np.inf
    for k in range(count):
        line[_ORIGIN, k], way, lowest, highest = (
            registers[k, 0],
            line[_DIRECTION, k],
            box[node, k, 0],
            box[node, k, 1],
        )
        registers[k, 1] = way
        if way != 0:
            ends = (lowest - registers[k, 0]) / way, (highest - registers[k, 0]) / way
            low, high = max(low, min(ends)), min(high, max(ends))
            unit = min(unit, (abs(registers[k, 0]) + 1e-6 * (highest - lowest)) / abs(way))
    t, trial, here, slope, bend = 0.0, 0.0, -np.inf, 0.0, 0.0
    # Each end of the bracket is a bound that is yet to be tried, or a point with its value and slope.
    low_value = low_slope = high_value = high_slope = np.nan
    is_last = False
    for iteration in range(200):
        for k in range(count):
            registers[k, 0] = min(
                max(line[_ORIGIN, k] + trial * line[_DIRECTION, k], box[node, k, 0]), box[node, k, 1]
            )
        there, new_slope, new_bend = _objective(tables, registers, weights)
        # Newton's steps are also short beside a point of infinite slope, but there the bend keeps changing.
        is_last &= abs(new_bend - bend) < 1e-2 * abs(bend)
        # So close to a smooth peak that rounding decides the values, the slope is the better judge.
        is_level = is_last or (abs(new_slope) < abs(slope) / 2 and abs(trial - t) < 1e-5 * unit)
        rounding = (
            1e-9 * (abs(here) + 1e-3 * abs(new_bend) * unit * unit)
            if is_level and abs(slope) < np.inf
            else 0.0
        )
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
        near = 1e-13 * (unit + abs(t))
        if is_last or slope == 0 or high - low <= 2 * near:
            break
        step = -slope / bend if -np.inf < bend < 0 else np.sign(slope) * np.inf
        trial, is_last = t + step, abs(step) < 1e6 * near and low <= t + step <= high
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
        registers[k, 0] = min(
            max(line[_ORIGIN, k] + t * line[_DIRECTION, k], box[node, k, 0]), box[node, k, 1]
        )
    return here


@lean_inlined
def _ascend(t: Tables, node: int, registers: Array, weights: Array, line: Array, best: float) -> float:
    box, count, settled = t.bounds, t.bounds.shape[1], 0
    for turn in range(1 if count == 1 else 400):
        # After every round but the first, the next line follows the round's own move.
        k = turn % (count + 1)
        is_moving = False
        for other in range(count):
            if k == 0:
                line[_BEFORE, other] = registers[other, 0]
            is_inside = box[node, other, 0] < registers[other, 0] < box[node, other, 1]
            line[_DIRECTION, other] = (
                (registers[other, 0] - line[_BEFORE, other]) * is_inside if k == count else other == k
            )
            is_moving |= line[_DIRECTION, other] != 0
        if k == count and (turn == count or not is_moving):
            continue
        best, moved = _climb(t, registers, weights, node, line), 0.0
        for other in range(count):
            size = abs(line[_ORIGIN, other]) + 1e-6 * (box[node, other, 1] - box[node, other, 0]) + 1e-300
            moved = max(moved, abs(registers[other, 0] - line[_ORIGIN, other]) / size)
        settled = (settled if moved < 1e-9 else 0) + (k < count)
        if settled == count:
            break
    return best


@lean_inlined
def _start(
    t: Tables, node: int, registers: Array, weights: Array, first: int, last: int, best: float
) -> bool:
    """Move to the highest of these samples, if it beats `best`."""
    bounds, samples, chosen = t.bounds, t.samples, -1
    for s in range(first, last):
        value = samples[node, s, 0] + weights[0] * samples[node, s, 1] + weights[1] * samples[node, s, 2]
        value += weights[2] * samples[node, s, 3] + weights[3] * samples[node, s, 4]
        if value > best:
            best, chosen = value, s
    for k in range(bounds.shape[1] if chosen >= 0 else 0):
        share, lowest, highest = t.fractions[chosen, k], bounds[node, k, 0], bounds[node, k, 1]
        registers[k, 0] = (
            (1 - share) * lowest + share * highest if share == share else min(max(0.0, lowest), highest)
        )
    return chosen >= 0


@lean
def find_peak(
    t: Tables, node: int, registers: Array, weights: Array, guess: Array, line: Array, outcome: Array
) -> None:
    """Fill in the best `outcome` at these `weights`: the slopes, then the curvatures. `guess` is left at it."""
    count, outputs, bounds, is_idle = len(guess), t.outputs, t.bounds, False
    if len(t.ruled):
        registers[count, 0], registers[count + 1, 0] = weights[0], weights[1]
        run(t.rule, registers, t.surface)
        for k in range(count):
            guess[k] = (
                registers[t.ruled[k], 0] if registers[t.ruled[k], 0] == registers[t.ruled[k], 0] else guess[k]
            )
    for k in range(count):
        registers[k, 0] = min(max(guess[k], bounds[node, k, 0]), bounds[node, k, 1])
        is_idle |= registers[k, 0] == 0 and bounds[node, k, 0] < 0 < bounds[node, k, 1]
    best = _objective(t, registers, weights)[0]
    # A peak at zero is known exactly, so it may only be compared with another's summit, not with its slopes.
    for stage in range(0 if t.trusts_rule and best > -np.inf else 2):
        first, last = (t.idle, len(t.fractions)) if stage else (0, t.idle)
        if (
            _start(t, node, registers, weights, first, last, -np.inf if is_idle and not stage else best)
            or not stage
        ):
            best = _ascend(t, node, registers, weights, line, best)
    outcome[HAMILTONIAN] = _objective(t, registers, weights)[0]
    outcome[REWARD] = registers[outputs[0], 0]
    for axis in range(2):
        outcome[DRIFT + axis] = registers[outputs[1 + axis], 0]
        outcome[VARIANCE + axis] = registers[outputs[3 + axis], 0] ** 2
    for k in range(count):
        outcome[CONTROLS + k] = guess[k] = registers[k, 0]


@lean_inlined
def _raised(u: float, power: float) -> float:
    return u * u if power == 2 else np.log(u) if power == 0 else u**power


@lean_inlined
def turning_point(ratio: float, power: float) -> float:
    """The u whose (`power` - 1)th power is that `ratio`."""
    if power == 2:
        return ratio
    if power == 0 or power == -1:
        return float(1 / (np.sqrt(ratio) if power else ratio))
    return simd.exp(simd.log(ratio) / (power - 1))


@lean_inlined
def _best_control(line: float, curve: float, power: float, low: float, high: float) -> tuple[float, float]:
    """The u that maximises `line` u + `curve` u^`power`, and that power of it."""
    pull = curve * (power or 1.0)
    if not pull * (power - 1) < 0:
        u = high if line > 0 else low if line < 0 else min(max(0.0, low), high)
        if curve != 0:
            u = (
                high
                if line * (high - low) + curve * (_raised(high, power) - _raised(low, power)) > 0
                else low
            )
        return u, _raised(u, power)
    ratio = -line / pull
    u = turning_point(ratio, power) if power == 2 or ratio > 1e-300 else high if pull > 0 else low
    # Where only the bound holds a state inside, a steep enough slope must reach it.
    if power != 0 and low + 1e-100 * (high - low) < u < high:
        return u, u * ratio
    u = min(max(u, low), high) if power == 0 or u >= high else low
    return u, _raised(u, power)


@lean_inlined
def closed_peak(t: Tables, node: int, weights: Array, outcome: Array) -> None:
    """What `find_peak` finds, but from the first-order conditions."""
    terms = t.terms
    for k in range(CONTROLS - REWARD):
        outcome[REWARD + k] = terms[0, k, node]
    for j in range(len(t.powers)):
        line, curve = terms[1 + 2 * j, 0, node], terms[2 + 2 * j, 0, node]
        for k in range(4):
            line += weights[k] * terms[1 + 2 * j, k + 1, node]
            curve += weights[k] * terms[2 + 2 * j, k + 1, node]
        u, raised = _best_control(line, curve, t.powers[j], t.bounds[node, j, 0], t.bounds[node, j, 1])
        outcome[CONTROLS + j] = u
        for k in range(CONTROLS - REWARD):
            coefficient = terms[2 + 2 * j, k, node]
            outcome[REWARD + k] += terms[1 + 2 * j, k, node] * u + (
                coefficient * raised if coefficient else 0.0
            )
    total = outcome[REWARD]
    for k in range(4):
        total += weights[k] * outcome[DRIFT + k]
    outcome[HAMILTONIAN] = total if abs(total) < np.inf else -np.inf
