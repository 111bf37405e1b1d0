"""Nodes for an axis of wealth."""

from collections.abc import Sequence

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import crowded, power_nodes, stretching_nodes


def wealth_nodes(
    low: float,
    high: float,
    points: int,
    scale: float | None,
    crowds: Sequence[tuple[float, float]],
    *,
    has_zero: bool,
) -> Array:
    """`points` nodes, spaced with power 2 from `low`, where saving has the shape of a square root.

    Beyond a `scale` they are geometric, as suits a Pareto tail. They also crowd around each (place, width) in
    `crowds`. With `has_zero`, a quarter of them are in debt, dense at both its ends, and the rest start from exactly 0.
    """
    if has_zero:
        # A multiple of 4, so that grids of a half and a quarter of the points keep the node at zero.
        in_debt = max(4 * round((points - 1) / 16), 1)
        debts = low * (1 + np.cos(np.linspace(0, np.pi, in_debt + 1))) / 2
        savings = wealth_nodes(0.0, high, max(points - in_debt, 2), scale, crowds, has_zero=False)
        return np.append(_crowded_within(debts, crowds)[:-1], savings)
    nodes = power_nodes(low, high, points, 2) if scale is None else stretching_nodes(low, high, points, scale)
    return _crowded_within(nodes, crowds)


def _crowded_within(nodes: Array, crowds: Sequence[tuple[float, float]]) -> Array:
    inside = [(at, width) for at, width in crowds if nodes[0] <= at <= nodes[-1]]
    return crowded(nodes, inside, len(nodes)) if inside else nodes
