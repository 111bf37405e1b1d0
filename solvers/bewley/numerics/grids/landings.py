"""Where a move lands: a place between nodes, as a lottery over the nodes around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel, lean_inlined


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
        places: (axis, places).
        states: (places,): the state at each.
        is_smooth: by axis. If so the lottery is a quadratic B-spline on three nodes, and otherwise linear on two. A
            function read through the spline has a continuous slope, so its maximum moves smoothly from node to node.
    """
    sizes = np.array([len(nodes) for nodes in axes])
    places = np.ascontiguousarray(places, dtype=float)
    return Landings(*_lotteries(np.concatenate(axes), sizes, ends, places, states, np.array(is_smooth)))


@lean_inlined
def node_below(nodes: Array, first: int, last: int, x: float) -> int:
    """The last node from `first` to `last` that is not above x, or else `first`."""
    while first < last:
        middle = (first + last + 1) // 2
        first, last = (middle, last) if nodes[middle] <= x else (first, middle - 1)
    return first


@lean_inlined
def _lottery(
    nodes: Array, first: int, last: int, x: float, is_smooth: bool
) -> tuple[int, float, float, float]:
    """A node, and the weights of it and of the next two."""
    low = node_below(nodes, first, last, x)
    if low == last or not x >= nodes[first]:
        return low, 1.0, 0.0, 0.0
    up = (x - nodes[low]) / (nodes[low + 1] - nodes[low])
    nearest = low + (up > 0.5)
    if not is_smooth or nearest in (first, last):
        return low, 1 - up, up, 0.0
    below, above = nodes[nearest] - nodes[nearest - 1], nodes[nearest + 1] - nodes[nearest]
    bump = (up - 0.5) ** 2 * below * above / (below + above)
    left, right = bump / below, bump / above
    left, right = (left, right + up) if nearest == low else (left + 1 - up, right)
    return nearest - 1, left, 1 - left - right, right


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
            first, last = start + ends[axis, 0, states[k]], start + ends[axis, 1, states[k]]
            low, a, b, c = _lottery(nodes, first, last, places[axis, k], is_smooth[axis])
            lowest[axis, k], shares[axis, k, 0], shares[axis, k, 1], shares[axis, k, 2] = low - start, a, b, c
            widths[axis] = max(widths[axis], 3 if c else 2 if b else 1)
        start, corners = start + sizes[axis], corners * widths[axis]
    flat, weights = np.empty((count, corners), np.int64), np.empty((count, corners))
    for k in range(count):
        flat[k, 0], weights[k, 0], filled, stride = states[k], 1.0, 1, ends.shape[2]
        for axis in range(axes - 1, -1, -1):
            for step in range(widths[axis] - 1, -1, -1):
                share = shares[axis, k, step]
                offset = (lowest[axis, k] + (step if share else 0)) * stride
                for corner in range(filled):
                    flat[k, step * filled + corner] = flat[k, corner] + offset
                    weights[k, step * filled + corner] = weights[k, corner] * share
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
