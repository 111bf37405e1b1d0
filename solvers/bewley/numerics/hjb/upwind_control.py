"""The upwind scheme for any control problem: the maximum of the monotone Hamiltonian of a user's formulas.

At given slopes of the value the Hamiltonian is as smooth as the formulas. Upwinding tries each side's slope, and keeps
it if the drift points to that side. If neither does, the state stays put. The slope is then the Lagrange multiplier on
zero drift, and is found between the two by regula falsi. With several axes, these searches are nested.

Central differences try the central slope first, and keep it wherever the noise outweighs the drift over a step (Wang
and Forsyth, 2008). Beyond that, upwinding alone diffuses more than enough, and the same search runs between the central
slope and that side's.
"""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.hjb.finite_differences import ABOVE, BELOW, CENTRE, CURVATURE, PER_ABOVE, PER_BELOW
from bewley.numerics.hjb.hamiltonian import AXES, ControlSearch, ControlTables, new_search
from bewley.numerics.hjb.hamiltonian_maximum import (
    CONTROLS,
    DRIFT,
    HAMILTONIAN,
    REWARD,
    VARIANCE,
    add_up,
    closed_form_maximum,
    search_maximum,
)
from bewley.numerics.hjb.upwind_closed_form import BLOCK, fill_interior_nodes
from bewley.numerics.jit import kernel, lean, lean_inlined

# A search along one axis keeps three outcomes, and these numbers.
_LOW, _HIGH, _BEST = 0, 1, 2
_STAGE, _TRIALS, _SLOPE, _TILT, _LAST_SIDE = range(5)
_LOW_SLOPE, _HIGH_SLOPE, _LOW_DRIFT, _HIGH_DRIFT, _FALLS, _RISES = range(5, 11)
_BETWEEN = -1
# The search for a bracket doubles its reach, from the slope or else from the first figure, up to so many times. That
# spans more than the 53 bits of a double.
_LEAST_REACH, _MOST_DOUBLINGS = 1e-6, 60
# Regula falsi bisects once in so many trials, and gives up after so many.
_BISECT_EVERY, _MOST_TRIALS = 8, 150
# It ends when the bracket can change the Hamiltonian by only this share, which is rounding; or when one end's drift is
# zero to the second share, and the ends' slopes agree to the third.
_ROUNDING, _NO_DRIFT, _NARROW = 1e-15, 1e-12, 1e-2


@lean_inlined
def _keep(kept: Array, row: int, outcome: Array) -> None:
    for k in range(len(outcome)):
        kept[row, k] = outcome[k]


@lean_inlined
def _try(search: Array, local: Array, stage: int, slope: float, weights: Array, axis: int) -> None:
    """Away from the central slope the variance counts for less, and at a side's own slope for nothing."""
    is_central = local[CENTRE] == local[CENTRE]
    if is_central and stage in (ABOVE, BELOW):
        search[_TILT] = -local[PER_ABOVE] if stage == ABOVE else local[PER_BELOW]
    search[_STAGE], search[_SLOPE], weights[axis] = stage, slope, slope
    weights[AXES + axis] = local[CURVATURE] + (search[_TILT] * (slope - local[CENTRE]) if is_central else 0.0)


@lean_inlined
def _begin(search: Array, kept: Array, local: Array, weights: Array, axis: int) -> None:
    search[_TRIALS], search[_TILT], search[_LAST_SIDE] = 0, 0, -1
    search[_LOW_SLOPE], search[_HIGH_SLOPE], kept[_BEST, HAMILTONIAN] = np.nan, np.nan, -np.inf
    stage = CENTRE if local[CENTRE] == local[CENTRE] else (ABOVE if local[ABOVE] == local[ABOVE] else BELOW)
    _try(search, local, stage, local[stage], weights, axis)


@lean_inlined
def _advance(search: Array, kept: Array, outcome: Array, local: Array, weights: Array, axis: int) -> bool:
    """Take in the `outcome` at the last `weights`, and set the next. False once the best is known."""
    stage, slope, variance = int(search[_STAGE]), search[_SLOPE], outcome[VARIANCE + axis]
    drift = outcome[DRIFT + axis] + search[_TILT] * variance
    is_convex = local[ABOVE] > local[BELOW]
    if stage == CENTRE:
        drift = max(drift - variance * local[PER_ABOVE], 0.0) + min(drift + variance * local[PER_BELOW], 0.0)
    search[_TRIALS] += 1
    if drift == 0 or stage == (ABOVE if drift > 0 else BELOW):
        if outcome[HAMILTONIAN] > kept[_BEST, HAMILTONIAN]:
            _keep(kept, _BEST, outcome)
    else:
        side = _HIGH if drift > 0 else _LOW
        _keep(kept, side, outcome)
        search[_LOW_SLOPE + side], search[_LOW_DRIFT + side], search[_FALLS + side] = slope, drift, drift
        # The Illinois rule: halve the end that keeps being left behind.
        search[_HIGH_DRIFT - side] /= 2 if search[_LAST_SIDE] == side else 1
        search[_LAST_SIDE] = side
    # Where the value is concave, a choice that is consistent is the best. Elsewhere every slope must be tried.
    is_found = kept[_BEST, HAMILTONIAN] > -np.inf
    if stage == CENTRE and (is_convex or not is_found):
        stage = ABOVE if is_convex or drift > 0 else BELOW
    elif stage == ABOVE and local[BELOW] == local[BELOW] and (is_convex or not (is_found or search[_TILT])):
        stage = BELOW
    elif is_found:
        return False
    else:
        stage = _BETWEEN
    slope = local[stage] if stage != _BETWEEN else _multiplier(search, kept, outcome, axis)
    _try(search, local, stage, slope, weights, axis)
    return slope == slope


