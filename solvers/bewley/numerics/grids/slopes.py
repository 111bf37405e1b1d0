"""The slopes of a function of the nodes."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel


@kernel
def forward_slopes(function: Array, nodes: Array) -> Array:
    """Along the second of three axes, over the cell above each node. The last has that of the cell below."""
    slopes = np.empty(function.shape)
    for line in range(len(function)):
        for i in range(len(nodes)):
            cell = min(i, len(nodes) - 2)
            per_step = 1 / (nodes[cell + 1] - nodes[cell])
            for j in range(function.shape[2]):
                slopes[line, i, j] = (function[line, cell + 1, j] - function[line, cell, j]) * per_step
    return slopes


@kernel
def bridge_targets(slopes: Array, function: Array, nodes: Array, up: Array) -> None:
    """Take one slope across the cells around each point where the rates `up` end.

    The switch of direction makes those cells' own slopes noise however fine the grid, and mass can pile up there.
    """
    reach = int(np.sqrt(len(nodes))) // 2
    for j in range(up.shape[1]):
        for cell in range(len(nodes) - 2):
            if up[cell, j] > 0 and not up[cell + 1, j] > 0:
                half = min(reach, cell // 2, len(nodes) - cell - 2)
                low, high = cell - half, cell + 1 + half
                slopes[low:high, j] = (function[high, j] - function[low, j]) / (nodes[high] - nodes[low])
        slopes[-1, j] = slopes[-2, j]
