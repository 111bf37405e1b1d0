"""Finite differences in the unit box, of a function that may have no value at some points."""

from collections.abc import Callable

import numpy as np

from bewley.numerics.arrays import Array


def offsets(point: Array, spans: Array) -> tuple[Array, Array]:
    """For each coordinate, the steps to two neighbours: one on each side or, next to a wall, both on the inside."""
    return spans * np.where(point < spans, 2.0, -1.0), spans * np.where(point > 1 - spans, -2.0, 1.0)


def neighbours(point: Array, spans: Array) -> Array:
    """The points at those `offsets`: all the first, then all the second."""
    return point + np.vstack([np.diag(each) for each in offsets(point, spans)])


def parabolas(
    function: Callable[[Array], Array], point: Array, spans: Array, centre: Array
) -> tuple[Array, Array]:
    """The slopes and the second derivatives (coordinate, term) of a `function` from points to their terms.

    They come from a parabola through `centre`, the terms at the point, and two neighbours. Where one has no value,
    the slope is the other's secant.
    """
    a, b = offsets(point, spans)
    first, second = np.split(function(neighbours(point, spans)) - centre, 2)
    has_first = np.isfinite(first).all(axis=1, keepdims=True)
    has_second = np.isfinite(second).all(axis=1, keepdims=True)
    first = np.where(has_first, first / a[:, None], 0)
    second = np.where(has_second, second / b[:, None], 0)
    bends = np.where(has_first & has_second, 2 * (second - first) / (b - a)[:, None], 0)
    return np.where(has_first, first - a[:, None] * bends / 2, second), bends
