"""Line Gauss-Seidel sweeps for (shift I - G) x = right on two controlled axes.

A sweep solves each line of one axis exactly, given the lines beside it. It takes the lines in from both ends and out
again, so it follows agents until they reverse direction (Saad, Iterative Methods for Sparse Linear Systems, 2003).

Arrays here are (line, node, state). `rates` stacks four: down and up a line, then to the line below and above. `lost`
is the shift plus any rate of exit. Calling a sweep fills `into` with the iterate that follows `x`.
"""

from functools import lru_cache

import numpy as np

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.jit import kernel, lean, lean_inlined
from bewley.numerics.linalg import block_many_states, block_tridiagonal
from bewley.numerics.linalg.twisted_ordering import INWARD, MIDDLE, OUTWARD, parallel_parts, stage_range
from bewley.numerics.markov.chains import Chain
from bewley.numerics.simd import LANES, broadcast, entry, load, store
from bewley.numerics.threads import parts_for
from bewley.numerics.work_sharing import part_range, shared


class BlockSweep:
    """A line is solved with all its exogenous states, so their jumps cost no sweeps however fast they are."""

    def __init__(self, rates: Array, chain: Chain, lost: Array) -> None:
        self._rates, parts = rates, parts_for(rates[0].size)
        self._inverses = block_tridiagonal.factorise_lines(
            parts, rates[0], rates[1], chain.rates, _leaving(rates, lost)
        )

    def __call__(self, x: Array, right: Array, transposed: bool, into: Array) -> Array:
        _sweep(parts_for(x.size), self._inverses, self._rates, x, right, transposed, into)
        return into


class SwitchingSweep(BlockSweep):
    """The same, with further switches between states that differ by node, as `factorise_switching` takes them."""

    def __init__(
        self,
        rates: Array,
        chain: Chain,
        lost: Array,
        is_barred: Flags,
        switches: tuple[np.ndarray, np.ndarray, Array],
    ) -> None:
        down, up, away = (
            x.reshape(-1, len(chain.levels)) for x in (rates[0], rates[1], _leaving(rates, lost))
        )
        self._rates = rates
        self._inverses = block_many_states.factorise_switching(
            down, up, chain.rates, away, is_barred, *switches
        )


class StateSweep:
    """Each state's line is solved alone, and a sweep follows two jumps. With many states it costs far less."""

    def __init__(self, rates: Array, chain: Chain, lost: Array) -> None:
        self._rates = rates
        self._jumps = _panels(chain)
        leaving = _leaving(rates, lost + chain.rates.sum(axis=1))
        self._pivots = _pivots(parts_for(rates[0].size), rates, leaving)

    def __call__(self, x: Array, right: Array, transposed: bool, into: Array) -> Array:
        jumps = self._jumps[transposed]
        _state_sweep(parts_for(x.size), self._pivots, self._rates, *jumps, x, right, transposed, into)
        return into


def _leaving(rates: Array, lost: Array) -> Array:
    """The rate of leaving a line, other than by a jump."""
    by_line = np.full((len(lost) if lost.ndim == 3 else 1, *rates.shape[2:]), lost)
    return _summed(parts_for(rates[0].size), rates, by_line)


@kernel
def _summed(parts: int, rates: Array, lost: Array) -> Array:
    leaving = np.empty(rates.shape[1:])
    _add_exits(parts, rates, lost, leaving.reshape(len(leaving), -1))
    return leaving


@shared
def _add_exits(part: int, parts: int, rates: Array, lost: Array, leaving: Array) -> None:
    lines, size = leaving.shape
    for j in range(*part_range(part, parts, lines)):
        below, above, own = (2 * lines + j) * size, (3 * lines + j) * size, j % len(lost) * size
        for k in range(size):
            leaving[j, k] = entry(rates, below + k) + entry(rates, above + k) + entry(lost, own + k)


