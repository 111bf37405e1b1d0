"""How much of each node's cell lies on one side of a threshold that falls between nodes."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel


def share_above(level: Array, ends: np.ndarray) -> Array:
    """The share of each node's cell in which the linear interpolant of `level` is above 0.

    A cell reaches half a step to each side, in index space. It has no extent along an axis on which its node is at an
    end, since mass piles up there. The share is exact on one axis. On several, the level in each orthant of the cell is
    taken as a uniform variable with the mean and variance of the linear function.

    Args:
        level: (*axes, states). A neighbour that is not finite counts as equal to the node, and NaN is not above 0.
        ends: (axis, 2, state): each state's first and last node.

    Returns:
        (*axes, states), continuous in `level` wherever that has a slope in the cell.
    """
    flat = np.ascontiguousarray(level, dtype=float).ravel()
    return _shares(flat, np.array(level.shape), ends).reshape(level.shape)


@kernel
def _shares(level: Array, shape: np.ndarray, ends: np.ndarray) -> Array:
    axes = len(shape) - 1
    shares, rises = np.empty(len(level)), np.empty((axes, 2))
    index = np.zeros(axes + 1, np.int64)
    for node in range(len(level)):
        here, state, stride, reach = level[node], index[axes], shape[axes], 0.0
        for axis in range(axes - 1, -1, -1):
            is_inside = ends[axis, 0, state] < index[axis] < ends[axis, 1, state]
            for side in range(2):
                rise = (level[node + (2 * side - 1) * stride] - here) / 2 if is_inside else 0.0
                rises[axis, side] = rise if np.isfinite(rise) else 0.0
                reach += abs(rises[axis, side])
            stride *= shape[axis]
        if abs(here) < reach:
            total = 0.0
            for orthant in range(1 << axes):
                mean, squares = here, 0.0
                for axis in range(axes):
                    rise = rises[axis, (orthant >> axis) & 1]
                    mean, squares = mean + rise / 2, squares + rise * rise
                total += min(max(0.5 + mean / np.sqrt(squares), 0.0), 1.0) if squares else 1.0 * (mean > 0)
            shares[node] = total / (1 << axes)
        else:
            shares[node] = here > 0
        for axis in range(axes, -1, -1):
            index[axis] += 1
            if index[axis] < shape[axis]:
                break
            index[axis] = 0
    return shares


def smooth_share_above(level: Array, ends: np.ndarray) -> Array:
    """As `share_above`, but on one axis each node weighs a whole step to each side, by its hat function.

    A moving threshold then sweeps up the density between its two nodes, and not that of the nearer. So the slopes of
    rates are second order, where whole cells leave an error of first order that is erratic from grid to grid.
    """
    return _hat_shares(level, ends[0]) if level.ndim == 2 else share_above(level, ends)


@kernel
def _hat_shares(level: Array, ends: np.ndarray) -> Array:
    shares = np.empty(level.shape)
    for node in range(len(level)):
        for state in range(level.shape[1]):
            here, across = level[node, state], 0.0
            for side in range(2 if ends[0, state] < node < ends[1, state] else 0):
                there = level[node + 2 * side - 1, state]
                if (there > 0) != (here > 0) and np.isfinite(there - here):
                    across += (there / (there - here)) ** 2 / 2
            shares[node, state] = 1 - across if here > 0 else across
    return shares
