"""Block tridiagonal factors of shift I - G (the block Thomas algorithm), for a generator G on one axis and a chain.

Ordered by node and then state, the matrix is block tridiagonal with diagonal off-blocks. Eliminating the nodes in turn
leaves one dense block a node,

    B[i] = shift I + diag(down[i] + up[i] + away[i]) - Q - diag(down[i]) B[i - 1]^-1 diag(up[i - 1]),

where Q is the chain's generator. The inverses are stored. No pivot is formed by subtraction: each is the sum of the
rates that leave its state (Grassmann, Taksar and Heyman, 1985). So the factors stay accurate, and non-negative, however
small the shift.
"""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import inlined, kernel, lean_inlined
from bewley.numerics.linalg import block_many_states, block_two_states
from bewley.numerics.simd import LANES, entry
from bewley.numerics.threads import parts_for
from bewley.numerics.work_sharing import part_range, shared

# A node's dense block is as much work as one node on two axes for every so many of its entries.
_ENTRIES = 12


def factorise(down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    """The inverse of each node's block, in a layout that only `solve` reads.

    The kernel is chosen here by the number of states, so that only those that are needed are compiled.

    Args:
        down, up: (node, state), the rates of moving along the axis.
        rates: (state, state), the chain's, with a zero diagonal.
        away: (node, state), the rate of exit. It may be empty.
    """
    given = np.ascontiguousarray(down), np.ascontiguousarray(up), rates, shift, np.ascontiguousarray(away)
    return block_many_states.factorise(_parts(down), *given) if len(rates) > 2 else _factorise_few(*given)


def solve(inverses: Array, down: Array, up: Array, right: Array, transposed: bool) -> Array:
    """The x (node, state) with (shift I - G) x = right, or with the transposed matrix, from `factorise`'s inverses."""
    given = inverses, np.ascontiguousarray(down), np.ascontiguousarray(up), np.ascontiguousarray(right)
    if down.shape[1] > 2:
        return block_many_states.solve(_parts(down), *given, transposed)
    solve_few(*given, x := np.empty(right.shape), 0, len(x), transposed)
    return x


def _parts(rates: Array) -> int:
    return parts_for(rates.size * rates.shape[1] // _ENTRIES)


@kernel
def factorise_lines(parts: int, down: Array, up: Array, rates: Array, away: Array) -> Array:
    """The inverses of a sweep, whose arrays are by line, node and state. No rate leads off a line."""
    lines, nodes, states = down.shape
    inverses = _room(lines, nodes, states) if states <= 2 else block_many_states.room(lines * nodes, states)
    _factorise_part(min(parts, lines), down, up, rates, away, inverses)
    return inverses


@shared
def _factorise_part(
    part: int, parts: int, down: Array, up: Array, rates: Array, away: Array, inverses: Array
) -> None:
    first, last = part_range(part, parts, len(down))
    rows, shape = len(inverses) // len(down), (-1, len(rates))
    own = slice(first, last)
    falls, rises, exits = down[own].reshape(shape), up[own].reshape(shape), away[own].reshape(shape)
    into = inverses[first * rows : last * rows]
    if has_few(inverses, len(rates)):
        _fill_few(falls, rises, rates, 0.0, exits, into)
    else:
        block_many_states.factorise_upward(falls, rises, rates, exits, into)


@inlined
def has_few(inverses: Array, states: int) -> bool:
    """Whether `solve_few` reads these inverses. Two states that switch, or on one node, are laid out as many."""
    return states == 1 or (states == 2 and inverses.shape[1] > 1)


@inlined
def solve_few(
    inverses: Array, down: Array, up: Array, right: Array, x: Array, line: int, nodes: int, transposed: bool
) -> None:
    """`solve` for one state or two, on one `line` of so many `nodes`. `x` may be `right`."""
    if down.shape[1] == 2:
        block_two_states.solve(inverses, down, up, right, x, line, transposed)
        return
    from_below, from_above = (up, down) if transposed else (down, up)
    start, end, t, last = line * nodes, (line + 1) * nodes, int(transposed), 0.0
    for i in range(start, end):
        weight, link = entry(inverses, i), entry(from_below, max(i - t, start))
        x.flat[np.uint64(i)] = last = weight * link * last + weight * entry(right, i)
    for i in range(end - 2, start - 1, -1):
        x.flat[np.uint64(i)] = last = entry(inverses, i) * entry(from_above, i + t) * last + entry(x, i)


@inlined
def _room(lines: int, nodes: int, states: int) -> Array:
    return np.empty((lines, nodes // 2 + 1, 2 * LANES) if states == 2 else (lines * nodes, 1, 1))


@kernel
def _factorise_few(down: Array, up: Array, rates: Array, shift: float, away: Array) -> Array:
    inverses = _room(1, len(down), len(rates))
    _fill_few(down, up, rates, shift, away, inverses)
    return inverses


@lean_inlined
def _fill_few(down: Array, up: Array, rates: Array, shift: float, away: Array, inverses: Array) -> None:
    if len(rates) == 2:
        block_two_states.factorise(down, up, rates, shift, away, inverses)
        return
    lost = 0.0
    for i in range(len(down)):
        leak = (shift + away[i, 0] if len(away) else shift) + down[i, 0] * lost
        inverses[i, 0, 0], lost = 1 / (leak + up[i, 0]), leak / (leak + up[i, 0])
