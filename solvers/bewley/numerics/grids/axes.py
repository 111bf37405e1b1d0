"""The nodes of one axis: their spacing, the same axis at another resolution, and mass moved between two axes."""

from collections.abc import Sequence

import numpy as np
import scipy

from bewley.numerics.arrays import Array

# Nodes are placed by a table of this length, whatever their number, so that a coarser axis is part of a finer one.
TABLE = 4001
# The share of a `crowded` axis's nodes that keep the first spacing, so that no cell grows more than 2.5 times wider.
_SPREAD = 0.4


def power_nodes(low: float, high: float, points: int, power: float = 1.0) -> Array:
    nodes: Array = low + (high - low) * (np.arange(float(points)) / (points - 1)) ** power
    nodes[-1] = high
    return nodes


def stretching_nodes(low: float, high: float, points: int, scale: float) -> Array:
    """Spaced with power 2 near `low`, and geometrically beyond the `scale`."""
    stretched = np.sinh(np.linspace(0, np.arcsinh(np.sqrt((high - low) / scale)), points))
    nodes: Array = low + (high - low) * (stretched / stretched[-1]) ** 2
    return nodes


def crowded(nodes: Array, crowds: Sequence[tuple[float, float]], points: int) -> Array:
    """`points` nodes, of which two fifths are spaced like `nodes`, and the rest cluster around each (place, width).

    Half of a cluster lies within a few widths of its place, and half thins out geometrically.
    """
    low, high, tables = nodes[0], nodes[-1], [nodes]
    for at, width in crowds:
        first, last = np.arcsinh((nodes[[0, -1]] - at) / width)
        tables.append(at + width * np.sinh(np.linspace(first, last, TABLE)))
    x = np.unique(np.concatenate(tables).clip(low, high))
    ranks = _SPREAD * np.interp(x, nodes, np.linspace(0, 1, len(nodes)))
    for at, width in crowds:
        for shape in (np.arctan((x - at) / width), np.arcsinh((x - at) / width)):
            ranks += (1 - _SPREAD) / (2 * len(crowds)) * (shape - shape[0]) / (shape[-1] - shape[0])
    placed: Array = np.interp(np.linspace(0, 1, points), ranks, x)
    placed[[0, -1]] = low, high
    return placed


def occupied(mass: Array, share: float = 0.05) -> tuple[int, int]:
    """The nodes between which a distribution lies, but for this `share` at each end."""
    below = mass.cumsum()
    first, last = below[:-1].searchsorted([share * below[-1], (1 - share) * below[-1]]).tolist()
    return first, last


def resample(nodes: Sequence[float] | Array, points: int) -> Array:
    """`points` nodes with the ends and the relative spacing of `nodes`."""
    if points == len(nodes):
        return np.asarray(nodes, dtype=float)
    if 0 in nodes[1:-1] and points > 2:
        # A node at zero is there for a kink, so it stays.
        kink = list(nodes).index(0)
        below = min(max(round(kink * (points - 1) / (len(nodes) - 1)), 1), points - 2)
        return np.append(resample(nodes[: kink + 1], below + 1)[:-1], resample(nodes[kink:], points - below))
    if (len(nodes) - 1) % (points - 1) == 0:
        return np.array(nodes[:: (len(nodes) - 1) // (points - 1)], dtype=float)
    by_rank = scipy.interpolate.PchipInterpolator(np.linspace(0, 1, len(nodes)), nodes)
    resampled: Array = by_rank(np.linspace(0, 1, points))
    resampled[[0, -1]] = nodes[0], nodes[-1]
    return resampled


def cell_widths(nodes: Array) -> Array:
    """The width that turns a node's mass into a density: the step itself on a uniform axis."""
    return np.asarray(np.gradient(nodes))


def bracket(nodes: Array, points: Array) -> tuple[np.ndarray, Array]:
    """For each point, the node below it and the weight of the node above. Points off the axis are clipped."""
    below = np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)
    return below, np.clip((points - nodes[below]) / (nodes[below + 1] - nodes[below]), 0, 1)


def spread(mass: Array, points: Array, nodes: Array) -> Array:
    """Young's (2010) lottery: split each row of `mass`, at one of the `points`, between the two `nodes` around it.

    It keeps the total and the mean. The shape (points, ...) becomes (nodes, ...).
    """
    if points is nodes:
        return mass
    below, weight = bracket(nodes, points)
    weight = weight.reshape(-1, *[1] * (mass.ndim - 1))
    moved = np.zeros((len(nodes), *mass.shape[1:]))
    np.add.at(moved, below, (1 - weight) * mass)
    np.add.at(moved, below + 1, weight * mass)
    return moved


def stretched(nodes: Array, low: float) -> Array:
    """The nodes, moved to start at `low`. The last stays, and so does one at zero."""
    fixed = 0.0 if max(low, nodes[0]) < 0 and 0 in nodes else nodes[-1]
    moved: Array = nodes + (low - nodes[0]) * np.maximum((fixed - nodes) / (fixed - nodes[0]), 0)
    moved[0] = low
    return moved
