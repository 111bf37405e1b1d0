"""The parts of an HJB residual that every problem shares: discounting, exogenous jumps and the norm."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.numerics.jit import inlined, kernel, lean_inlined
from bewley.numerics.simd import (
    LANES,
    absolute,
    broadcast,
    entry,
    load,
    load_halves,
    load_unpadded,
    store,
    store_halves,
    swap_neighbours,
    vector_of,
)

# The share of each term's size that counts toward a residual's scale, so that rounding alone never fails it.
SLACK = 1e-3
# So many flat nodes stay in the nearest cache.
_CHUNK = 512
# A value's level and its rounding.
_Parts = tuple[Array, Array]


def complete_on_mesh(value: Value, rates: Array, rho: float, residual: Array, scale: Array) -> float:
    """`complete_residual`, for arrays of the mesh's shape."""
    level, rounding = value.reshape(2, -1)
    return complete_residual(level, rounding, rates, rho, residual.reshape(-1), scale.reshape(-1))


@kernel
def complete_residual(
    level: Array, rounding: Array, rates: Array, rho: float, sums: Array, sizes: Array
) -> float:
    """Turn the Hamiltonian in `sums` into the HJB residual, in place, and return `scaled_error` of it.

    It adds the sum over k of rates[j, k] (v[k] - v[j]), less rho v, and adds those terms' sizes to the scale in
    `sizes`. `level` and `rounding` are the two parts of the value v. All four arrays are flat.
    """
    if len(rates) == 2:
        _add_swaps(rates, level, rounding, sums, sizes)
    elif _count_lengths(rates) > max(len(rates), 3):
        _add_jumps_by_node(rates, level, rounding, sums, sizes)
    else:
        _add_jumps_by_length(rates, level, rounding, sums, sizes)
    for node in range(len(sums)):
        sums[node] -= rho * level[node]
        sizes[node] += SLACK * abs(rho * level[node]) + 1e-300
    return scaled_error(sums, sizes)


@inlined
def _count_lengths(rates: Array) -> int:
    """How many diagonals have a jump."""
    count = 0
    for length in range(1 - len(rates), len(rates)):
        for j in range(max(-length, 0), len(rates) - max(length, 0)):
            if rates[j, j + length] != 0:
                count += 1
                break
    return count


@lean_inlined
def _add_swaps(rates: Array, level: Array, rounding: Array, sums: Array, sizes: Array) -> None:
    """For two states, two nodes at a time. An odd last node takes both places."""
    swaps = vector_of(rates[0, 1], rates[1, 0], rates[0, 1], rates[1, 0])
    for low in range(0, len(sums), LANES):
        high = min(low + 2, len(sums) - 2)
        own, own_rounding = load_halves(level, low, level, high), load_halves(rounding, low, rounding, high)
        jump = swaps * ((swap_neighbours(own) - own) + (swap_neighbours(own_rounding) - own_rounding))
        store_halves(sums, low, high, load_halves(sums, low, sums, high) + jump)
        store_halves(sizes, low, high, load_halves(sizes, low, sizes, high) + absolute(jump) * SLACK)


@kernel
def _add_jumps_by_node(rates: Array, level: Array, rounding: Array, sums: Array, sizes: Array) -> None:
    """For a chain that jumps between most pairs of states."""
    states, size = len(rates), len(sums)
    into, found = np.zeros((states, states + LANES)), np.empty((2, size + LANES))
    for j in range(states):
        for k in range(states):
            into[k, j] = rates[j, k]
    for node in range(0, size, states):
        for j in range(0, states, LANES):
            own, own_rounding = load_unpadded(level, node + j), load_unpadded(rounding, node + j)
            lost = gross = broadcast(0.0)
            for k in range(states):
                fall = (own - entry(level, node + k)) + (own_rounding - entry(rounding, node + k))
                loss = load(into, k * (states + LANES) + j) * fall
                lost, gross = lost + loss, gross + absolute(loss)
            # Lanes beyond the last state are overwritten by the next node's.
            store(found, node + j, lost)
            store(found, size + LANES + node + j, gross)
    for k in range(size):
        sums[k] -= found[0, k]
        sizes[k] += SLACK * found[1, k]


