"""The Hamiltonian's maximum over a box of controls, at given slopes of the value.

Where the formulas are sums of powers of single controls, the first-order conditions give it in closed form. Otherwise
the search starts from the best of a fixed sample, so as to find the global maximum, and runs coordinate ascent. With
several controls that can stall on a kink. So a point counts as a maximum only if the Hamiltonian is smooth there, or if
the active-set method finds it too. Failing both, the ellipsoid method takes over.
"""

import numpy as np

from bewley.numerics import simd_math
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.programs import run
from bewley.numerics.hjb.active_set import active_set_newton, may_be_on_ridge, take_branches
from bewley.numerics.hjb.coordinate_ascent import coordinate_ascent
from bewley.numerics.hjb.ellipsoid import ellipsoid_method
from bewley.numerics.hjb.hamiltonian import (
    AXES,
    KEPT,
    RIVAL,
    ControlSearch,
    ControlTables,
    formula_of,
    hamiltonian,
    keep,
    move,
    restore,
)
from bewley.numerics.jit import lean, lean_inlined

# An outcome is a vector: these entries, a drift and a variance for each axis among them, and then the controls.
HAMILTONIAN, REWARD, DRIFT, VARIANCE, CONTROLS = 0, 1, 2, 2 + AXES, 2 + 2 * AXES
# Rounds of coordinate ascent, beyond which Newton's method is the quicker.
_ROUNDS = 4
# Each run of the ellipsoid method can cross one discontinuity.
_ELLIPSOIDS = 3
# A gain of this share of the objective's terms is rounding.
_NO_GAIN = 1e-12
# A control that leaves zero starts from the best of so many even steps over its range.
_STEPS_FROM_ZERO = 16
# A control within this share of its range from its lower bound is on it. Where only the bound keeps a state inside the
# grid, a steep enough slope must reach it.
ON_BOUND = 1e-100


@lean_inlined
def _is_gain(t: ControlTables, s: ControlSearch, before: float, after: float) -> bool:
    return not after - before <= _NO_GAIN * (abs(after) + abs(s.registers[t.outputs[0], 0]))


@lean
def _local_maximum(t: ControlTables, s: ControlSearch) -> float:
    """Climb from the controls to a local maximum, and return the objective there."""
    if t.bounds.shape[1] == 1:
        return coordinate_ascent(t, s, 1)[0]
    # The shares are still those of the last local maximum, which is most often on the same ridges.
    saddle, enclosed, best = active_set_newton(t, s) if t.kinks.has_ridges else np.nan, np.nan, -np.inf
    for attempt in range(2 + _ELLIPSOIDS):
        if attempt > 1:
            enclosed = ellipsoid_method(t, s)
        if attempt:
            take_branches(t, s, True)
            saddle = active_set_newton(t, s)
        best, is_settled = coordinate_ascent(t, s, _ROUNDS)
        if not (_is_gain(t, s, saddle, best) and _is_gain(t, s, enclosed, best)) or best == -np.inf:
            break
        if is_settled and not may_be_on_ridge(t, s):
            take_branches(t, s, False)
            break
    return best


@lean_inlined
def _start(t: ControlTables, node: int, s: ControlSearch, first: int, last: int, best: float) -> bool:
    """Move to the highest of these samples, if it beats `best`."""
    samples, weights, chosen = t.samples, s.weights, -1
    for n in range(first, last):
        value = samples[node, n, 0]
        for k in range(2 * AXES):
            if k % AXES < len(t.order):
                value += weights[k] * samples[node, n, formula_of(t, k)]
        if value > best:
            best, chosen = value, n
    for k in range(t.bounds.shape[1] if chosen >= 0 else 0):
        share = t.fractions[chosen, k]
        move(s, k, (1 - share) * s.box[k, 0] + share * s.box[k, 1] if share == share else 0.0)
    return chosen >= 0


@lean_inlined
def _higher(t: ControlTables, s: ControlSearch, best: float) -> float:
    """Climb from the controls, and go back to the kept ones, whose objective is `best`, unless this is higher."""
    reached = _local_maximum(t, s)
    if not reached > best:
        restore(t, s, KEPT)
    return max(best, reached)


@lean
def _across_zero(t: ControlTables, s: ControlSearch, k: int, best: float) -> float:
    """A fixed cost makes one maximum with control `k` at zero and one without, each with its own other controls."""
    low, high, here = s.box[k, 0], s.box[k, 1], s.registers[k, 0]
    keep(t, s, KEPT)
    move(s, k, 0.0)
    zero, highest = s.registers[k, 0], -np.inf
    if here != zero:
        s.box[k, 0] = s.box[k, 1] = zero
    else:
        keep(t, s, RIVAL)
        for step in range(_STEPS_FROM_ZERO + 1):
            move(s, k, low + (high - low) * step / _STEPS_FROM_ZERO)
            value = hamiltonian(t, s)
            if s.registers[k, 0] != zero and value > highest:
                highest = value
                keep(t, s, RIVAL)
        restore(t, s, RIVAL)
    best = _higher(t, s, best)
    s.box[k, 0], s.box[k, 1] = low, high
    return best


