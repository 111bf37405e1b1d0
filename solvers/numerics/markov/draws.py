"""The inner loops of a random walk over the rows of a sparse matrix."""

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import kernel


@kernel
def accumulated(starts: np.ndarray, chances: Array) -> Array:
    for row in range(len(starts) - 1):
        for entry in range(starts[row] + 1, starts[row + 1]):
            chances[entry] += chances[entry - 1]
    return chances


@kernel
def walk(
    starts: np.ndarray,
    targets: np.ndarray,
    totals: Array,
    nodes: np.ndarray,
    counts: Array,
    state: np.uint64,
) -> None:
    draws = np.empty(2)
    for walker in range(len(nodes)):
        node, left = nodes[walker], counts[walker]
        while left > 0 and starts[node] < starts[node + 1]:
            for index in range(2):  # SplitMix64
                state += np.uint64(0x9E3779B97F4A7C15)
                bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                draws[index] = ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
            low, high = starts[node], starts[node + 1] - 1
            leaving = totals[high]
            # The steps until it leaves the node are geometric.
            left -= 1 if draws[0] < leaving else 1 + np.floor(np.log1p(-draws[0]) / np.log1p(-leaving))
            if left < 0:
                break
            chosen = draws[1] * leaving
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if totals[middle] <= chosen else (low, middle)
            node = targets[low]
        nodes[walker] = node
