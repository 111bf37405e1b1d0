"""Relaxed incomplete LU factors of shift I - G on three controlled axes, as a sweep for a Krylov method.

With the matrix written as diagonal - L - U, they are M = (D - L) D^-1 (D - U). Only the pivots D are stored, and the
fill-in L D^-1 U is dropped (Meijerink and van der Vorst, 1977). Most of it is taken off the pivots instead, so that M
acts on a smooth function nearly as the matrix does (Gustafsson, 1978; Axelsson and Lindskog, 1986).

Kernels here take flat nodes. No rate leads off the grid, so a neighbour's index may wrap around.
"""

from functools import lru_cache

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel, lean_inlined
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.generators import neighbour_offsets
from bewley.numerics.simd import entry

# The share of the fill-in that is taken off the pivots. Noise converges faster with more, and drift with less.
_RELAXATION = 0.9
_AXES = 3


class IncompleteSweep:
    """Calling it fills `into` with x + M^-1 (right - (shift I - G) x), or does so for the transpose.

    `rates` is (6, *shape), down and up each axis in turn. `lost` is the shift plus any rate of exit.
    """

    def __init__(self, rates: Array, chain: Chain, lost: Array) -> None:
        self._rates, self._jumps = np.ascontiguousarray(rates).reshape(len(rates), -1), _jumps(chain)
        self._strides = np.array(neighbour_offsets(rates.shape[1:])[1 : len(rates) : 2])
        lost = np.full(rates.shape[1:], lost).reshape(-1)
        self._factors = _factorise(self._rates, self._strides, chain.rates, lost)

    def __call__(self, x: Array, right: Array, transposed: bool, into: Array) -> Array:
        flat = x.reshape(-1), right.reshape(-1), into.reshape(-1)
        _sweep(self._factors, self._rates, self._strides, *self._jumps[transposed], transposed, *flat)
        return into


@lru_cache(maxsize=4)
def _jumps(chain: Chain) -> list[tuple[Array, np.ndarray]]:
    """The chain's rates, then their transpose, each with the numbers of states that a jump can span."""
    spans = np.unique(np.abs(np.diff(chain.rates.nonzero(), axis=0)))
    return [(np.array(rates, order="C"), spans) for rates in (chain.rates, chain.rates.T)]


@kernel
def _factorise(rates: Array, strides: np.ndarray, jumps: Array, lost: Array) -> Array:
    """By node: one over the pivot, and what the pivot lacks of the diagonal. As sums of rates they lose no digits."""
    nodes, states, axes = len(lost), len(jumps), len(strides)
    factors, onward, leak = np.empty((2, nodes)), np.empty(nodes), np.empty(nodes)
    for k in range(nodes):
        z = k % states
        onward[k], leak[k], lacking = 0.0, lost[k], 0.0
        for axis in range(axes):
            onward[k] += rates[2 * axis + 1, k]
        for other in range(z + 1, states):
            onward[k] += jumps[z, other]
        for way in range(axes + z):
            rate = rates[2 * way, k] if way < axes else jumps[z, way - axes]
            if rate != 0:
                j = k - strides[way] if way < axes else k - z + way - axes
                back = rates[2 * way + 1, j] if way < axes else jumps[way - axes, z]
                share, fill = rate * factors[0, j], onward[j] - back
                leak[k] += share * (leak[j] + (1 - _RELAXATION) * fill)
                lacking += share * (back + _RELAXATION * fill)
        factors[0, k], factors[1, k] = 1 / (leak[k] + onward[k]), lacking
    return factors


@lean_inlined
def _beside(
    rates: Array,
    strides: np.ndarray,
    jumps: Array,
    spans: np.ndarray,
    transposed: bool,
    x: Array,
    k: int,
    z: int,
    way: int,
) -> float:
    """Row `k`, whose state is `z`, of L x if the `way` is -1, and of U x if it is 1."""
    nodes, total = len(x), 0.0
    for axis in range(_AXES):
        j = k + way * strides[axis]
        j = j - way * nodes if (j < 0 if way < 0 else j >= nodes) else j
        row = 2 * axis + ((way > 0) != transposed)
        total += entry(rates, row * nodes + (j if transposed else k)) * entry(x, j)
    for span in range(len(spans)):
        other = z + way * spans[span]
        if 0 <= other < len(jumps):
            total += entry(jumps, z * len(jumps) + other) * entry(x, k + other - z)
    return total


@kernel
def _sweep(
    factors: Array,
    rates: Array,
    strides: np.ndarray,
    jumps: Array,
    spans: np.ndarray,
    transposed: bool,
    x: Array,
    right: Array,
    into: Array,
) -> None:
    """Solve M into = right + (L D^-1 U - what the pivots lack) x. A `right` that is too short stands for zeros."""
    nodes, states, has_right = len(x), len(jumps), len(right) == len(x)
    carried, z = np.zeros(nodes), 0
    for k in range(nodes):
        inverse = entry(factors, k)
        known = (entry(right, k) if has_right else 0.0) - entry(factors, nodes + k) * entry(x, k)
        above = _beside(rates, strides, jumps, spans, transposed, x, k, z, 1)
        below = _beside(rates, strides, jumps, spans, transposed, carried, k, z, -1)
        into[np.uint64(k)] = (known + below) * inverse
        carried[np.uint64(k)] = (known + above) * inverse + below * inverse
        z = z + 1 if z + 1 < states else 0
    for k in range(nodes - 1, -1, -1):
        z = z - 1 if z else states - 1
        above = _beside(rates, strides, jumps, spans, transposed, into, k, z, 1)
        into[np.uint64(k)] = entry(into, k) + above * entry(factors, k)
