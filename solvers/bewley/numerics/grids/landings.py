"""Where a move lands: a place between nodes, as a lottery over the nodes around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel, lean_inlined

_Three = tuple[float, float, float]


class Landings(NamedTuple):
    nodes: np.ndarray
    """(places, corners): flat nodes. One with no weight may repeat another."""
    weights: Array
    """(places, corners): not negative, and summing to 1."""

    def expected(self, function: Array) -> Array:
        """(places,): a `function` by node, read at each place."""
        return _expected(self.nodes, self.weights, np.ascontiguousarray(function, dtype=float).ravel())


def landings(
    axes: Sequence[Array], ends: np.ndarray, places: Array, states: np.ndarray, is_smooth: tuple[bool, ...]
) -> Landings:
    """The lotteries over nodes that have the `places` as their means.

    Args:
        axes: the nodes of each axis.
        ends: (axis, 2, state): each state's first and last node. A place stops there, and no node beyond is used.
        places: (axis, places). NaN counts as the first node.
        states: (places,): the state at each.
        is_smooth: by axis. If so the lottery is a quadratic B-spline on three nodes, and otherwise linear on two. A
            function read through the spline has a continuous slope, so its maximum moves smoothly from node to node.
    """
    sizes = np.array([len(nodes) for nodes in axes])
    places = np.ascontiguousarray(places, dtype=float)
    return Landings(*_lotteries(np.concatenate(axes), sizes, ends, places, states, np.array(is_smooth)))


@lean_inlined
def lottery(
    nodes: Array, first: int, last: int, x: float, is_smooth: bool
) -> tuple[int, _Three, _Three, _Three]:
    """On one axis: a node; the weights of it and of the next two; and their first and second derivatives in x."""
    none, low, high = (0.0, 0.0, 0.0), first, last
    x = min(x, nodes[last]) if x >= nodes[first] else nodes[first]
    if first == last or (x == nodes[last] and not is_smooth):
        return last, (1.0, 0.0, 0.0), none, none
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if nodes[middle] <= x else (low, middle)
    step = nodes[high] - nodes[low]
    up, pace = (x - nodes[low]) / step, 1 / step
    nearest = low + (up > 0.5)
    if not is_smooth or nearest in (first, last):
        return low, (1 - up, up, 0.0), (-pace, pace, 0.0), none
    # Beside the linear weights, each neighbour of the nearest node gets its share of (up - 1/2)^2.
    share = (nodes[nearest + 1] - nodes[nearest]) / (nodes[nearest + 1] - nodes[nearest - 1])
    bump, slope, bend = (up - 0.5) ** 2, (2 * up - 1) * pace, 2 * pace * pace
    bends = _around(share, bend, 0.0, 0.0, 0.0)
    if nearest == low:
        return low - 1, _around(share, bump, 0.0, up, 1.0), _around(share, slope, 0.0, pace, 0.0), bends
    return low, _around(share, bump, 1 - up, 0.0, 1.0), _around(share, slope, -pace, 0.0, 0.0), bends


@lean_inlined
def _around(share: float, bump: float, left: float, right: float, total: float) -> _Three:
    left, right = left + share * bump, right + (1 - share) * bump
    return left, total - left - right, right


@kernel
def _lotteries(
    nodes: Array,
    sizes: np.ndarray,
    ends: np.ndarray,
    places: Array,
    states: np.ndarray,
    is_smooth: np.ndarray,
) -> tuple[np.ndarray, Array]:
    axes, count = places.shape
    lowest, shares = np.empty((axes, count), np.int64), np.empty((axes, count, 3))
    widths, start, corners = np.ones(axes, np.int64), 0, 1
    for axis in range(axes):
        for k in range(count):
            # Many nodes often land in one place, as they do on a target.
            twin = k - ends.shape[2]
            if twin >= 0 and places[axis, k] == places[axis, twin] and states[k] == states[twin]:
                lowest[axis, k] = lowest[axis, twin]
                for step in range(3):
                    shares[axis, k, step] = shares[axis, twin, step]
                continue
            first, last = start + ends[axis, 0, states[k]], start + ends[axis, 1, states[k]]
            low, (a, b, c), _, _ = lottery(nodes, first, last, places[axis, k], is_smooth[axis])
            lowest[axis, k], shares[axis, k, 0], shares[axis, k, 1], shares[axis, k, 2] = low - start, a, b, c
            widths[axis] = max(widths[axis], 3 if c else 2 if b else 1)
        start, corners = start + sizes[axis], corners * widths[axis]
    flat, weights = np.empty((count, corners), np.int64), np.empty((count, corners))
    for k in range(count):
        flat[k, 0], weights[k, 0] = states[k], 1.0
    filled, stride = 1, ends.shape[2]
    for axis in range(axes - 1, -1, -1):
        for step in range(widths[axis] - 1, -1, -1):
            for corner in range(filled):
                column = step * filled + corner
                for k in range(count):
                    share = shares[axis, k, step]
                    flat[k, column] = flat[k, corner] + (lowest[axis, k] + (step if share else 0)) * stride
                    weights[k, column] = weights[k, corner] * share
        filled, stride = filled * widths[axis], stride * sizes[axis]
    return flat, weights


@kernel
def _expected(nodes: np.ndarray, weights: Array, function: Array) -> Array:
    means = np.zeros(len(nodes))
    for k in range(len(nodes)):
        for corner in range(nodes.shape[1]):
            if weights[k, corner]:
                means[k] += weights[k, corner] * function[nodes[k, corner]]
    return means