@lean
def search_maximum(t: ControlTables, node: int, s: ControlSearch, guess: Array, outcome: Array) -> None:
    """Fill in the `outcome` that maximises the Hamiltonian at a flat `node`, at the search's weights.

    `guess` (control,) is one more start, and is overwritten by the best controls.
    """
    count, outputs, registers, is_idle = len(guess), t.outputs, s.registers, False
    if len(t.ruled):
        for axis in range(len(t.order)):
            registers[count + axis, 0] = s.weights[axis]
        run(t.rule, registers, t.surface)
        for k in range(count):
            ruled = registers[t.ruled[k], 0]
            guess[k] = guess[k] if np.isnan(ruled) else ruled
    for k in range(count):
        s.box[k, 0], s.box[k, 1] = t.bounds[node, k, 0], t.bounds[node, k, 1]
        move(s, k, guess[k])
        is_idle |= count == 1 and registers[k, 0] == 0 and s.box[k, 0] < 0 < s.box[k, 1]
    best = hamiltonian(t, s)
    if not (t.trusts_rule and best > -np.inf):
        # A maximum at zero is exact and would beat every sample, so the best sample is refined before comparing.
        _start(t, node, s, 0, t.idle, -np.inf if is_idle else best)
        best = _local_maximum(t, s)
        if _start(t, node, s, t.idle, len(t.fractions), best):
            best = _local_maximum(t, s)
        for k in range(len(t.kinks.switched) if count > 1 else 0):
            best = _across_zero(t, s, t.kinks.switched[k], best)
        if len(t.hints) and not np.isnan(t.hints[node, 0]):
            keep(t, s, KEPT)
            for k in range(count):
                move(s, k, t.hints[node, k])
            _higher(t, s, best)
    outcome[HAMILTONIAN] = hamiltonian(t, s)
    outcome[REWARD] = registers[outputs[0], 0]
    for axis in range(len(t.order)):
        outcome[DRIFT + axis] = registers[outputs[1 + axis], 0]
        outcome[VARIANCE + axis] = registers[outputs[formula_of(t, AXES + axis)], 0] ** 2
    for k in range(count):
        outcome[CONTROLS + k] = guess[k] = registers[k, 0]


@lean_inlined
def power_of(u: float, power: float) -> float:
    return u * u if power == 2 else np.log(u) if power == 0 else u**power


@lean_inlined
def turning_point(ratio: float, power: float) -> float:
    """The u whose (`power` - 1)th power is that `ratio`."""
    if power == 2:
        return ratio
    if power == 0 or power == -1:
        return float(1 / (np.sqrt(ratio) if power else ratio))
    return simd_math.exp(simd_math.log(ratio) / (power - 1))


@lean_inlined
def _best_control(line: float, curve: float, power: float, low: float, high: float) -> tuple[float, float]:
    """The u that maximises `line` u + `curve` u^`power`, and that power of it."""
    pull = curve * (power or 1.0)
    if not pull * (power - 1) < 0:
        u = high if line > 0 else low if line < 0 else min(max(0.0, low), high)
        if curve != 0:
            gain = line * (high - low) + curve * (power_of(high, power) - power_of(low, power))
            u = high if gain > 0 else low
        return u, power_of(u, power)
    ratio = -line / pull
    u = turning_point(ratio, power) if power == 2 or ratio > 1e-300 else high if pull > 0 else low
    if power != 0 and low + ON_BOUND * (high - low) < u < high:
        return u, u * ratio
    u = min(max(u, low), high) if power == 0 or u >= high else low
    return u, power_of(u, power)


@lean_inlined
def closed_form_maximum(t: ControlTables, node: int, weights: Array, outcome: Array) -> None:
    """What `search_maximum` finds, but from the first-order conditions."""
    terms, axes = t.terms, len(t.order)
    outcome[REWARD] = terms[0, 0, node]
    for k in range(2 * AXES):
        if k % AXES < axes:
            outcome[DRIFT + k] = terms[0, formula_of(t, k), node]
    for j in range(len(t.powers)):
        by_line, by_curve = 1 + 2 * j, 2 + 2 * j
        line, curve = terms[by_line, 0, node], terms[by_curve, 0, node]
        for k in range(2 * AXES):
            if k % AXES < axes:
                line += weights[k] * terms[by_line, formula_of(t, k), node]
                curve += weights[k] * terms[by_curve, formula_of(t, k), node]
        u, raised = _best_control(line, curve, t.powers[j], t.bounds[node, j, 0], t.bounds[node, j, 1])
        outcome[CONTROLS + j] = u
        outcome[REWARD] += varying_part(terms, j, 0, node, u, raised)
        for k in range(2 * AXES):
            if k % AXES < axes:
                outcome[DRIFT + k] += varying_part(terms, j, formula_of(t, k), node, u, raised)
    add_up(t, weights, outcome)


@lean_inlined
def varying_part(terms: Array, control: int, formula: int, node: int, u: float, raised: float) -> float:
    """What a control adds to a formula, at the value `u` whose power is `raised`."""
    linear, coefficient = terms[1 + 2 * control, formula, node], terms[2 + 2 * control, formula, node]
    return float(linear * u + (coefficient * raised if coefficient else 0.0))


@lean_inlined
def add_up(t: ControlTables, weights: Array, outcome: Array) -> None:
    """Fill in the Hamiltonian of an `outcome` from its reward, drifts and variances."""
    total = outcome[REWARD]
    for k in range(2 * AXES):
        if k % AXES < len(t.order):
            total += weights[k] * outcome[DRIFT + k]
    outcome[HAMILTONIAN] = total if abs(total) < np.inf else -np.inf
