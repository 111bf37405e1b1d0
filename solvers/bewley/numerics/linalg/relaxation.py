"""Relaxation for shift I - G: each state's tridiagonal system is solved exactly, and the jumps are iterated over.

Each pass shrinks the error by at least q/(q + shift), for the fastest rate q of leaving a state. So over a short time
step it gains about a digit, at a small part of the cost of the block factors. Nothing is subtracted, so mass stays
non-negative.
"""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.simd import LANES, absolute, broadcast, entry, load, load_unpadded, store

# Beyond about so many passes, the block factors cost less.
_MOST_PASSES = 16


def is_quick(jump_rate: float, shift: float, slack: float) -> bool:
    """Whether `relax` is sure to reach the `slack`, where no state is left faster than at the `jump_rate`."""
    return (jump_rate / (jump_rate + shift)) ** _MOST_PASSES < slack


@kernel
def relax(
    down: Array,
    up: Array,
    rates: Array,
    shift: float,
    away: Array,
    right: Array,
    transposed: bool,
    slack: float,
) -> Array:
    """x with (shift - G) x = right, or with the transposed matrix, to within the share `slack` of its size.

    `away` is as for the block factors, and is not negative.
    """
    (nodes, states), t = down.shape, int(transposed)
    # Rows are padded to whole lanes, in which x stays zero.
    width = -(-states // LANES) * LANES
    jumps, outflows, is_state = np.zeros((states, width)), np.zeros(width), np.zeros(width)
    fastest = 0.0
    for j in range(states):
        for k in range(states):
            jumps[k, j] = rates[k, j] if transposed else rates[j, k]
            outflows[j] += rates[j, k]
        is_state[j], fastest = 1.0, max(fastest, outflows[j])
    from_below, from_above = (up, down) if transposed else (down, up)
    work, lost, sums = np.empty((6, nodes, width)), np.zeros(width), np.empty((2, LANES))
    pivots, belows, aboves, given, ascent, x = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(nodes):
        for j in range(0, width, LANES):
            at, source = i * width + j, i * states + j
            own = load_unpadded(away, source) + shift if len(away) else broadcast(shift)
            leak = own + load(outflows, j) + load_unpadded(down, source) * load(lost, j)
            pivot = broadcast(1.0) / (leak + load_unpadded(up, source))
            store(lost, j, leak * pivot)
            store(pivots, at, pivot)
            store(belows, at, pivot * load_unpadded(from_below, max(i - t, 0) * states + j))
            store(aboves, at, pivot * load_unpadded(from_above, min(i + t, nodes - 1) * states + j))
            store(given, at, load_unpadded(right, source) * load(is_state, j))
            store(x, at, load(given, at) / own)
    for _ in range(_MOST_PASSES):
        moved = size = broadcast(0.0)
        for j in range(0, width, LANES):
            linked = broadcast(0.0)
            for i in range(nodes):
                known = load(given, i * width + j)
                for k in range(states):
                    known = known + load(jumps, k * width + j) * entry(x, i * width + k)
                linked = known * load(pivots, i * width + j) + load(belows, i * width + j) * linked
                store(ascent, i * width + j, linked)
            linked = broadcast(0.0)
            for at in range((nodes - 1) * width + j, -1, -width):
                linked = load(ascent, at) + load(aboves, at) * linked
                moved, size = moved + absolute(linked - load(x, at)), size + absolute(linked)
                store(x, at, linked)
        store(sums, 0, moved)
        store(sums, LANES, size)
        # The passes to come would together move it by at most this.
        if not sums[0].sum() * fastest / shift > slack * sums[1].sum():
            break
    solved = np.empty(nodes * states + LANES)
    for i in range(nodes):
        for j in range(0, width, LANES):
            store(solved, i * states + j, load(x, i * width + j))
    return solved[: nodes * states].reshape(nodes, states)
