"""The ellipsoid method: slow, but sure to find the maximum of a quasi-concave objective.

Each step cuts an ellipsoid that holds the maximum through its centre, by the objective's gradient, and covers the half
that is left with a smaller one (Bland, Goldfarb and Todd, The Ellipsoid Method: A Survey, 1981). Kinks do not matter to
it. Beyond a discontinuity, or outside a formula's domain, the cut is by the gradient of the boundary crossed.
"""

import numpy as np

from bewley.numerics.hjb.active_set import take_branches
from bewley.numerics.hjb.hamiltonian import (
    CENTRE,
    ORIGIN,
    SIZES,
    SLOPES,
    STEP,
    ControlSearch,
    ControlTables,
    along,
    hamiltonian,
    keep,
    restore,
)
from bewley.numerics.jit import lean, lean_inlined

# With n controls, n (n + 1) steps shrink the mean radius by at least e^(1/2). So these reach 1e-19 of the box.
_STEPS = 90
# It ends when the objective can vary by less than this share of its terms over the ellipsoid.
_FLAT = 1e-14


@lean_inlined
def _toward_best(t: ControlTables, s: ControlSearch) -> float:
    """How much the gradient says is gained from the centre to the best point so far."""
    gain = 0.0
    for k in range(t.bounds.shape[1]):
        gain += s.rows[SLOPES, k] * (s.rows[ORIGIN, k] - s.rows[CENTRE, k])
    return gain if abs(gain) < np.inf else np.nan


@lean_inlined
def _fill_gradient(t: ControlTables, s: ControlSearch, tie: int) -> None:
    """That of the objective's branches that hold at the centre, or else of one tie's gap."""
    ties = t.kinks.ties
    for k in range(t.bounds.shape[1]):
        s.rows[SIZES, k] = 1.0
        s.rows[SLOPES, k] = along(t, t.kinks.blended, s, k, -1)[1]
        if tie >= 0:
            s.rows[SLOPES, k] = s.sides[tie] * (s.registers[ties[tie, 0], 1] - s.registers[ties[tie, 1], 1])


@lean_inlined
def _side(t: ControlTables, s: ControlSearch, tie: int) -> float:
    return float(np.sign(s.registers[t.kinks.ties[tie, 0], 0] - s.registers[t.kinks.ties[tie, 1], 0]))


@lean_inlined
def _cut_inside(t: ControlTables, s: ControlSearch, best: float) -> tuple[float, bool]:
    """Fill in the normal of a cut that keeps the best point. Returns the best value, and whether the centre has it."""
    restore(t, s, CENTRE)
    here = hamiltonian(t, s)
    if here > best:
        best = here
        keep(t, s, ORIGIN)
        for tie in range(len(s.sides)):
            s.sides[tie] = _side(t, s, tie)
    take_branches(t, s, False)
    _fill_gradient(t, s, -1)
    gain = _toward_best(t, s) if here > -np.inf else np.nan
    # A concave objective gains no more than its tangent.
    for tie in range(0 if gain >= best - here else len(s.sides)):
        if t.kinks.ties[tie, 2] and _side(t, s, tie) * s.sides[tie] < 0:
            _fill_gradient(t, s, tie)
            if _toward_best(t, s) > 0:
                return best, False
            _fill_gradient(t, s, -1)
    if gain > 0 or (gain == 0 and here == best):
        return best, here == best
    for k in range(t.bounds.shape[1]):
        span = s.box[k, 1] - s.box[k, 0]
        s.rows[SLOPES, k] = (s.rows[ORIGIN, k] - s.rows[CENTRE, k]) / (span * span) if span else 0.0
    return best, False


@lean_inlined
def _shrink(s: ControlSearch, count: int) -> float:
    """Cover the half toward the normal. The matrix maps the unit ball to the ellipsoid. Returns its depth that way."""
    matrix, way, depth = s.matrix, s.rows[STEP], 0.0
    for j in range(count):
        way[j] = 0.0
        for k in range(count):
            way[j] += s.rows[SLOPES, k] * matrix[k, j]
        depth += way[j] * way[j]
    depth = np.sqrt(depth)
    across, ahead = count / np.sqrt(count * count - 1.0), count / (count + 1.0)
    for k in range(count):
        reach = 0.0
        for j in range(count):
            reach += matrix[k, j] * way[j] / depth
        s.rows[CENTRE, k] += reach / (count + 1)
        for j in range(count):
            matrix[k, j] = across * matrix[k, j] + (ahead - across) * reach * way[j] / depth
    return float(depth)


@lean
def ellipsoid_method(t: ControlTables, s: ControlSearch) -> float:
    """Move two or more controls to the highest point that is found in their box, and return the objective there."""
    count, centre = t.bounds.shape[1], s.rows[CENTRE]
    keep(t, s, ORIGIN)
    best = hamiltonian(t, s)
    for tie in range(len(s.sides)):
        s.sides[tie] = _side(t, s, tie)
    for k in range(count):
        centre[k] = s.registers[k, 0]
        for j in range(count):
            s.matrix[k, j] = (j == k) * np.sqrt(count) * (s.box[k, 1] - s.box[k, 0])
        # The start is on a ridge, where neither side is the best point's, so the centre is put a little off it.
        centre[k] += ((s.box[k, 0] + s.box[k, 1]) / 2 - centre[k]) / (10 + np.pi * k)
    for _ in range(_STEPS * count * (count + 1)):
        outside, is_best, terms = -1, False, 0.0
        for k in range(count):
            outside = outside if s.box[k, 0] <= centre[k] <= s.box[k, 1] else k
        if outside < 0:
            best, is_best = _cut_inside(t, s, best)
        for k in range(count):
            if outside >= 0:
                s.rows[SLOPES, k] = (k == outside) * np.sign(s.box[k, 0] - centre[k])
            terms += abs(s.rows[SLOPES, k] * centre[k])
        if not _shrink(s, count) > (_FLAT * (terms + abs(best)) if is_best else 0.0):
            break
    restore(t, s, ORIGIN)
    return best
