"""Target wealth, to first order: the places at which saving stops.

Upwind differences change sides there. That leaves an error of one cell in the value, and so an error of order one in
its slope, which falls off as one over the number of cells from the target. Where income is persistent, much of all
wealth lies within those cells however fine the grid is. In the continuum responses are smooth across a target. So
near it they are interpolated between two nodes further out, and the flow of mass that they cause is put on those nodes.
"""

from dataclasses import replace

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.markov.generators import Generator

# Toward a target the drift falls in a line, so to less than this share over its last nodes. Toward a kink, where
# people really do stay, it falls as a square root.
_REACH, _LINEAR = 5, 0.33
# A bridge spans this multiple of the root of its node's index on each side. Then the scheme's error at its ends, and
# that of a straight line between them, both vanish as the grid is refined.
_WIDTH = 0.6
# A target with less mass around it moves no aggregate.
_EMPTY = 1e-12


class Bridges:
    """The nodes near the targets of one axis, each with the two between which its response is interpolated."""

    def __init__(self, rest: Behaviour, axis: int) -> None:
        self._axis, shape = axis, rest.mass.shape
        x = list(rest.mesh.axes.values())[axis]
        low, high, others = _spans(rest, axis)
        # One entry for each node strictly inside a span.
        span = np.repeat(np.arange(len(low)), high - low - 1)
        low, high = low[span], high[span]
        index = low + 1 + np.arange(len(span)) - span.searchsorted(span)
        flat = np.arange(rest.mass.size).reshape(shape).swapaxes(0, axis)
        self._places = flat[np.array([low, high, index]), *(each[span] for each in others)]
        """By flat index (3, entry): its lower end, its upper end, and the node itself."""
        self._ends, self.nodes = self._places[:2], self._places[2]
        upper = (x[index] - x[low]) / (x[high] - x[low])
        self._weights = np.array([1 - upper, upper])
        self._mass, self._size = rest.mass.take(self.nodes), rest.mass.size
        self._rates = [rates.take(self._places) for rates in rest.policy.generator.moves(axis)]
        steps = np.diff(x, prepend=x[0], append=x[-1])
        self._below, self._above = steps[np.array([low, high])], steps[np.array([low, high]) + 1]
        self._carried = self._mass * self._weights / [steps[low + 1], steps[high]]
        """The flux through the bridge's first and last cell, for a unit of drift at the node."""
        stride = int(np.prod(shape[axis + 1 :]))
        # A flux goes up a cell, from one of these nodes to the next.
        leaving = np.concatenate([self._ends[0], self._ends[1] - stride, self.nodes - stride, self.nodes])
        self._cells = np.concatenate([leaving + stride, leaving])

    def _between(self, at_ends: Array) -> Array:
        return np.asarray(self._weights[0] * at_ends[0] + self._weights[1] * at_ends[1])

    def bridged(self, change: Array) -> Array:
        found = change.copy()
        found.put(self.nodes, self._between(change.take(self._ends)))
        return found

    def mass_at_ends(self) -> Array:
        """By flat node, the mass whose flows it carries."""
        return np.bincount(self._ends.ravel(), (self._mass * self._weights).ravel(), self._size).astype(float)

    def inflow(self, moved: Generator) -> Array:
        """What bridging adds to the change in the flow of mass, by flat node, if agents move by `moved`."""
        down, up = moved.moves(self._axis)
        falls, rises = down.take(self._places) - self._rates[0], up.take(self._places) - self._rates[1]
        drift = self._between(rises[:2] * self._above - falls[:2] * self._below)
        # The ends carry the interpolated drift, and the nodes' own fluxes are taken back.
        fluxes = np.concatenate([*(self._carried * drift), self._mass * falls[2], -self._mass * rises[2]])
        return np.asarray(
            np.bincount(self._cells, np.concatenate([fluxes, -fluxes]), self._size), dtype=float
        )


