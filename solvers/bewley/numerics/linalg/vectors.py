"""The sums and products of long vectors that Krylov methods take, each in one pass that threads can share."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel, lean_inlined
from bewley.numerics.simd import LANES, broadcast, entry, load, store, total, totals
from bewley.numerics.work_sharing import part_range, shared

# So many numbers of a vector stay in the nearest cache.
_BLOCK = 1024
NO_WEIGHTS = np.zeros(0)


@kernel
def combine(
    parts: int, into: Array, a: float, x: Array, b: float, y: Array, c: float, z: Array
) -> tuple[float, float, float]:
    """Fill `into`, which may be one of the others, with a x + b y + c z. Returns its length, into' z and z's length."""
    sums = np.empty((parts, LANES))
    _combine(parts, into.reshape(-1), a, x, b, y, c, z, sums)
    own = across = other = 0.0
    for part in range(parts):
        own, across, other = own + sums[part, 0], across + sums[part, 1], other + sums[part, 2]
    return np.sqrt(own), across, np.sqrt(other)


@shared
def _combine(
    part: int,
    parts: int,
    into: Array,
    a: float,
    x: Array,
    b: float,
    y: Array,
    c: float,
    z: Array,
    sums: Array,
) -> None:
    first, last = part_range(part, parts, len(into))
    end = last - (last - first) % LANES
    own = across = other = broadcast(0.0)
    for k in range(first, end, LANES):
        third = load(z, k)
        found = load(x, k) * a + load(y, k) * b + third * c
        store(into, k, found)
        own, across, other = own + found * found, across + found * third, other + third * third
    store(sums, part * LANES, totals(own, across, other, other))
    for k in range(end, last):
        beside = entry(z, k)
        into[k] = a * entry(x, k) + b * entry(y, k) + c * beside
        sums[part, 0] += into[k] * into[k]
        sums[part, 1] += into[k] * beside
        sums[part, 2] += beside * beside


@kernel
def project(parts: int, vector: Array, own: float, weights: Array, rows: Array, others: Array) -> Array:
    """Make `vector` its `own` multiple plus the first `rows` by those `weights`. Returns `others` times it."""
    sums = np.zeros((parts, len(others)))
    _project(parts, vector, own, weights, rows, others, sums)
    for part in range(1, parts):
        for j in range(len(others)):
            sums[0, j] += sums[part, j]
    products: Array = sums[0]
    return products


@shared
def _project(
    part: int, parts: int, vector: Array, own: float, weights: Array, rows: Array, others: Array, sums: Array
) -> None:
    first, last = part_range(part, parts, len(vector))
    for start in range(first, last, _BLOCK):
        block = vector[start : min(start + _BLOCK, last)]
        for k in range(len(block) if own != 1 else 0):
            block[k] *= own
        for j in range(len(weights)):
            weight, at = weights[j], j * len(vector) + start
            for k in range(len(block)):
                block[k] += weight * entry(rows, at + k)
        for j in range(len(others)):
            sums[part, j] += _product(block, others, j * len(vector) + start)


@lean_inlined
def _product(block: Array, rows: Array, at: int) -> float:
    end, a, b = len(block) - len(block) % (2 * LANES), broadcast(0.0), broadcast(0.0)
    for k in range(0, end, 2 * LANES):
        a = a + load(block, k) * load(rows, at + k)
        b = b + load(block, k + LANES) * load(rows, at + k + LANES)
    found: float = total(a + b)
    for k in range(end, len(block)):
        found += block[k] * entry(rows, at + k)
    return found
