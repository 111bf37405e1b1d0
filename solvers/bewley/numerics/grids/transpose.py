"""The transpose of arrays on two controlled axes."""

import numpy as np

from bewley.numerics.arrays import Array


def swapped(array: Array) -> Array:
    """A copy of `array` (..., first axis, second axis, state) with the two controlled axes exchanged."""
    # NumPy is slow to copy along a short last axis, so each node's states are moved as one item.
    by_node = np.ascontiguousarray(array, dtype=float).view((np.void, 8 * array.shape[-1]))
    return by_node.swapaxes(-3, -2).copy().view(np.float64)