def _spans(rest: Behaviour, axis: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """For each target, the indices of its bridge's two ends on the axis, and its indices on the other axes."""
    x = list(rest.mesh.axes.values())[axis]
    down, up = (rates.swapaxes(0, axis) for rates in rest.policy.generator.moves(axis))
    last, shape = len(x) - 1, (-1, *[1] * (down.ndim - 1))
    index, steps = np.arange(len(x)).reshape(shape), np.diff(x, prepend=x[0], append=x[-1]).reshape(shape)
    drift = up * steps[1:] - down * steps[:-1]
    # For each node, the next one above it that moves.
    ahead = np.minimum.accumulate(np.where(drift == 0, last, index)[::-1], axis=0)[::-1][1:]
    below, *others = ((drift[:-1] > 0) & (np.take_along_axis(drift, ahead, 0) < 0)).nonzero()
    above = ahead[below, *others]
    # Noise on the axis spreads the mass, and a wide stretch of rest is the model's own.
    is_target = (down[below, *others] == 0) & (up[above, *others] == 0) & (above - below <= _REACH)
    rise, fall = drift[below, *others], -drift[above, *others]
    far_rise = drift[(below - _REACH).clip(0), *others]
    far_fall = -drift[(above + _REACH).clip(0, last), *others]
    is_target &= (rise < _LINEAR * far_rise) | (fall < _LINEAR * far_fall)
    # A bridge stays clear of the axis' ends, and of zero, where the rate on debt begins.
    zeros = np.flatnonzero(x == 0)
    walls = np.unique([0, *zeros, last])
    place = walls.searchsorted(below, "right").clip(1, len(walls) - 1)
    room = np.minimum(below - walls[place - 1] - 1, walls[place] - above - 1)
    width = np.minimum(np.round(_WIDTH * np.sqrt(below - walls[place - 1])).astype(int), room)
    is_target &= width >= 0
    low, high = (below - width).clip(0, last), (above + width).clip(0, last)
    totals = rest.mass.swapaxes(0, axis).cumsum(axis=0)
    is_target &= totals[high, *others] - totals[low, *others] > _EMPTY
    # Two targets that are so close share no bridge, and nor does one across which the drift turns again.
    turns = np.cumsum(np.diff(drift > 0, axis=0, prepend=drift[:1] > 0), axis=0)
    is_target &= turns[high, *others] - turns[low, *others] == 1
    # Whoever moves funds between two assets there puts a shock into that flow, and has no such bias.
    moving = (rest.policy.controls.get("deposit", 0 * rest.mass) != 0).swapaxes(0, axis).cumsum(axis=0)
    is_target &= moving[high, *others] == moving[(low - 1).clip(0), *others]
    return low[is_target], high[is_target], [each[is_target] for each in others]


class TargetWealth:
    """The bridges of every axis that has any."""

    def __init__(self, rest: Behaviour) -> None:
        self._rest = rest
        found = (Bridges(rest, axis) for axis in range(len(rest.mesh.axes)))
        self._bridges = [each for each in found if each.nodes.size]

    def mass_at_ends(self) -> Array:
        """The mass whose flows the bridges' ends carry."""
        total = sum((each.mass_at_ends() for each in self._bridges), np.zeros(self._rest.mass.size))
        return total.reshape(self._rest.mass.shape)

    def bridged(self, change: Array) -> Array:
        """A change by node, interpolated across the targets."""
        for each in self._bridges:
            change = each.bridged(change)
        return change

    def policy(self, moved: Policy) -> Policy:
        """The `moved` policy, with the change in each control interpolated across the targets."""
        if not self._bridges:
            return moved
        old = self._rest.policy.controls
        controls = {name: old[name] + self.bridged(x - old[name]) for name, x in moved.controls.items()}
        return replace(moved, controls=controls)

    def inflow(self, moved: Generator) -> Array | float:
        """What bridging adds to the change in the flow of mass, by flat node."""
        return sum((each.inflow(moved) for each in self._bridges), 0.0)
