"""An active-set Newton method in all the controls at once, along the ridges that `min`, `max` and `abs` make.

With each min(a, b) written as the blend s a + (1 - s) b, the objective is smooth, and its maximum is a saddle point:
the highest over the controls of the lowest over the shares s in [0, 1]. A share strictly between is the multiplier of a
= b, so these are the Karush-Kuhn-Tucker conditions, and the method is sequential quadratic programming (Nocedal and
Wright, Numerical Optimization, chapter 18). It needs a start near the maximum.
"""

import numpy as np

from bewley.numerics.formulas.programs import first_is_taken
from bewley.numerics.hjb.hamiltonian import (
    BENDS,
    ORIGIN,
    SIZES,
    SLOPES,
    STEP,
    ControlSearch,
    ControlTables,
    along,
    hamiltonian,
    keep,
    measure,
    move,
    restore,
)
from bewley.numerics.jit import lean, lean_inlined

_MOST_STEPS = 12
# After a step of this share of each variable's size, the next would be lost in rounding.
_LAST_STEP = 1e-7
# Shares of a row that are put on its diagonal, so that flat directions and repeated kinks have a pivot. The first is
# above the rounding that the second causes, which is 1e-16 over it.
_CONTROL_PIVOT, _SHARE_PIVOT = 1e-8, 1e-7
# Two branches meet where they differ by less than this share of what the controls contribute to that difference.
_MEETING = 1e-7
# The objective may fall by this share of its terms, since a steep branch magnifies rounding.
_ROUNDING = 1e-9


@lean_inlined
def _meets(t: ControlTables, s: ControlSearch, first: int, second: int) -> bool:
    """Whether two registers are equal, as far as the search can tell."""
    reach = 0.0
    for k in range(t.bounds.shape[1]):
        along(t, t.code, s, k, -1)
        reach += abs(s.registers[first, 1] - s.registers[second, 1])
    return bool(abs(s.registers[first, 0] - s.registers[second, 0]) <= _MEETING * reach)


@lean
def may_be_on_ridge(t: ControlTables, s: ControlSearch) -> bool:
    """Whether several controls together could improve a point that none can improve alone.

    That needs a kink or a discontinuity that they share, or slopes that do not exist, as at the origin of sqrt(k l).
    """
    count, ties, held = t.bounds.shape[1], t.kinks.ties, 0
    measure(t, s)
    for k in range(len(ties)):
        if _meets(t, s, ties[k, 0], ties[k, 1]):
            return True
    for k in range(count):
        held += not s.box[k, 0] < s.registers[k, 0] < s.box[k, 1] or s.registers[k, 0] == 0
    lacks_slope = False
    for k in range(count if held > 1 else 0):
        lacks_slope |= np.isnan(along(t, t.code, s, k, -1)[1])
    return lacks_slope


@lean
def take_branches(t: ControlTables, s: ControlSearch, finds_ridges: bool) -> None:
    """Give each share to the branch that holds at the controls, or half of it where the two meet."""
    blends = t.kinks.blends
    measure(t, s)
    hamiltonian(t, s)
    for k in range(len(blends)):
        is_shared = finds_ridges and _meets(t, s, blends[k, 0], blends[k, 1])
        s.registers[blends[k, 2], 0] = 0.5 if is_shared else _branch(t, s, k)


@lean_inlined
def _branch(t: ControlTables, s: ControlSearch, k: int) -> float:
    blends = t.kinks.blends
    return 1.0 * first_is_taken(blends[k, 3], s.registers[blends[k, 0], 0], s.registers[blends[k, 1], 0])


