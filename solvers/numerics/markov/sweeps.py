"""Gauss-Seidel sweeps for (shift - G) x = right, up and down one of two controlled axes.

Each line of the other axis is solved exactly. So a sweep follows agents until they turn round. Arrays here are by
line, node and state, and `rates` stacks those down and up a line, then those to the lines beside it. `leaving` is the
rate of leaving a line other than by a jump, with the shift.
"""

from functools import lru_cache

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import kernel, lean
from solvers.numerics.lanes import LANES, entry, everywhere, load, store
from solvers.numerics.linear import blocks
from solvers.numerics.markov.chains import Chain


class BlockSweep:
    """A line is solved with all its exogenous states, so their jumps cost no sweeps however fast they are."""

    def __init__(self, rates: Array, chain: Chain, leaving: Array) -> None:
        self._rates, states = rates, rates.shape[-1]
        down, up = rates[:2].reshape(2, -1, states)
        self._inverses = blocks.factorise(
            down, up, chain.rates, 0.0, leaving.reshape(-1, states), len(leaving)
        )

    def __call__(self, x: Array, right: Array, transposed: bool) -> Array:
        return _sweep(self._inverses, self._rates, x.copy(), right, transposed)


class StateSweep:
    """Each state's line is solved alone, and a sweep follows two jumps. With many states it costs far less."""

    def __init__(self, rates: Array, chain: Chain, leaving: Array) -> None:
        self._rates = rates
        self._jumps = _panels(chain)
        self._pivots = _pivots(rates, leaving + chain.rates.sum(axis=1))

    def __call__(self, x: Array, right: Array, transposed: bool) -> Array:
        return _state_sweep(self._pivots, self._rates, *self._jumps[transposed], x.copy(), right, transposed)


@lru_cache(maxsize=4)
def _panels(chain: Chain) -> list[tuple[Array, np.ndarray]]:
    """For the rates, then their transpose: each panel of LANES rows by column; and which columns are not zero.

    A panel's row of those has their count, and then their places.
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
            a = b = c = d = everywhere(0.0)
            for k in wanted:
                column = load(columns, (panel * states + k) * LANES)
                a, b = a + column * entry(x, rows[0] + k), b + column * entry(x, rows[1] + k)
                c, d = c + column * entry(x, rows[2] + k), d + column * entry(x, rows[3] + k)
            for row, total in zip(rows, (a, b, c, d)):  # noqa: B905
                store(jumped, row + panel * LANES, total)


@kernel
def _pivots(rates: Array, leaving: Array) -> Array:
    """One over each pivot of the lines' elimination, in place of `leaving`. As sums of rates they lose no digits."""
    lines, nodes, states = leaving.shape
    lost = np.zeros(states)
    for j in range(lines):
        for i in range(nodes):
            for z in range(states):
                leak = leaving[j, i, z] + rates[0, j, i, z] * lost[z]
                leaving[j, i, z] = 1 / (leak + rates[1, j, i, z])
                lost[z] = leak * leaving[j, i, z]
    return leaving


@kernel
def _state_sweep(
    pivots: Array, rates: Array, columns: Array, used: np.ndarray, x: Array, right: Array, transposed: bool
) -> Array:
    lines, nodes, states = x.shape
    size, t, flows = nodes * states, int(transposed), rates.reshape(4, lines, -1)
    known = np.empty(size + LANES)
    flat = x.reshape(lines, -1)
    given = right.reshape(lines, -1)
    inverses = pivots.reshape(lines, -1)
    # Unsigned, so that no index is checked for counting from the end.
    stride, back = np.uint64(states), np.uint64(t * states)
    for step in range(2 * lines):
        j = step if step < lines else 2 * lines - 1 - step
        _jump(columns, used, x[j], known)
        own, inverse, line = given[j], inverses[j], flat[j]
        below = max(j - 1, 0)
        above = min(j + 1, lines - 1)
        has_below = 1.0 * (j > 0)
        has_above = 1.0 * (j < lines - 1)
        link_below = flows[2 + t, below if t else j]
        link_above = flows[3 - t, above if t else j]
        x_below = flat[below]
        x_above = flat[above]
        from_below = flows[t, j]
        from_above = flows[1 - t, j]
        for k in range(size):
            known[k] += (
                own[k] + has_below * link_below[k] * x_below[k] + has_above * link_above[k] * x_above[k]
            )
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
    return x


def swapped(array: Array) -> Array:
    """A copy with the two controlled axes exchanged."""
    # Each node's states are moved as one item, which NumPy does far faster than by a short inner loop.
    nodes = np.ascontiguousarray(array, dtype=float).view(f"V{8 * array.shape[-1]}")
    return np.ascontiguousarray(nodes.swapaxes(-3, -2)).view(float)


@kernel
def _sweep(inverses: Array, rates: Array, x: Array, right: Array, transposed: bool) -> Array:
    (lines, nodes, states), flat = x.shape, x.reshape(-1)
    down, up = rates[0].reshape(-1, states), rates[1].reshape(-1, states)
    for step in range(2 * lines - 1):
        j = step if step < lines else 2 * lines - 2 - step
        _gather(rates, right, flat, j, int(transposed))
        if states <= 2:
            blocks.solve_few(inverses, down, up, flat, flat, j, nodes, transposed)
        else:
            own = slice(j * nodes, (j + 1) * nodes)
            solved = blocks.solve(inverses[own], down[own], up[own], x[j], transposed)
            for k in range(nodes * states):
                flat[np.uint64(j * nodes * states + k)] = entry(solved, k)
    return x


@lean
def _gather(rates: Array, right: Array, x: Array, line: int, t: int) -> None:
    """Fill a `line` of the flat `x` with its right side and what the two beside it add. `t` is 1 for the transpose."""
    lines, size = len(right), x.size // len(right)
    below, above = max(line - 1, 0), min(line + 1, lines - 1)
    link_below = (2 + t) * x.size + (below if t else line) * size
    link_above = (3 - t) * x.size + (above if t else line) * size
    own = x[line * size : (line + 1) * size]
    for k in range(size):
        own[k] = entry(right, line * size + k)
    for beside, link in ((below, link_below), (above, link_above)):
        for k in range(size if beside != line else 0):
            own[k] += entry(rates, link + k) * entry(x, beside * size + k)
