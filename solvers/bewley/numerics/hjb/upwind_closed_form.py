"""The upwind scheme for a control problem on one axis whose maximum has a closed form, vectorised over the nodes.

At nearly every node the best controls are inside their bounds, and the drift agrees with one of the two slopes. These
loops solve such nodes, and leave NaN at the others for the general search.
"""

import numpy as np

from bewley.numerics import simd_math
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.finite_differences import ABOVE, BELOW, CENTRE, CURVATURE, PER_ABOVE, PER_BELOW
from bewley.numerics.hjb.hamiltonian import ControlTables
from bewley.numerics.hjb.hamiltonian_maximum import (
    CONTROLS,
    DRIFT,
    HAMILTONIAN,
    ON_BOUND,
    REWARD,
    VARIANCE,
    turning_point,
)
from bewley.numerics.jit import lean, lean_inlined
from bewley.numerics.simd import entry

# The work for so many nodes stays in the nearest cache.
BLOCK = 256


@lean
def fill_interior_nodes(
    t: ControlTables, local: Array, first: int, tried: Array, scratch: Array, outcomes: Array
) -> None:
    """For a BLOCK of nodes from the `first` on. `tried` has room for two sets of outcomes, and `scratch` four rows."""
    block = slice(first, first + BLOCK)
    below, above, centre = local[BELOW][block], local[ABOVE][block], local[CENTRE][block]
    per_below, per_above = local[PER_BELOW][block], local[PER_ABOVE][block]
    curvature = local[CURVATURE][block]
    up, down, count = tried[0], tried[1], len(below)
    # Where differences are central, their slope stands in for the one above.
    slope, choice = scratch[2][:count], scratch[3][:count]
    for k in range(count):
        slope[k] = centre[k] if centre[k] == centre[k] else above[k]
    for side in range(2):
        _fill_maxima(t, first, below if side else slope, curvature, scratch, tried[side])
    for k in range(count):
        drift, spread, high, low = up[DRIFT, k], up[VARIANCE, k], up[HAMILTONIAN, k], down[HAMILTONIAN, k]
        is_convex, is_finite = above[k] > below[k], abs(high + low) < np.inf
        falls = (down[DRIFT, k] <= 0) & ((drift < 0) | (is_convex & (low > high)))
        is_covered = (drift <= spread * per_above[k]) & (-drift <= spread * per_below[k]) & (not is_convex)
        is_central = centre[k] == centre[k]
        rises = is_covered if is_central else drift >= 0
        choice[k] = -1.0 if not is_finite else 1.0 if falls & (not is_central) else rises - 1.0
    for row in range(len(outcomes)):
        if DRIFT < row < CONTROLS and row != VARIANCE:  # those of other axes
            continue
        into, rising, falling = outcomes[row][block], up[row], down[row]
        for k in range(count):
            into[k] = falling[k] if choice[k] > 0 else rising[k] if choice[k] == 0 else np.nan


@lean_inlined
def _coefficient(terms: Array, at: int, slope: float, curvature: float) -> float:
    """A term's coefficient in the Hamiltonian, where that in the reward lies `at` that flat index."""
    drift, variance = at + terms.shape[2], at + 2 * terms.shape[2]
    return float(entry(terms, at) + slope * entry(terms, drift) + curvature * entry(terms, variance))


@lean
def _fill_maxima(
    t: ControlTables, first: int, slope: Array, curvature: Array, scratch: Array, found: Array
) -> None:
    """What `closed_form_maximum` finds at the nodes from the `first` on, or NaN where it would have more to do."""
    terms, count, ratio, raised = t.terms, len(slope), scratch[0], scratch[1]
    nodes, own = terms.shape[2], (REWARD, DRIFT, VARIANCE)
    for formula in range(len(own)):
        into, at = found[own[formula]], formula * nodes + first
        for k in range(count):
            into[k] = entry(terms, at + k)
    for j in range(len(t.powers)):
        power, u, by_line = t.powers[j], found[CONTROLS + j], (1 + 2 * j) * terms[0].size + first
        by_curve = by_line + terms[0].size
        for k in range(count):
            line = _coefficient(terms, by_line + k, slope[k], curvature[k])
            curve = _coefficient(terms, by_curve + k, slope[k], curvature[k])
            pull = curve * (power or 1.0)
            ratio[k] = -line / pull if pull * (power - 1) < 0 else np.nan
        for k in range(count):
            u[k] = turning_point(ratio[k], power)
        for k in range(count):
            at = 2 * ((first + k) * len(t.powers) + j)
            low, high = entry(t.bounds, at), entry(t.bounds, at + 1)
            is_inside = (ratio[k] > 1e-300) & (low + ON_BOUND * (high - low) < u[k]) & (u[k] < high)
            held = low if u[k] < low else high if u[k] > high else u[k]
            u[k] = held if (power == 2) | is_inside else np.nan
            raised[k] = u[k] * (u[k] if power == 2 else ratio[k])
        for k in range(count if power == 0 else 0):
            raised[k] = simd_math.log(u[k])
        for formula in range(len(own)):
            into, at = found[own[formula]], formula * nodes
            for k in range(count):
                into[k] += entry(terms, by_line + at + k) * u[k] + entry(terms, by_curve + at + k) * raised[k]
    total, reward, drift, variance = found[HAMILTONIAN], found[REWARD], found[DRIFT], found[VARIANCE]
    for k in range(count):
        total[k] = reward[k] + slope[k] * drift[k] + curvature[k] * variance[k]