@lean_inlined
def _multiplier(search: Array, kept: Array, outcome: Array, axis: int) -> float:
    """The next slope to try for holding the state still, or NaN when that is settled."""
    low, high, slope, trials = search[_LOW_SLOPE], search[_HIGH_SLOPE], search[_SLOPE], search[_TRIALS]
    if low != low or high != high:
        if trials > _MOST_DOUBLINGS:
            return np.nan  # no control holds the state inside
        further: float = (abs(slope) or _LEAST_REACH) * 2.0 ** (trials - 2)
        return float(slope + (further if high != high else -further))
    falls, rises = search[_FALLS], search[_RISES]
    size = abs(outcome[REWARD]) + abs(outcome[HAMILTONIAN])
    nearest = min(-falls, rises)
    width = abs(high - low)
    is_still = nearest < _NO_DRIFT * (rises - falls) and width < _NARROW * abs(high)
    if not (is_still or width * nearest <= _ROUNDING * size) and trials < _MOST_TRIALS:
        bisects = (trials + 1) % _BISECT_EVERY == 0
        share = 0.5 if bisects else search[_LOW_DRIFT] / (search[_LOW_DRIFT] - search[_HIGH_DRIFT])
        return float(low + (high - low) * share)
    # A mix of the two ends has exactly zero drift. Their controls are by now nearly the same.
    share = rises / (rises - falls)
    for k in range(len(outcome)):
        kept[_BEST, k] = share * kept[_LOW, k] + (1 - share) * kept[_HIGH, k]
    kept[_BEST, HAMILTONIAN] -= share * falls * (low - high)
    kept[_BEST, DRIFT + axis] = 0 - search[_TILT] * kept[_BEST, VARIANCE + axis]
    return np.nan


@kernel
def maximise(t: ControlTables, differences: Array, states: int) -> Array:
    """The best outcome at each node, as (entry, flat node): the Hamiltonian, reward, drifts, variances and controls.

    `differences` is (axis, 6, flat node), from `fill_differences`, and `states` counts the chain's. The entries of
    axes that the problem lacks have no meaning.
    """
    nodes, count = t.bounds.shape[:2]
    outcomes, kept = np.empty((CONTROLS + count, nodes)), np.zeros((AXES + 1, 3, CONTROLS + count))
    tried, rows = np.zeros((2, len(outcomes), BLOCK)), np.empty((4, BLOCK))
    outcomes[HAMILTONIAN][:] = np.nan
    if len(t.powers) and not t.trusts_rule and len(differences) == 1:
        for first in range(0, nodes, BLOCK):
            fill_interior_nodes(t, differences[0], first, tried, rows, outcomes)
    searches = np.zeros((AXES, _RISES + 1))
    _maximise(t, differences, np.zeros((states, count)), new_search(t), searches, kept, outcomes)
    return outcomes


@lean
def _maximise(
    t: ControlTables,
    differences: Array,
    guesses: Array,
    state: ControlSearch,
    searches: Array,
    kept: Array,
    outcomes: Array,
) -> None:
    """Search at each node that is NaN, from the `guesses`: where the last search in its exogenous state ended."""
    registers, weights = state.registers, state.weights
    outcome = kept[AXES, 0]
    axes, is_closed = len(differences), len(t.powers) > 0 and not t.trusts_rule
    for node in range(outcomes.shape[1]):
        if outcomes[HAMILTONIAN, node] == outcomes[HAMILTONIAN, node]:
            continue
        for k in range(0 if is_closed else len(t.slots)):
            registers[t.slots[k], 0] = t.constants[node, k]
        # The search at this depth has just set a new slope, so those within it begin again.
        depth = -1
        while True:
            for inner in range(depth + 1, axes):
                axis = t.order[inner]
                _begin(searches[inner], kept[inner], differences[axis, :, node], weights, axis)
            if depth >= t.steered:
                add_up(t, weights, outcome)
            elif is_closed:
                closed_form_maximum(t, node, weights, outcome)
            else:
                search_maximum(t, node, state, guesses[node % len(guesses)], outcome)
            depth, found = axes - 1, outcome
            while depth >= 0:
                axis = t.order[depth]
                if _advance(searches[depth], kept[depth], found, differences[axis, :, node], weights, axis):
                    break
                depth, found = depth - 1, kept[depth, _BEST]
            if depth < 0:
                break
        for k in range(len(outcome)):
            outcomes[k, node] = kept[0, _BEST, k]
