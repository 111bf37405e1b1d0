"""Factors of (shift - G), for a generator G that moves one node along an axis or jumps between states.

Ordered by node, then state, the matrix is block tridiagonal with diagonal off-blocks. Eliminating nodes from
the first upward leaves one dense block a node, whose inverse is stored. No pivot is formed by subtraction: each
is the sum of the rates that leave its state (Grassmann, Taksar and Heyman), so the factors stay accurate, and
non-negative, however small the shift.
"""

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import kernel
from solvers.numerics.simd import LANES, blend, dot


@kernel
def factorise(down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    """The inverse of each node's block. Beyond two states, rows are padded to a multiple of LANES.

    `away` has each node's rate of leaving the axis altogether, or is empty.
    """
    if down.shape[1] == 2:
        return _factorise_pairs(down, up, rates, shift, away)
    return _factorise_blocks(down, up, rates, shift, away)


@kernel
def solve(inverses: Array, down: Array, up: Array, right: Array, transposed: bool) -> Array:
    """x with (shift - G) x = right, or with the transposed matrix."""
    if down.shape[1] == 2:
        return _solve_pairs(inverses, down, up, right, transposed)
    return _solve_blocks(inverses, down, up, right, transposed)


@kernel
def _factorise_pairs(down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    inverses = np.empty((len(down), 2, 2))
    rate01, rate10 = rates[0, 1], rates[1, 0]
    # From the node below: the chances of coming back up in the other state, and of being discounted away.
    back01 = back10 = lost0 = lost1 = 0.0
    for i in range(len(down)):
        jump01, jump10 = rate01 + down[i, 0] * back01, rate10 + down[i, 1] * back10
        leak0, leak1 = shift + down[i, 0] * lost0, shift + down[i, 1] * lost1
        if len(away):
            leak0, leak1 = leak0 + away[i, 0], leak1 + away[i, 1]
        exit0, exit1 = leak0 + up[i, 0], leak1 + up[i, 1]
        total0, total1 = exit0 + jump01, exit1 + jump10
        scale = 1 / (exit0 * total1 + exit1 * jump01)
        inverses[i, 0, 0], inverses[i, 0, 1] = total1 * scale, jump01 * scale
        inverses[i, 1, 0], inverses[i, 1, 1] = jump10 * scale, total0 * scale
        back01, back10 = jump01 * up[i, 1] * scale, jump10 * up[i, 0] * scale
        lost0, lost1 = (total1 * leak0 + jump01 * leak1) * scale, (jump10 * leak0 + total0 * leak1) * scale
    return inverses


@kernel
def _solve_pairs(inverses: Array, down: Array, up: Array, right: Array, transposed: bool) -> Array:
    nodes = len(down)
    x = np.empty((nodes, 2))
    flat, t = inverses.reshape(nodes, 4), int(transposed)
    from_below, from_above = (up, down) if transposed else (down, up)
    x0 = x1 = 0.0
    for i in range(nodes):
        w00, w01, w10, w11 = flat[i, 0], flat[i, 1 + t], flat[i, 2 - t], flat[i, 3]
        link0, link1, b0, b1 = (
            from_below[max(i - t, 0), 0],
            from_below[max(i - t, 0), 1],
            right[i, 0],
            right[i, 1],
        )
        x0, x1 = (
            w00 * b0 + w01 * b1 + w00 * link0 * x0 + w01 * link1 * x1,
            w10 * b0 + w11 * b1 + w10 * link0 * x0 + w11 * link1 * x1,
        )
        x[i, 0], x[i, 1] = x0, x1
    for i in range(nodes - 2, -1, -1):
        w00, w01, w10, w11 = flat[i, 0], flat[i, 1 + t], flat[i, 2 - t], flat[i, 3]
        link0, link1 = from_above[i + t, 0], from_above[i + t, 1]
        x0, x1 = x[i, 0] + w00 * link0 * x0 + w01 * link1 * x1, x[i, 1] + w10 * link0 * x0 + w11 * link1 * x1
        x[i, 0], x[i, 1] = x0, x1
    return x


@kernel
def _factorise_blocks(down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    nodes, states = down.shape
    width = -(-states // LANES) * LANES
    size = states * width
    inverses = np.zeros((nodes, states, width))
    jumps, own, ups = np.zeros((states, width)), np.zeros((states, width)), np.zeros(width)
    for j in range(states):
        for k in range(states):
            own[j, k] = rates[j, k]
    leak, lost, exits = np.empty(states), np.zeros(states), np.empty(states)
    for i in range(nodes):
        at = i * size
        blend(jumps, 0, 0.0, own, 0, 1.0, size)
        for j in range(states):
            leak[j] = shift + down[i, j] * lost[j] + (away[i, j] if len(away) else 0.0)
            exits[j] = leak[j] + up[i, j]
            inverses[i, j, j] = 1.0
            if down[i, j] > 0:
                rate = down[i, j]
                for k in range(width):
                    jumps[j, k] += rate * inverses[np.uint64(i - 1), j, k] * ups[k]
        # Zeros are skipped: with a diffusion, and savers above dissavers, a block is nearly triangular.
        for k in range(states):
            pivot = exits[k]
            for later in range(k + 1, states):
                pivot += jumps[k, np.uint64(later)]
            reciprocal = 1 / pivot
            exits[k], leak[k] = exits[k] * reciprocal, leak[k] * reciprocal
            # So far a row of the inverse ends at the pivot, and a row of `jumps` matters only beyond it.
            skip = k // LANES * LANES
            row, filled = k * width, skip + LANES
            blend(jumps, row + skip, reciprocal, own, 0, 0.0, width - skip)
            blend(inverses, at + row, reciprocal, own, 0, 0.0, filled)
            for later in range(k + 1, states):
                u = np.uint64(later)
                rate = jumps[u, k]
                if rate != 0:
                    exits[u] += rate * exits[k]
                    leak[u] += rate * leak[k]
                    blend(jumps, later * width + skip, 1.0, jumps, row + skip, rate, width - skip)
                    blend(inverses, at + later * width, 1.0, inverses, at + row, rate, filled)
        for k in range(states - 1, -1, -1):
            total = leak[k]
            for j in range(states - 1, k, -1):
                chance = jumps[np.uint64(k), np.uint64(j)]
                if chance != 0:
                    total += chance * lost[j]
                    blend(inverses, at + k * width, 1.0, inverses, at + j * width, chance, width)
            lost[k], ups[k] = total, up[i, k]
    return inverses


@kernel
def _solve_blocks(inverses: Array, down: Array, up: Array, right: Array, transposed: bool) -> Array:
    nodes, states, width = inverses.shape
    x = np.zeros((nodes, states))
    vector, product, t = np.zeros(width), np.zeros(width), int(transposed)
    from_below, from_above = (up, down) if transposed else (down, up)
    # Up through the nodes, then down again.
    for step in range(2 * nodes - 1):
        i = step if step < nodes else 2 * nodes - 2 - step
        if step < nodes:
            for j in range(states):
                vector[j] = right[i, j] + from_below[max(i - t, 0), j] * product[j]
        else:
            for j in range(states):
                vector[j] = from_above[i + t, j] * x[i + 1, j]
        at = i * states * width
        if transposed:
            for j in range(states):
                blend(product, 0, 1.0 if j else 0.0, inverses, at + j * width, vector[j], width)
        else:
            for j in range(states):
                product[j] = dot(inverses, at + j * width, vector, width)
        for j in range(states):
            x[i, j] += product[j]
    return x
