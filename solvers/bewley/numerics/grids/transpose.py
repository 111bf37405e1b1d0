"""The transpose of arrays on two controlled axes. NumPy's is slow where the last axis, the chain's, is short."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.simd import entry
from bewley.numerics.threads import parts_for
from bewley.numerics.work_sharing import part_range, shared


def swapped(array: Array) -> Array:
    """A copy with the two controlled axes exchanged."""
    *stack, rows, columns, states = array.shape
    given = np.ascontiguousarray(array, dtype=float).reshape(-1, rows, columns, states)
    return _swapped(parts_for(rows * columns * states), given).reshape(*stack, columns, rows, states)


@kernel
def _swapped(parts: int, array: Array) -> Array:
    count, rows, columns, states = array.shape
    into = np.empty((count, columns, rows, states))
    _swap(parts, array, into.reshape(-1))
    return into


@shared
def _swap(part: int, parts: int, array: Array, into: Array) -> None:
    count, rows, columns, states = array.shape
    first, last = part_range(part, parts, columns)
    for layer in range(count):
        for j in range(first, last):
            source, target = (layer * rows * columns + j) * states, (layer * columns + j) * rows * states
            for i in range(rows):
                if states == 2:
                    into[np.uint64(target + 2 * i)] = entry(array, source + 2 * i * columns)
                    into[np.uint64(target + 2 * i + 1)] = entry(array, source + 2 * i * columns + 1)
                else:
                    for z in range(states):
                        into[np.uint64(target + i * states + z)] = entry(
                            array, source + i * columns * states + z
                        )
