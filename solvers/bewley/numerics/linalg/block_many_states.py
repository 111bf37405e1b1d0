"""The block tridiagonal factors for three states or more, by Gauss-Jordan elimination of each block.

An inverse is stored in panels: groups of LANES rows, column by column, so that a panel's column is one SIMD vector.
Rows that only pad the last panel hold numbers that nothing reads. Work in several `parts` eliminates nodes from both
ends toward the middle, and in one part from the first node on.
"""

from typing import Any

import numpy as np

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.jit import inlined, kernel, lean, lean_inlined
from bewley.numerics.linalg.twisted_ordering import INWARD, MIDDLE, OUTWARD, parallel_parts, stage_range
from bewley.numerics.simd import LANES, broadcast, entry, is_zero, load, load_unpadded, store, totals
from bewley.numerics.work_sharing import shared
from bewley.runtime.progress import PULSE_PRODUCTS, pulse

# Where the columns of a panel start while it is eliminated: the rates of leaving the block at all, those of being
# discounted away, and those of jumping to each state.
_EXITS, _LEAKS, _JUMPS = 0, LANES, 2 * LANES
# In a row no longer than this, looking for zeros costs more than it saves.
_SHORT = 12 * LANES
# For each lane: ones in it alone, and ones in the others.
_MASKS = np.stack([np.eye(LANES), 1 - np.eye(LANES)], axis=1)