@lean_inlined
def _gather(
    rates: Array, right: Array, old: Array, new: Array, stage: int, line: int, t: int, own: Array
) -> None:
    """Add to `own` a `line`'s right side, and what the two beside it add. `t` is 1 for the transpose.

    One line of `right` may stand for all.
    """
    lines, size = len(old), old.size // len(old)
    below, above = max(line - 1, 0), min(line + 1, lines - 1)
    has_below, has_above = 1.0 * (line > 0), 1.0 * (line < lines - 1)
    link_below = (2 + t) * old.size + (below if t else line) * size
    link_above = (3 - t) * old.size + (above if t else line) * size
    given = line % len(right) * size
    x_below = new if line > 0 and (stage != INWARD or line < lines // 2) else old
    x_above = new if line < lines - 1 and (stage != INWARD or line > lines // 2) else old
    for k in range(size):
        own[k] += (
            entry(right, given + k)
            + has_below * entry(rates, link_below + k) * entry(x_below, below * size + k)
            + has_above * entry(rates, link_above + k) * entry(x_above, above * size + k)
        )


@lru_cache(maxsize=4)
def _panels(chain: Chain) -> list[tuple[Array, np.ndarray]]:
    """The chain's rates, then their transpose, packed for `_jump`: the columns of each panel of LANES rows.

    With them comes, for each panel, the count of columns that are not zero, followed by their indices.
    """
    states, found = len(chain.levels), []
    for rates in (chain.rates, chain.rates.T):
        columns = np.pad(rates, ((0, -states % LANES), (0, 0))).reshape(-1, LANES, states).swapaxes(1, 2)
        used = np.sort(np.where(columns.any(axis=2), np.arange(states), -1))[:, ::-1]
        found.append((columns.copy(), np.column_stack([(used >= 0).sum(axis=1), used]).copy()))
    return found


@lean
def _jump(columns: Array, used: np.ndarray, x: Array, jumped: Array) -> None:
    """Fill in the rates times each node's `x`, four nodes at a time. `jumped` is flat, with LANES to spare."""
    nodes, states = x.shape
    # Backward, since the last panel spills into the next node.
    for panel in range(len(columns) - 1, -1, -1):
        wanted = used[panel, 1 : 1 + used[panel, 0]]
        for node in range(0, nodes, 4):
            at, last = node * states, (nodes - 1) * states
            rows = at, min(at + states, last), min(at + 2 * states, last), min(at + 3 * states, last)
            a = b = c = d = broadcast(0.0)
            for k in wanted:
                column = load(columns, (panel * states + k) * LANES)
                a, b = a + column * entry(x, rows[0] + k), b + column * entry(x, rows[1] + k)
                c, d = c + column * entry(x, rows[2] + k), d + column * entry(x, rows[3] + k)
            for row, total in zip(rows, (a, b, c, d)):  # noqa: B905
                store(jumped, row + panel * LANES, total)


@kernel
def _pivots(parts: int, rates: Array, leaving: Array) -> Array:
    """One over each pivot of the lines' elimination, in place of `leaving`. As sums of rates they lose no digits."""
    _fill_pivots(parts, rates, leaving)
    return leaving


@shared
def _fill_pivots(part: int, parts: int, rates: Array, leaving: Array) -> None:
    lines, nodes, states = leaving.shape
    lost = np.zeros(states)
    for j in range(*part_range(part, parts, lines)):
        for i in range(nodes):
            down, up, own = rates[0, j, i], rates[1, j, i], leaving[j, i]
            for z in range(states):
                leak = own[z] + down[z] * lost[z]
                own[z] = 1 / (leak + up[z])
                lost[z] = leak * own[z]


@kernel
def _state_sweep(
    parts: int,
    pivots: Array,
    rates: Array,
    columns: Array,
    used: np.ndarray,
    x: Array,
    right: Array,
    transposed: bool,
    into: Array,
) -> None:
    for stage in (INWARD, MIDDLE, OUTWARD):
        count = parallel_parts(parts, stage)
        _state_lines(count, stage, pivots, rates, columns, used, x, right, int(transposed), into)


@shared
def _state_lines(
    part: int,
    parts: int,
    stage: int,
    pivots: Array,
    rates: Array,
    columns: Array,
    used: np.ndarray,
    old: Array,
    right: Array,
    t: int,
    new: Array,
) -> None:
    lines, nodes, states = old.shape
    size, flows = nodes * states, rates.reshape(4, lines, -1)
    known = np.empty(size + LANES)
    flat = new.reshape(lines, -1)
    inverses = pivots.reshape(lines, -1)
    # Unsigned, so that no index is checked for counting from the end.
    stride, back = np.uint64(states), np.uint64(t * states)
    for half in range(part, 2, parts):
        for j in range(*stage_range(stage, half, lines // 2, lines)):
            # The middle line too is solved twice, or its jumps would hold up all the others.
            is_first = stage == INWARD or (stage == MIDDLE and not half)
            _jump(columns, used, old[j] if is_first else new[j], known)
            _gather(rates, right, old, new, stage, j, t, known)
            inverse = inverses[j]
            line = flat[j]
            from_below = flows[t, j]
            from_above = flows[1 - t, j]
            for k in range(states):
                known[k] *= inverse[k]
            for i in range(1, nodes):
                at = np.uint64(i * states)
                for z in range(stride):
                    known[at + z] = (
                        known[at + z] + from_below[at + z - back] * known[at + z - stride]
                    ) * inverse[at + z]
            for k in range(size - states, size):
                line[k] = known[k]
            for i in range(nodes - 2, -1, -1):
                at = np.uint64(i * states)
                for z in range(stride):
                    line[at + z] = (
                        known[at + z] + from_above[at + z + back] * inverse[at + z] * line[at + z + stride]
                    )


@kernel
def _sweep(
    parts: int, inverses: Array, rates: Array, x: Array, right: Array, transposed: bool, into: Array
) -> None:
    for stage in (INWARD, MIDDLE, OUTWARD):
        _block_lines(parallel_parts(parts, stage), stage, inverses, rates, x, right, transposed, into)


@shared
def _block_lines(
    part: int,
    parts: int,
    stage: int,
    inverses: Array,
    rates: Array,
    old: Array,
    right: Array,
    transposed: bool,
    new: Array,
) -> None:
    (lines, nodes, states), flat = old.shape, new.reshape(-1)
    down, up = rates[0].reshape(-1, states), rates[1].reshape(-1, states)
    for half in range(part, 1 if stage == MIDDLE else 2, parts):
        for j in range(*stage_range(stage, half, lines // 2, lines)):
            line = flat[j * nodes * states : (j + 1) * nodes * states]
            for k in range(len(line)):
                line[k] = 0.0
            _gather(rates, right, old, new, stage, j, int(transposed), line)
            if block_tridiagonal.has_few(inverses, states):
                block_tridiagonal.solve_few(inverses, down, up, flat, flat, j, nodes, transposed)
            else:
                own = slice(j * nodes, (j + 1) * nodes)
                solved = block_many_states.solve(1, inverses[own], down[own], up[own], new[j], transposed)
                for k in range(len(line)):
                    line[k] = entry(solved, k)
