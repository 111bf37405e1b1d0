"""The block tridiagonal factors for two states, eliminated from both ends of a line at once.

Each node must wait for the one before it, so two ends take half the time of one. A step's SIMD vector holds the two
states of a low node and those of a high one, until both are the middle node. `outward` rates lead back toward the end
that a node was reached from. With an even number of nodes, the high end's first step is idle.
"""

from bewley.numerics.arrays import Array
from bewley.numerics.jit import lean_inlined
from bewley.numerics.simd import (
    LANES,
    Vector,
    broadcast,
    load,
    load_halves,
    store,
    store_halves,
    swap_halves,
    swap_neighbours,
    vector_of,
)


@lean_inlined
def _places(line: int, nodes: int, step: int) -> tuple[int, int]:
    """Where the step's low and high nodes lie in a flat array."""
    return 2 * (line * nodes + step), 2 * (line * nodes + min(nodes // 2 * 2 - step, nodes - 1))


@lean_inlined
def factorise(down: Array, up: Array, rates: Array, shift: float, away: Array, inverses: Array) -> None:
    """Fill in, by line and step, the diagonals of the two nodes' `inverses` and then their other entries."""
    lines, nodes = len(inverses), len(down) // len(inverses)
    middle, own_jumps = nodes // 2, vector_of(rates[0, 1], rates[1, 0], rates[0, 1], rates[1, 0])
    for line in range(lines):
        # From the nodes further out: the chances of coming back in the other state, and of being discounted away.
        # Each lacks the factor `scale`, so that other work can go on during the division that gives it.
        back = lost = scale = broadcast(0.0)
        busy = vector_of(1.0, 1.0, nodes % 2 * 1.0, nodes % 2 * 1.0)
        for step in range(middle + 1):
            low, high = _places(line, nodes, step)
            outward, inward = load_halves(down, low, up, high), load_halves(up, low, down, high)
            own = load_halves(away, low, away, high) + shift if len(away) else broadcast(shift)
            jumps, leaks = own_jumps + outward * back * scale, own + outward * lost * scale
            if step == middle:
                jumps = jumps + swap_halves(outward * back * scale)
                leaks, inward = leaks + swap_halves(outward * lost * scale), broadcast(0.0)
            exits = leaks + inward
            others = swap_neighbours(exits + jumps)
            scale, busy = busy / (exits * others + swap_neighbours(exits) * jumps), broadcast(1.0)
            at = 2 * LANES * (line * (middle + 1) + step)
            store(inverses, at, others * scale)
            store(inverses, at + LANES, jumps * scale)
            back, lost = jumps * swap_neighbours(inward), others * leaks + jumps * swap_neighbours(leaks)


@lean_inlined
def _inverse(inverses: Array, line: int, step: int, transposed: bool) -> tuple[Vector, Vector]:
    at = 2 * LANES * (line * inverses.shape[1] + step)
    across = load(inverses, at + LANES)
    return load(inverses, at), swap_neighbours(across) if transposed else across


@lean_inlined
def solve(
    inverses: Array, down: Array, up: Array, right: Array, x: Array, line: int, transposed: bool
) -> None:
    """Fill in one `line` of `x`, which may be `right`."""
    nodes, middle, t = len(down) // len(inverses), inverses.shape[1] - 1, int(transposed)
    below, above = (up, down) if transposed else (down, up)
    low, high = _places(line, nodes, 0)
    given, link, last = load_halves(right, low, right, high), broadcast(0.0), broadcast(0.0)
    for step in range(middle):
        own, across = _inverse(inverses, line, step, transposed)
        last = _carried(own * given + across * swap_neighbours(given), own, across, link, last)
        next_low, next_high = _places(line, nodes, step + 1)
        # Read before it is written: an idle step has the next one's node.
        given = load_halves(right, next_low, right, next_high)
        link = load_halves(below, low if t else next_low, above, high if t else next_high)
        store_halves(x, low, high, last)
        low, high = next_low, next_high
    own, across = _inverse(inverses, line, middle, transposed)
    given = given + link * last + swap_halves(link * last)
    last = own * given + across * swap_neighbours(given)
    store_halves(x, low, high, last)
    for step in range(middle - 1, -1, -1):
        own, across = _inverse(inverses, line, step, transposed)
        next_low, next_high = _places(line, nodes, step)
        link = load_halves(above, low if t else next_low, below, high if t else next_high)
        low, high = next_low, next_high
        last = _carried(load_halves(x, low, x, high), own, across, link, last)
        store_halves(x, low, high, last)


@lean_inlined
def _carried(known: Vector, own: Vector, across: Vector, link: Vector, last: Vector) -> Vector:
    """known + inverse (link last), ordered so that the fewest operations wait for `last`."""
    return known + own * link * last + across * swap_neighbours(link) * swap_neighbours(last)