@kernel
def _add_jumps_by_length(rates: Array, level: Array, rounding: Array, sums: Array, sizes: Array) -> None:
    """Jumps of one length are a diagonal of the flat generator, along which the loop vectorises."""
    states, size = len(rates), len(sums)
    diagonal = np.empty(min(-(-_CHUNK // states) * states, size) + states)
    for length in range(1 - states, states):
        if _tile_diagonal(rates, length, diagonal):
            chunk, first, last = len(diagonal) - states, max(-length, 0), size - max(length, 0)
            for at in range(first, last, chunk):
                here = slice(at, min(at + chunk, last))
                there = slice(at + length, at + length + chunk)
                old, new = (level[here], rounding[here]), (level[there], rounding[there])
                _add_jumps(diagonal[first:], old, new, sums[here], sizes[here])


@inlined
def _tile_diagonal(rates: Array, length: int, diagonal: Array) -> bool:
    """Fill in each state's rate of jumping `length` states on, over and over, unless there is no such jump."""
    states, has_jumps = len(rates), False
    for j in range(states):
        diagonal[j] = rates[j, j + length] if 0 <= j + length < states else 0.0
        has_jumps |= diagonal[j] != 0
    for j in range(states if has_jumps else 0):
        for k in range(j + states, len(diagonal), states):
            diagonal[np.uint64(k)] = diagonal[j]
    return has_jumps


@inlined
def _add_jumps(rates: Array, old: _Parts, new: _Parts, sums: Array, sizes: Array) -> None:
    for k in range(len(sums)):
        jump = rates[k] * ((new[0][k] - old[0][k]) + (new[1][k] - old[1][k]))
        sums[k] += jump
        sizes[k] += SLACK * abs(jump)


@kernel
def add_time_derivative(value: Value, later: Value, step: float, residual: Array, scale: Array) -> float:
    """Add (later - value)/step to `residual`. Returns the error."""
    now = value.reshape(2, -1)
    then = later.reshape(2, -1)
    sums = residual.reshape(-1)
    rate = 1 / step
    for k in range(len(sums)):
        sums[k] += rate * ((then[0, k] - now[0, k]) + (then[1, k] - now[1, k]))
    return scaled_error(residual, scale)


@kernel
def scaled_error(residual: Array, scale: Array) -> float:
    """The largest |residual|/scale, or NaN if any is. Comparing the bits keeps NaN, and vectorises."""
    residuals, scales, bits = residual.reshape(-1), scale.reshape(-1), 0
    for k in range(len(residuals)):
        bits = max(bits, int(np.float64(residuals[k] / scales[k]).view(np.int64)) & 0x7FFFFFFFFFFFFFFF)
    error: float = np.int64(bits).view(np.float64)
    return error


@kernel
def first_rise(value: Value, scale: Array) -> float:
    """The value's least change over the first cell of the first axis, in proportion to the `scale` there."""
    stride, least = scale.size // len(scale), np.inf
    for k in range(stride):
        least = min(least, abs(entry(value, k + stride) - entry(value, k)) / entry(scale, k))
    return least


@kernel
def spread_of(scale: Array) -> float:
    """The largest of the positive `scale` over the least. Their bits are in the same order, and vectorise."""
    scales, least, most = scale.reshape(-1), 0x7FFFFFFFFFFFFFFF, 0
    for k in range(len(scales)):
        bits = int(np.float64(scales[k]).view(np.int64))
        least, most = min(least, bits), max(most, bits)
    spread: float = np.int64(most).view(np.float64) / np.int64(least).view(np.float64)
    return spread
