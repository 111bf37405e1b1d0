"""Axes on which the bounds of each regime are nodes, and whose nodes follow bounds that move.

A state's `bounds` have the shape (min and max, regime).
"""

import numpy as np
from numpy.typing import NDArray

from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import stretched

# Places that differ by less than this share of an axis are one: a number copied from a result keeps ten digits.
SAME_PLACE = 1e-10
# Errors are estimated from grids with a half and a quarter of the cells. Between two bounds those have exactly that
# share if a bound's index is a multiple of this.
_NESTED = 4
# Its index is rounded so only among so many cells, where that changes none by more than a half.
_FEWEST_TO_ROUND = 8


def is_ordered(bounds: Array) -> bool:
    """Whether they are finite, and leave room in some regime."""
    room = bounds[1] - bounds[0]
    return bool(room.min() >= 0 and 0 < room.max() < np.inf)


def without_rounding(bounds: Array) -> Array:
    """The `bounds`, with those that are the same place made equal, so that no cell is empty."""
    if not np.isfinite(bounds).all():
        return bounds
    flat = bounds.ravel()
    is_same = np.abs(flat[:, None] - flat) <= SAME_PLACE * np.ptp(flat)
    return np.reshape(flat[is_same.argmax(axis=1)], bounds.shape)


def nearest_nodes(nodes: Array, points: Array) -> NDArray[np.int64]:
    return np.searchsorted((nodes[:-1] + nodes[1:]) / 2, points)


def _apart(indices: Array, last: int) -> NDArray[np.int64]:
    """Rising `indices` from 0 to `last`, rounded, and moved as little as makes them all differ."""
    order = np.arange(len(indices))
    slack = np.maximum.accumulate(np.rint(indices).astype(np.int64) - order)
    return np.asarray(order + slack.clip(max=last - order[-1]))


def through_bounds(nodes: Array, bounds: Array | None, like: Array | None = None) -> Array:
    """The `nodes`, stretched piecewise linearly so that all the `bounds` are among them.

    With the nodes of another resolution, `like`, the same share of the cells lies between each two bounds as there.
    Then every cell shrinks in proportion as the axis is refined, and errors fall smoothly.
    """
    if bounds is None:
        return nodes
    places, cells = np.unique(bounds), len(nodes) - 1
    if like is not None:
        indices = _apart(nearest_nodes(like, places) * cells / (len(like) - 1), cells)
    else:
        ranks = np.interp(places, nodes, np.arange(cells + 1))
        is_on_nodes = np.abs(nodes[nearest_nodes(nodes, places)] - places).max() <= SAME_PLACE * np.ptp(
            places
        )
        may_round = cells % _NESTED == 0 and np.diff(ranks).min() >= _FEWEST_TO_ROUND and not is_on_nodes
        unit = _NESTED if may_round else 1
        indices = unit * _apart(ranks / unit, cells // unit)
    return np.asarray(np.interp(nodes, nodes[indices], places))


def followed(nodes: Array, old: Array, new: Array) -> Array:
    """The `nodes`, moved piecewise linearly with their bounds, from the `old` to the `new`.

    Each bound keeps its index, unless bounds meet, part or pass each other. A new max that is infinite stays as it is.
    """
    new = np.where(np.isinf(new), old, new)
    if np.array_equal(old, new):
        return nodes
    if len(new[0]) == 1 and new[1, 0] == old[1, 0]:
        return stretched(nodes, new[0, 0])
    (before, old_order), (after, new_order) = (np.unique(x, return_inverse=True) for x in (old, new))
    if np.array_equal(old_order, new_order):
        return np.asarray(np.interp(nodes, nodes[nearest_nodes(nodes, before)], after))
    return through_bounds(np.interp(nodes, nodes[[0, -1]], after[[0, -1]]), new)