@inlined
def room(nodes: int, states: int) -> Array:
    return np.empty((nodes, -(-states // LANES), states * LANES))


def factorise(parts: int, down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    """With hundreds of states this takes seconds, so the time limit is checked after each stretch of nodes."""
    nodes, stretch = len(down), max(PULSE_PRODUCTS // len(rates) ** 3, 1)
    if nodes <= stretch:
        return _factorise_at_once(parts, down, up, rates, shift, away)
    inverses, blocks = _workspace(nodes, len(rates))
    for done in range(0, nodes, stretch):
        _go_on(parts, down, up, rates, shift, away, blocks, inverses, done, done + stretch)
        pulse()
    return inverses


@kernel
def _factorise_at_once(parts: int, down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    inverses, blocks = _workspace(len(down), len(rates))
    done: Any = np.int64(0)  # for a literal 0, numba would compile a copy of its own
    _go_on(parts, down, up, rates, shift, away, blocks, inverses, done, len(down))
    return inverses


@kernel
def _workspace(nodes: int, states: int) -> tuple[Array, Array]:
    # The blocks of the two ends lie far enough apart that their threads share no line of the cache.
    return room(nodes, states), np.zeros((3, -(-states // LANES), _JUMPS + states * LANES))


@kernel
def _go_on(
    parts: int,
    down: Array,
    up: Array,
    rates: Array,
    shift: float,
    away: Array,
    blocks: Array,
    inverses: Array,
    done: int,
    until: int,
) -> None:
    """Eliminate the nodes that are from `done` to `until` steps away from an end. The middle one comes last."""
    base, middle = _own_block(rates, shift), _middle(parts, len(down))
    _eliminate_ends(min(parts, 2), down, up, base, away, blocks, inverses, done, until)
    if not done <= middle < until:
        return
    if middle + 1 < len(down):
        _link(blocks[2], base, up, down, middle, middle + 1)
        base = blocks[2]
    _eliminate(middle, middle + 1, 0, down, up, base, away, blocks[0], inverses)


@lean_inlined
def _middle(parts: int, nodes: int) -> int:
    return nodes // 2 if parts > 1 else nodes - 1


@kernel
def _own_block(rates: Array, shift: float) -> Array:
    """What a node's block is before any other node is eliminated."""
    states = len(rates)
    block = np.zeros((-(-states // LANES), _JUMPS + states * LANES))
    for j in range(len(block) * LANES):
        block[j // LANES, _LEAKS + j % LANES] = shift
        for k in range(states if j < states else 0):
            block[j // LANES, _JUMPS + k * LANES + j % LANES] = rates[j, k]
    return block


@shared
def _eliminate_ends(
    part: int,
    parts: int,
    down: Array,
    up: Array,
    base: Array,
    away: Array,
    blocks: Array,
    inverses: Array,
    done: int,
    until: int,
) -> None:
    for end in range(part, 2, parts):
        start, way, outward, inward = (len(down) - 1, -1, up, down) if end else (0, 1, down, up)
        last = start + way * min(until, abs(_middle(parts, len(down)) - start))
        _eliminate(start + way * done, last, way, outward, inward, base, away, blocks[2 * end], inverses)


@lean
def _eliminate(
    first: int,
    last: int,
    way: int,
    outward: Array,
    inward: Array,
    base: Array,
    away: Array,
    block: Array,
    inverses: Array,
) -> None:
    """The nodes from `first` to before `last`, that `way`. For the middle one it is 0, and no rate leads inward.

    The `block` starts as zeros, or as that of the node before.
    """
    (nodes, panels, size), states = inverses.shape, outward.shape[1]
    for i in range(first, last, way or 1):
        _link(block, base, outward, inward, i, min(max(i - (way or 1), 0), nodes - 1))
        for p in range(panels):
            rows, at = i * states + p * LANES, p * (_JUMPS + size)
            leak = load(block, at + _LEAKS)
            leak = leak + load_unpadded(away, rows) if len(away) else leak
            store(block, at + _LEAKS, leak)
            store(block, at + _EXITS, leak + load_unpadded(inward, rows) if way else leak)
        for k in range(states):
            _eliminate_state(block, k, _MASKS)
        for p in range(panels):
            for j in range(0, size, LANES):
                store(inverses, (i * panels + p) * size + j, load(block, p * (_JUMPS + size) + _JUMPS + j))


@lean_inlined
def _link(block: Array, base: Array, outward: Array, inward: Array, node: int, before: int) -> None:
    """Turn the `block` of the node `before` into that of this `node`.

    Whoever moves there comes back in some state, or is discounted away.
    """
    states = outward.shape[1]
    for p in range(len(block)):
        at, leaves = p * block.shape[1], load_unpadded(outward, node * states + p * LANES)
        for k in range(states):
            place = at + _JUMPS + k * LANES
            returning = leaves * entry(inward, before * states + k)
            store(block, place, load(base, place) + returning * load(block, place))
        store(block, at + _LEAKS, load(base, at + _LEAKS) + leaves * load(block, at + _LEAKS))


@lean_inlined
def _eliminate_state(block: Array, state: int, masks: Array) -> None:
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
def solve(parts: int, inverses: Array, down: Array, up: Array, right: Array, transposed: bool) -> Array:
    (nodes, states), width = down.shape, inverses.shape[1] * LANES
    padded, x, middle = np.zeros((nodes, width)), np.empty(nodes * states + LANES), _middle(parts, nodes)
    for stage in (INWARD, MIDDLE, OUTWARD):
        _solve_ends(
            parallel_parts(parts, stage), stage, middle, inverses, down, up, right, transposed, padded
        )
    for i in range(nodes):
        for j in range(0, width, LANES):
            store(x, i * states + j, load(padded, i * width + j))
    return x[: nodes * states].reshape(nodes, states)


@shared
def _solve_ends(
    part: int,
    parts: int,
    stage: int,
    middle: int,
    inverses: Array,
    down: Array,
    up: Array,
    right: Array,
    transposed: bool,
    padded: Array,
) -> None:
    vector = np.empty(padded.shape[1])
    for end in range(part, 2, parts):
        first, last, way = stage_range(stage, end, middle, len(down))
        # The middle node takes in what comes from each end in turn.
        is_first = stage == INWARD or (stage == MIDDLE and not end)
        if is_first or first - way < len(down):
            given = right if is_first else right[:0]
            _carry(first, last, way, inverses, down, up, given, transposed, vector, padded)


@lean
def _carry(
    first: int,
    last: int,
    way: int,
    inverses: Array,
    down: Array,
    up: Array,
    right: Array,
    transposed: bool,
    vector: Array,
    padded: Array,
) -> None:
    """Add to each node of `padded` its inverse times what the node before passes on, with any `right` side."""
    (nodes, panels, size), states = inverses.shape, down.shape[1]
    width, links = panels * LANES, up if (way > 0) == transposed else down
    for i in range(first, last, way):
        before = min(max(i - way, 0), nodes - 1)
        for j in range(0, width, LANES):
            link = load_unpadded(links, (before if transposed else i) * states + j)
            linked = link * load(padded, before * width + j)
            store(vector, j, linked + load_unpadded(right, i * states + j) if len(right) else linked)
        for p in range(panels):
            a = b = c = d = broadcast(0.0)
            if transposed:
                column, final = p * LANES * LANES, size - LANES
                for q in range(panels):
                    at, part = (i * panels + q) * size, load(vector, q * LANES)
                    a = a + part * load(inverses, at + column)
                    b = b + part * load(inverses, at + min(column + LANES, final))
                    c = c + part * load(inverses, at + min(column + 2 * LANES, final))
                    d = d + part * load(inverses, at + min(column + 3 * LANES, final))
                a = totals(a, b, c, d)
            else:
                # Two sums, so that each product need not wait for the one before.
                at = (i * panels + p) * size
                for k in range(0, states - 1, 2):
                    a = a + load(inverses, at + k * LANES) * entry(vector, k)
                    b = b + load(inverses, at + (k + 1) * LANES) * entry(vector, k + 1)
                odd = entry(vector, states - 1) if states % 2 else 0.0
                a = a + b + load(inverses, at + size - LANES) * odd
            store(padded, i * width + p * LANES, load(padded, i * width + p * LANES) + a)


@kernel
def factorise_upward(down: Array, up: Array, rates: Array, away: Array, inverses: Array) -> None:
    """Fill in what `factorise` finds in one part. The nodes may be those of many lines, one after another."""
    base = _own_block(rates, 0.0)
    _eliminate(0, len(down), 1, down, up, base, away, np.zeros(base.shape), inverses)


@kernel
def factorise_switching(
    down: Array,
    up: Array,
    rates: Array,
    away: Array,
    is_barred: Flags,
    sources: np.ndarray,
    targets: np.ndarray,
    switches: Array,
) -> Array:
    """`factorise` in one part, where the rates between states differ by node.

    The chain's `rates` do not lead to a flat node that `is_barred`. Of the further `switches` from flat `sources` to
    `targets`, only those that stay at their node count. The nodes may be those of many lines, one after another.
    """
    nodes, states = down.shape
    # Each flat node's switches are a linked list.
    first, following = np.full(down.size, -1, np.int32), np.empty(len(sources), np.int32)
    for k in range(len(sources)):
        if sources[k] // np.uint32(states) == targets[k] // np.uint32(states):
            following[k], first[sources[k]] = first[sources[k]], k
    inverses, common = room(nodes, states), _own_block(rates, 0.0)
    base, block, way = np.empty(common.shape), np.zeros(common.shape), len(down[:1])
    length = base.size // len(base)
    for i in range(nodes):
        for k in range(0, base.size, LANES):
            store(base, k, load(common, k))
        for state in range(states):
            for panel in range(len(base) if is_barred[i * states + state] else 0):
                store(base, panel * length + _JUMPS + state * LANES, broadcast(0.0))
            k = first[i * states + state]
            while k >= 0:
                base[state // LANES, _JUMPS + (targets[k] - i * states) * LANES + state % LANES] += switches[
                    k
                ]
                k = following[k]
        _eliminate(i, i + 1, way, down, up, base, away, block, inverses)
    return inverses
