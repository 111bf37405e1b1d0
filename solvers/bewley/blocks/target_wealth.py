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
from bewley.numerics.hjb.solver import Policy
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
        self._axis, self._generator, shape = axis, rest.policy.generator, rest.mass.shape
        x = list(rest.mesh.axes.values())[axis]
        low, high, others = _spans(rest, axis)
        # One entry for each node strictly inside a span.
        span = np.repeat(np.arange(len(low)), high - low - 1)
        low, high = low[span], high[span]
        index = low + 1 + np.arange(len(span)) - span.searchsorted(span)
        flat = np.arange(rest.mass.size).reshape(shape).swapaxes(0, axis)
        self.nodes, self._low, self._high = (
            flat[k, *(each[span] for each in others)] for k in (index, low, high)
        )
        self._weights = (x[index] - x[low]) / (x[high] - x[low])
        self._end_steps = x[low + 1] - x[low], x[high] - x[high - 1]
        self._all_steps = np.diff(x, prepend=x[0], append=x[-1])
        self._ends = low, high
        self._mass, self._size = rest.mass.ravel()[self.nodes], rest.mass.size
        self._stride = int(np.prod(shape[axis + 1 :]))

    def _between(self, low: Array, high: Array) -> Array:
        return np.asarray(low + self._weights * (high - low))

    def bridged(self, change: Array) -> Array:
        found = change.copy()
        found.flat[self.nodes] = self._between(change.flat[self._low], change.flat[self._high])
        return found

    def carried(self, amounts: Array) -> tuple[Array, Array]:
        """The shares of each node's amount that its lower and its upper end carry."""
        return amounts * (1 - self._weights), amounts * self._weights

    def mass_at_ends(self) -> Array:
        ends = np.concatenate([self._low, self._high])
        return np.bincount(ends, np.concatenate(self.carried(self._mass)), self._size).astype(float)

    def inflow(self, moved: Generator) -> Array:
        """What bridging adds to the change in the flow of mass, by flat node, if agents move by `moved`."""
        (down, up), (old_down, old_up) = moved.moves(self._axis), self._generator.moves(self._axis)

        def changes(nodes: np.ndarray) -> tuple[Array, Array]:
            return down.flat[nodes] - old_down.flat[nodes], up.flat[nodes] - old_up.flat[nodes]

        drifts = []
        for nodes, index in zip((self._low, self._high), self._ends, strict=True):
            falls, rises = changes(nodes)
            drifts.append(rises * self._all_steps[index + 1] - falls * self._all_steps[index])
        at_low, at_high = self.carried(self._mass * self._between(*drifts))
        falls, rises = changes(self.nodes)
        # Each flux goes up the cell above its node. The nodes' own are taken back.
        cells = np.concatenate([self._low, self._high - self._stride, self.nodes - self._stride, self.nodes])
        fluxes = np.concatenate(
            [
                at_low / self._end_steps[0],
                at_high / self._end_steps[1],
                self._mass * falls,
                -self._mass * rises,
            ]
        )
        arriving, leaving = (np.bincount(each, fluxes, self._size) for each in (cells + self._stride, cells))
        return np.asarray(arriving - leaving, dtype=float)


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
    far_rise, far_fall = (
        drift[(below - _REACH).clip(0), *others],
        -drift[(above + _REACH).clip(0, last), *others],
    )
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


class Targets:
    """The bridges of every axis that has any."""

    def __init__(self, rest: Behaviour) -> None:
        self._rest = rest
        found = (Bridges(rest, axis) for axis in range(len(rest.mesh.axes)))
        self._bridges = [each for each in found if each.nodes.size]

    def mass_at_ends(self) -> Array:
        """The mass whose flows the bridges' ends carry."""
        return sum((each.mass_at_ends() for each in self._bridges), 0 * self._rest.mass.ravel()).reshape(
            self._rest.mass.shape
        )

    def bridged(self, change: Array) -> Array:
        """A change by node, interpolated across the targets."""
        for each in self._bridges:
            change = each.bridged(change)
        return change

    def policy(self, moved: Policy) -> Policy:
        if not self._bridges:
            return moved
        old = self._rest.policy.controls
        return replace(
            moved,
            controls={name: old[name] + self.bridged(x - old[name]) for name, x in moved.controls.items()},
        )

    def inflow(self, moved: Generator) -> Array | float:
        """What bridging adds to the change in the flow of mass, by flat node."""
        return sum((each.inflow(moved) for each in self._bridges), 0.0)
