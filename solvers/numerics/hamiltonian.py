"""The maximum of an upwind Hamiltonian whose reward, drifts and volatilities are a user's formulas.

At given slopes of the value the Hamiltonian is as smooth as the formulas, and is maximised over the controls' box:
from the best of a fixed sample, so that the peak is the global one, by Newton's method on one control at a time.
Upwinding then tries each side's slope. If neither drift points its own way, the state stays put, and the slope
becomes the multiplier on that constraint, which is searched for between the two.
"""

from typing import NamedTuple

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import inlined, kernel
from solvers.numerics.programs import run

# An outcome is a vector: these entries, each of the last two for both axes, and then the controls.
HAMILTONIAN, REWARD, DRIFT, VARIANCE, CONTROLS = 0, 1, 2, 4, 6
# A search along one axis keeps three outcomes, and these numbers.
_LOW, _HIGH, _BEST = 0, 1, 2
_TRIALS, _SLOPE, _LOW_SLOPE, _HIGH_SLOPE, _LOW_DRIFT, _HIGH_DRIFT, _LAST_SIDE = range(7)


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


@inlined
def _objective(code: np.ndarray, outputs: np.ndarray, registers: Array, weights: Array) -> float:
    run(code, registers)
    total = registers[outputs[0]] + weights[0] * registers[outputs[1]] + weights[1] * registers[outputs[2]]
    total += weights[2] * registers[outputs[3]] ** 2 + weights[3] * registers[outputs[4]] ** 2
    return total if total == total else -np.inf


@kernel
def _climb(
    code: np.ndarray,
    outputs: np.ndarray,
    registers: Array,
    weights: Array,
    k: int,
    lowest: float,
    highest: float,
    here: float,
) -> float:
    """Move control `k` uphill to a peak, and return the objective there. The slope's sign keeps a bracket."""
    x, low, high = registers[k], lowest, highest
    start, first = x, here
    for _ in range(80):
        room = min(x - lowest, highest - x)
        h = 1e-5 * max(abs(x), 1e-2 * (highest - lowest))
        h = min(h, 1e-3 * room) if room > 0 else 1e-4 * min(h, highest - lowest)
        registers[k] = x - h
        left = _objective(code, outputs, registers, weights) if x > lowest else -np.inf
        registers[k] = x + h
        right = _objective(code, outputs, registers, weights) if x < highest else -np.inf
        bend = 2 * here - left - right
        if right == left or (bend == np.inf and max(left, right) <= here):
            break
        low, high = (x, high) if right > left else (low, x)
        step = h * (right - left) / (2 * bend) if 0 < bend < np.inf else np.inf
        if not low < x + step < high:
            step = (low + high) / 2 - x
        # The sample has tried the bounds, so a search that creeps toward one can stop well short of it.
        is_last = abs(step) < (0.3 if bend > 0 and high - low > 4 * abs(step) else 1e-6) * h
        for _ in range(60):
            registers[k] = x + step
            there = _objective(code, outputs, registers, weights)
            if there >= here - 1e-13 * abs(here):
                x, here = x + step, there
                break
            low, high = (low, x + step) if step > 0 else (x + step, high)
            step /= 2
        if is_last or high - low <= 1e-6 * h:
            break
    registers[k] = x if here >= first - 1e-13 * abs(first) else start
    return here if registers[k] == x else first