@lean_inlined
def _free_variables(t: ControlTables, s: ControlSearch) -> int:
    """List those that no bound holds, shares first, and fill in their slopes and bends. -1 if one has no slope."""
    count, code, found = t.bounds.shape[1], t.kinks.blended, 0
    along(t, code, s, -1, -1)
    for k in range(len(s.places) - 1, -1, -1):
        x = s.registers[s.places[k], 0]
        if s.box[k, 0] == s.box[k, 1] or (k >= count and x == _branch(t, s, k - count)):
            continue
        _, slope, bend = along(t, code, s, k, -1)
        if k < count and ((x <= s.box[k, 0] and slope <= 0) or (x >= s.box[k, 1] and slope >= 0)):
            continue
        if not abs(slope + bend) < np.inf:
            return -1
        s.free[found], s.rows[SLOPES, found], s.rows[BENDS, found] = k, slope, bend
        found += 1
    return found


@lean_inlined
def _fill_matrix(t: ControlTables, s: ControlSearch, size: int) -> None:
    """The second derivatives, from bends along pairs of variables. Those among shares vanish at the saddle point."""
    count, matrix, bends = t.bounds.shape[1], s.matrix, s.rows[BENDS]
    for i in range(size):
        is_control = s.free[i] < count
        matrix[i, i] = bends[i] if is_control else 0.0
        for j in range(i):
            both = along(t, t.kinks.blended, s, s.free[i], s.free[j])[2] if is_control else np.nan
            matrix[i, j] = matrix[j, i] = (both - bends[i] - bends[j]) / 2 if is_control else 0.0
    for i in range(size):
        largest = abs(s.rows[SLOPES, i])
        for j in range(size):
            largest = max(largest, abs(matrix[i, j]))
        matrix[i, i] += (-_CONTROL_PIVOT if s.free[i] < count else _SHARE_PIVOT) * (largest or 1.0)


@lean_inlined
def _solve(t: ControlTables, s: ControlSearch, size: int) -> bool:
    """Fill in Newton's step. False unless every control's pivot is negative, as it is near a maximum."""
    matrix, step = s.matrix, s.rows[STEP]
    for i in range(size):
        step[i] = -s.rows[SLOPES, i]
    for i in range(size):
        if s.free[i] < t.bounds.shape[1] and not matrix[i, i] < 0:
            return False
        for j in range(i + 1, size):
            factor = matrix[j, i] / matrix[i, i]
            step[j] -= factor * step[i]
            for k in range(i, size):
                matrix[j, k] -= factor * matrix[i, k]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            step[i] -= matrix[i, k] * step[k]
        step[i] /= matrix[i, i]
    return True


@lean_inlined
def _advance(s: ControlSearch, size: int) -> bool:
    """Take the step as far as the first bound. True if it was too short to matter."""
    share, longest, stopped = 1.0, 0.0, -1
    for i in range(size):
        k, step = s.free[i], s.rows[STEP, i]
        room = (s.box[k, int(step > 0)] - s.registers[s.places[k], 0]) / (step * s.rows[SIZES, k])
        share, stopped = (room, i) if 0 < room < share else (share, stopped)
        longest = max(longest, abs(step))
    for i in range(size):
        k, step = s.free[i], s.rows[STEP, i]
        moved = s.registers[s.places[k], 0] + share * step * s.rows[SIZES, k]
        move(s, k, step * np.inf if i == stopped else moved)
    return longest < _LAST_STEP


@lean
def active_set_newton(t: ControlTables, s: ControlSearch) -> float:
    """Move from the controls and shares to a saddle point that is no lower, and return the objective there.

    Where none is found, the controls stay and the result is NaN.
    """
    keep(t, s, ORIGIN)
    start = hamiltonian(t, s)
    for _ in range(_MOST_STEPS):
        measure(t, s)
        size = _free_variables(t, s)
        if size < 0:
            break
        _fill_matrix(t, s, size)
        if not _solve(t, s, size):
            break
        if _advance(s, size):
            reached = hamiltonian(t, s)
            if reached >= start - _ROUNDING * (abs(start) + abs(s.registers[t.outputs[0], 0])):
                return reached
            break
    restore(t, s, ORIGIN)
    return np.nan
