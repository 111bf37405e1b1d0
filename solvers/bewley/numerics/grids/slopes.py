"""The slopes of a function of the nodes."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel


@kernel
def forward_slopes(function: Array, nodes: Array) -> Array:
    """Forward differences along the middle axis of `function` (line, node, column). The last node's is backward."""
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
    """Replace `slopes` (node, state) by one secant around each point where saving stops, which is where `up` ends.

    The upwind direction switches there, so the differences over single cells are noise however fine the grid. They
    matter, since mass piles up at such a point. The secant spans about the square root of the number of nodes.
    """
    reach = int(np.sqrt(len(nodes))) // 2
    for j in range(up.shape[1]):
        for cell in range(len(nodes) - 2):
            if up[cell, j] > 0 and not up[cell + 1, j] > 0:
                half = min(reach, cell // 2, len(nodes) - cell - 2)
                low, high = cell - half, cell + 1 + half
                slopes[low:high, j] = (function[high, j] - function[low, j]) / (nodes[high] - nodes[low])
        slopes[-1, j] = slopes[-2, j]