@inlined
def _search(
    t: Tables, node: int, registers: Array, weights: Array, first: int, last: int, best: float, may_stay: bool
) -> float:
    """Climb from the highest of these samples if it beats `best`, and else from the registers if they `may_stay`."""
    bounds, samples, count, chosen = t.bounds, t.samples, t.bounds.shape[1], -1
    for s in range(first, last):
        value = samples[node, s, 0] + weights[0] * samples[node, s, 1] + weights[1] * samples[node, s, 2]
        value += weights[2] * samples[node, s, 3] + weights[3] * samples[node, s, 4]
        if value > best:
            best, chosen = value, s
    if chosen < 0 and not may_stay:
        return best
    for k in range(count if chosen >= 0 else 0):
        share, lowest, highest = t.fractions[chosen, k], bounds[node, k, 0], bounds[node, k, 1]
        registers[k] = (
            (1 - share) * lowest + share * highest if share == share else min(max(0.0, lowest), highest)
        )
    for _ in range(1 if count == 1 else 200):
        moved = 0.0
        for k in range(count):
            lowest, highest, old = bounds[node, k, 0], bounds[node, k, 1], registers[k]
            if lowest < highest:
                best = _climb(t.code, t.outputs, registers, weights, k, lowest, highest, best)
                moved = max(moved, abs(registers[k] - old) / (abs(old) + 1e-2 * (highest - lowest)))
        if moved < 1e-8:
            break
    return best


@kernel
def _maximise(t: Tables, node: int, registers: Array, weights: Array, guess: Array, outcome: Array) -> None:
    """Fill in the best `outcome` at these `weights`: the slopes, then the curvatures. `guess` is left at it."""
    count, best = len(guess), -np.inf
    code, outputs, bounds = t.code, t.outputs, t.bounds
    if len(t.ruled):
        registers[count], registers[count + 1] = weights[0], weights[1]
        run(t.rule, registers)
        for k in range(count):
            wanted = registers[t.ruled[k]]
            outcome[k] = (
                wanted if wanted != wanted else min(max(wanted, bounds[node, k, 0]), bounds[node, k, 1])
            )
        for k in range(count):
            registers[k] = outcome[k]
        best = _objective(code, outputs, registers, weights)
    if best == -np.inf:
        is_idle = False
        for k in range(count):
            registers[k] = min(max(guess[k], bounds[node, k, 0]), bounds[node, k, 1])
            is_idle |= registers[k] == 0 and bounds[node, k, 0] < 0 < bounds[node, k, 1]
        best = -np.inf if is_idle else _objective(code, outputs, registers, weights)
        best = _search(t, node, registers, weights, 0, t.idle, best, True)
        # A peak at zero is known exactly, so it may only be compared with another's summit, not with its slopes.
        _search(t, node, registers, weights, t.idle, len(t.fractions), best, False)
        best = _objective(code, outputs, registers, weights)
    outcome[HAMILTONIAN], outcome[REWARD] = best, registers[outputs[0]]
    for axis in range(2):
        outcome[DRIFT + axis], outcome[VARIANCE + axis] = (
            registers[outputs[1 + axis]],
            registers[outputs[3 + axis]] ** 2,
        )
    for k in range(count):
        outcome[CONTROLS + k] = guess[k] = registers[k]


@inlined
def _keep(kept: Array, row: int, outcome: Array) -> None:
    for k in range(len(outcome)):
        kept[row, k] = outcome[k]


@inlined
def _begin(search: Array, kept: Array, below: float, above: float) -> float:
    """The first slope to try. A side that is closed has the slope NaN."""
    search[_TRIALS], search[_LOW_SLOPE], search[_HIGH_SLOPE], search[_LAST_SIDE] = 0, np.nan, np.nan, -1
    search[_SLOPE], kept[_BEST, HAMILTONIAN] = above if above == above else below, -np.inf
    slope: float = search[_SLOPE]
    return slope


