"""Axes on which the bounds of each regime are nodes."""

import numpy as np
from numpy.typing import NDArray

from bewley.numerics.arrays import Array

# Errors are estimated from grids with a half and a quarter of the cells. Between two bounds those have exactly that
# share if a bound's index is a multiple of this.
_NESTED = 4
# Its index is rounded so only where that changes no cell by more than a quarter.
_FEWEST_TO_ROUND = 8


def nearest_nodes(nodes: Array, points: Array) -> NDArray[np.int64]:
    return np.searchsorted((nodes[:-1] + nodes[1:]) / 2, points)


def _apart(indices: Array, last: int) -> NDArray[np.int64]:
    """Rising `indices` from 0 to `last`, rounded, and moved as little as makes them all differ."""
    order = np.arange(len(indices))
    slack = np.maximum.accumulate(np.rint(indices).astype(np.int64) - order)
    return np.asarray(order + slack.clip(max=last - order[-1]))


def bound_shares(nodes: Array, bounds: Array) -> Array:
    """The share of the cells to put below each of the rising `bounds`, which begin and end with the `nodes`."""
    cells = len(nodes) - 1
    ranks = np.interp(bounds, nodes, np.arange(len(nodes)))
    unit = _NESTED if cells % _NESTED == 0 and np.diff(ranks).min() >= _FEWEST_TO_ROUND else 1
    return _apart(ranks / unit, cells // unit) * unit / cells


def through(nodes: Array, bounds: Array, shares: Array) -> Array:
    """The `nodes`, stretched piecewise linearly so that those `shares` of the cells lie below the `bounds`."""
    indices = _apart(shares * (len(nodes) - 1), len(nodes) - 1)
    return np.asarray(np.interp(nodes, nodes[indices], bounds))
