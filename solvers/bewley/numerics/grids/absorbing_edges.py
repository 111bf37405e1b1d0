"""Absorbing edges of a grid, which nobody leaves.

A state that moves in proportion to its distance from an edge never reaches it, but the grid's last step would take it
there. So that step is closed, and `Edge.repels` says whether the state tends to the edge or away from it. `rates` is (2
x axes, *mesh.shape) throughout: the rates down and up each axis in turn.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array


class Edge(NamedTuple):
    axis: int
    is_top: bool

    def layer(self, depth: int = 0) -> tuple[slice | int, ...]:
        """The index of the nodes on the edge, or so many steps inside it."""
        return (*[slice(None)] * self.axis, -1 - depth if self.is_top else depth)

    def outward(self, rates: Array) -> Array:
        """The rates of moving toward this edge. `rates` stacks those down and up each axis in turn."""
        toward: Array = rates[2 * self.axis + self.is_top]
        return toward

    def inward(self, rates: Array) -> Array:
        return Edge(self.axis, not self.is_top).outward(rates)

    def repels(self, nodes: Array, drift: Array, variance: Array, weights: Array) -> bool:
        """Whether the log of the distance grows on average. The arrays are for the first layer inside."""
        step = float(nodes[-2] - nodes[-1] if self.is_top else nodes[1] - nodes[0])
        return float((weights * (drift / step - variance / (2 * step * step))).sum()) > 0


def absorbing(rates: Array) -> list[Edge]:
    """The edges from which no rate leads back inside."""
    found = []
    for edge, inward in _layers(len(rates) // 2):
        if rates.shape[1 + edge.axis] > 2 and not np.count_nonzero(rates[inward]):
            found.append(edge)
    return found


@cache
def _layers(axes: int) -> list[tuple[Edge, tuple[slice | int, ...]]]:
    """Each edge, with the index of the rates that lead inward from it."""
    edges = [Edge(axis, is_top) for axis in range(axes) for is_top in (False, True)]
    return [(edge, (2 * edge.axis + (not edge.is_top), *edge.layer())) for edge in edges]


def without_steps_to(rates: Array, edges: list[Edge]) -> Array:
    """`rates` without the last step to those edges."""
    rates = rates.copy() if edges else rates
    for edge in edges:
        edge.outward(rates)[edge.layer(1)] = 0
    return rates