@kernel
def _next_slope(search: Array, kept: Array, outcome: Array, axis: int, below: float, above: float) -> float:
    """Take in the `outcome` of the last slope, and return the next to try: NaN once the best is known."""
    slope, drift, trials = search[_SLOPE], outcome[DRIFT + axis], search[_TRIALS] + 1
    sides = (above == above) + (below == below)
    search[_TRIALS] = trials
    is_forward = trials == 1 and above == above
    if drift == 0 or (trials <= sides and (drift > 0) == is_forward):
        if outcome[HAMILTONIAN] > kept[_BEST, HAMILTONIAN]:
            _keep(kept, _BEST, outcome)
    else:
        side = _HIGH if drift > 0 else _LOW
        _keep(kept, side, outcome)
        search[_LOW_SLOPE + side], search[_LOW_DRIFT + side] = slope, drift
        # The Illinois rule: halve the end that keeps being left behind.
        search[_HIGH_DRIFT - side] /= 2 if search[_LAST_SIDE] == side else 1
        search[_LAST_SIDE] = side
    low, high = search[_LOW_SLOPE], search[_HIGH_SLOPE]
    if trials < sides:
        slope = below
    elif kept[_BEST, HAMILTONIAN] > -np.inf:
        return np.nan
    elif low != low or high != high:
        if trials > 60:
            return np.nan  # no control holds the state inside
        size = abs(slope) if trials > 1 or slope != 0 else 1e-6
        slope += (1 if high != high else -1) * (size + 1e-300) * 2.0 ** (trials - 2) + (0 if slope else 1e-6)
    else:
        falls, rises = kept[_LOW, DRIFT + axis], kept[_HIGH, DRIFT + axis]
        size = abs(outcome[REWARD]) + abs(outcome[HAMILTONIAN])
        nearest, width = min(-falls, rises), abs(high - low)
        is_settled = width * nearest <= 1e-15 * size or (
            nearest < 1e-9 * (rises - falls) and width < 1e-2 * abs(high)
        )
        if is_settled or trials > 150:
            # Alternating between the two holds the state exactly still, and is all but one control.
            share = rises / (rises - falls)
            for k in range(len(outcome)):
                kept[_BEST, k] = share * kept[_LOW, k] + (1 - share) * kept[_HIGH, k]
            kept[_BEST, HAMILTONIAN] -= share * falls * (low - high)
            kept[_BEST, DRIFT + axis] = 0.0
            return np.nan
        slope = low + (high - low) * search[_LOW_DRIFT] / (search[_LOW_DRIFT] - search[_HIGH_DRIFT])
    search[_SLOPE] = slope
    return float(slope)


@kernel
def maximise(t: Tables, slopes: Array, curvatures: Array, axes: int, states: int) -> Array:
    """The best outcome by flat node. `slopes` is by axis, side and node; `curvatures` weigh the variances."""
    nodes, count = t.bounds.shape[:2]
    outcomes, outcome = np.empty((nodes, CONTROLS + count)), np.empty(CONTROLS + count)
    registers, weights = np.zeros(t.size), np.zeros(4)
    outer, inner, kept_outer, kept_inner = (
        np.zeros(7),
        np.zeros(7),
        np.zeros((3, len(outcome))),
        np.zeros((3, len(outcome))),
    )
    # Each search starts where the last one for the same exogenous state ended.
    guesses, best_inner = np.zeros((states, count)), kept_inner[_BEST]
    for node in range(nodes):
        guess = guesses[node % states]
        for k in range(len(t.slots)):
            registers[t.slots[k]] = t.constants[node, k]
        weights[2], weights[3] = curvatures[0, node], curvatures[axes - 1, node] * (axes - 1)
        weights[0] = _begin(outer, kept_outer, slopes[0, 0, node], slopes[0, 1, node])
        while weights[0] == weights[0]:
            weights[1] = (
                _begin(inner, kept_inner, slopes[1, 0, node], slopes[1, 1, node]) if axes == 2 else 0.0
            )
            while weights[1] == weights[1]:
                _maximise(t, node, registers, weights, guess, outcome)
                weights[1] = (
                    _next_slope(inner, kept_inner, outcome, 1, slopes[1, 0, node], slopes[1, 1, node])
                    if axes == 2
                    else np.nan
                )
            found = best_inner if axes == 2 else outcome
            weights[0] = _next_slope(outer, kept_outer, found, 0, slopes[0, 0, node], slopes[0, 1, node])
        _keep(outcomes, node, kept_outer[_BEST])
    return outcomes
