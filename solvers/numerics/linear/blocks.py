"""Factors of (shift - G), for a generator G that moves one node along an axis or jumps between states.

Ordered by node, then state, the matrix is block tridiagonal with diagonal off-blocks. Eliminating nodes from
the first upward leaves one dense block a node, whose inverse is stored. No pivot is formed by subtraction: each
is the sum of the rates that leave its state (Grassmann, Taksar and Heyman), so the factors stay accurate, and
non-negative, however small the shift.
"""

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import inlined, kernel, lean_inlined
from solvers.numerics.lanes import LANES, entry, everywhere, is_zero, load, load_unpadded, store, totals
from solvers.numerics.linear import pairs
from solvers.numerics.sharing import shared, stretch

# Where the columns of a panel start while it is eliminated: the rates of leaving the block at all, those of being
# discounted away, and those of jumping to each state.
_EXITS, _LEAKS, _JUMPS = 0, LANES, 2 * LANES
# In a row no longer than this, looking for zeros costs more than it saves.
_SHORT = 12 * LANES
_packed = np.ascontiguousarray


def factorise(down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    """The inverse of each node's block. Beyond two states, it is laid out in panels of LANES rows, column by column.

    `away` has each node's rate of leaving the axis altogether, or is empty. The choice of a kernel is made here, so
    that only those that are needed are compiled.
    """
    inverses, fill = _room(len(down), len(rates), 1), _factorise_few if len(rates) <= 2 else _factorise_blocks
    fill(_packed(down), _packed(up), rates, shift, _packed(away), inverses)
    return inverses


def solve(inverses: Array, down: Array, up: Array, right: Array, transposed: bool) -> Array:
    """x with (shift - G) x = right, or with the transposed matrix, on one line."""
    if down.shape[1] > 2:
        return solve_blocks(inverses, _packed(down), _packed(up), _packed(right), transposed)
    solve_few(
        inverses,
        _packed(down),
        _packed(up),
        _packed(right),
        x := np.empty(right.shape),
        0,
        len(x),
        transposed,
    )
    return x


def factorise_lines(parts: int, down: Array, up: Array, rates: Array, away: Array) -> Array:
    """The same inverses for arrays by line, node and state. No rate leads off a line."""
    lines, nodes, states = down.shape
    return _factorise_in_parts(min(parts, lines), down, up, rates, away, _room(nodes, states, lines))


def _room(nodes: int, states: int, lines: int) -> Array:
    if states == 2:
        return np.empty((lines, nodes // 2 + 1, 2 * LANES))
    return np.empty((lines * nodes, -(-states // LANES), states * LANES if states > 1 else 1))


@kernel
def _factorise_in_parts(
    parts: int, down: Array, up: Array, rates: Array, away: Array, inverses: Array
) -> Array:
    _factorise_part(parts, down, up, rates, away, inverses)
    return inverses


@shared
def _factorise_part(
    part: int, parts: int, down: Array, up: Array, rates: Array, away: Array, inverses: Array
) -> None:
    (first, last), rows, shape = stretch(part, parts, len(down)), len(inverses) // len(down), (-1, len(rates))
    falls, rises, exits = (
        down[first:last].reshape(shape),
        up[first:last].reshape(shape),
        away[first:last].reshape(shape),
    )
    into = inverses[first * rows : last * rows]
    if len(rates) <= 2:
        _factorise_few(falls, rises, rates, 0.0, exits, into)
    else:
        _factorise_blocks(falls, rises, rates, 0.0, exits, into)


@inlined
def solve_few(
    inverses: Array, down: Array, up: Array, right: Array, x: Array, line: int, nodes: int, transposed: bool
) -> None:
    """`solve` for one state or two, on one `line` of so many `nodes`. `x` may be `right`."""
    if down.shape[1] == 2:
        pairs.solve(inverses, down, up, right, x, line, transposed)
        return
    from_below, from_above = (up, down) if transposed else (down, up)
    start, end, t, last = line * nodes, (line + 1) * nodes, int(transposed), 0.0
    for i in range(start, end):
        weight, link = entry(inverses, i), entry(from_below, max(i - t, start))
        x.flat[np.uint64(i)] = last = weight * link * last + weight * entry(right, i)
    for i in range(end - 2, start - 1, -1):
        x.flat[np.uint64(i)] = last = entry(inverses, i) * entry(from_above, i + t) * last + entry(x, i)


@kernel
def _factorise_few(down: Array, up: Array, rates: Array, shift: float, away: Array, inverses: Array) -> None:
    if len(rates) == 2:
        pairs.factorise(down, up, rates, shift, away, inverses)
        return
    lost = 0.0
    for i in range(len(down)):
        leak = (shift + away[i, 0] if len(away) else shift) + down[i, 0] * lost
        inverses[i, 0, 0], lost = 1 / (leak + up[i, 0]), leak / (leak + up[i, 0])


@kernel
def _factorise_blocks(
    down: Array, up: Array, rates: Array, shift: float, away: Array, inverses: Array
) -> None:
    """Rows that only pad a panel hold zeros, and rates of other nodes that nothing reads."""
    (nodes, panels, size), states = inverses.shape, len(rates)
    jumps = np.zeros((panels, size))
    block, masks = np.zeros((panels, _JUMPS + size)), np.zeros((LANES, 2, LANES))
    for j in range(states):
        for k in range(states):
            jumps[j // LANES, k * LANES + j % LANES] = rates[j, k]
    for j in range(LANES):
        for k in range(LANES):
            masks[j, int(j != k), k] = 1.0
    for i in range(nodes):
        for p in range(panels):
            rows = i * states + p * LANES
            at = p * (_JUMPS + size)
            below = max(i - 1, 0) * states
            falls = load_unpadded(down, rows)
            # Whoever moves down a node comes back up in some state, or is discounted away.
            for k in range(states):
                back = falls * entry(up, below + k) * load(block, at + _JUMPS + k * LANES)
                store(block, at + _JUMPS + k * LANES, load(jumps, p * size + k * LANES) + back)
            leak = falls * load(block, at + _LEAKS) + shift
            leak = leak + load_unpadded(away, rows) if len(away) else leak
            store(block, at + _LEAKS, leak)
            store(block, at + _EXITS, leak + load_unpadded(up, rows))
        for k in range(states):
            _eliminate(block, k, masks)
        for p in range(panels):
            for j in range(0, size, LANES):
                store(inverses, (i * panels + p) * size + j, load(block, p * (_JUMPS + size) + _JUMPS + j))


@lean_inlined
def _eliminate(block: Array, state: int, masks: Array) -> None:
    """One step of Gauss and Jordan's, which turns that state's column of jumps into the inverse's.

    Zeros are skipped: with a diffusion, and savers above dissavers, a block is nearly triangular.
    """
    length, lane, column = block.shape[1], state % LANES, _JUMPS + state * LANES
    home, end = state // LANES * length, length
    while length > _SHORT and end > column + LANES and entry(block, home + lane + end - LANES) == 0:
        end -= LANES
    pivot = entry(block, home + lane + _EXITS)
    for later in range(column + LANES, end, LANES):
        pivot += entry(block, home + lane + later)
    reciprocal = 1 / pivot
    for at in range(0, block.size, length):
        if at != home and not is_zero(load(block, at + column)):
            shares = load(block, at + column) * reciprocal
            for j in range(0, end, LANES):
                store(block, at + j, load(block, at + j) + shares * entry(block, home + lane + j))
            store(block, at + column, shares)
    own, others = load(masks, 2 * lane * LANES), load(masks, (2 * lane + 1) * LANES)
    shares = (load(block, home + column) * others + own) * reciprocal
    for j in range(home, home + end, LANES):
        store(block, j, load(block, j) * others + shares * entry(block, j + lane))
    store(block, home + column, shares)


@kernel
def solve_blocks(inverses: Array, down: Array, up: Array, right: Array, transposed: bool) -> Array:
    (nodes, panels, size), states, t = inverses.shape, down.shape[1], int(transposed)
    width, nothing = panels * LANES, everywhere(0.0)
    padded = np.zeros((nodes, width))
    x = np.empty(nodes * states + LANES)
    vector = np.empty(width)
    from_below, from_above = (up, down) if transposed else (down, up)
    # Up through the nodes, then down again.
    for step in range(2 * nodes - 1):
        i = step if step < nodes else 2 * nodes - 2 - step
        for j in range(0, width, LANES):
            if step < nodes:
                linked = load_unpadded(from_below, max(i - t, 0) * states + j) * load(
                    padded, max(i - 1, 0) * width + j
                )
                store(vector, j, linked + load_unpadded(right, i * states + j))
            else:
                store(
                    vector,
                    j,
                    load_unpadded(from_above, (i + t) * states + j) * load(padded, (i + 1) * width + j),
                )
        for p in range(panels):
            a = b = c = d = nothing
            if transposed:
                first, last = p * LANES * LANES, size - LANES
                for q in range(panels):
                    at, part = (i * panels + q) * size, load(vector, q * LANES)
                    a = a + part * load(inverses, at + first)
                    b = b + part * load(inverses, at + min(first + LANES, last))
                    c = c + part * load(inverses, at + min(first + 2 * LANES, last))
                    d = d + part * load(inverses, at + min(first + 3 * LANES, last))
                a = totals(a, b, c, d)
            else:
                for k in range(states):
                    a = a + load(inverses, (i * panels + p) * size + k * LANES) * entry(vector, k)
            store(padded, i * width + p * LANES, load(padded, i * width + p * LANES) + a)
    for i in range(nodes):
        for j in range(0, width, LANES):
            store(x, i * states + j, load(padded, i * width + j))
    return x[: nodes * states].reshape(nodes, states)
