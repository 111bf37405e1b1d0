"""Borders between nodes beyond which an instant move is forced, or first allowed: a barrier, or a down payment.

The value has no smooth fit there, so a border that was moved to the next node would make it jump with prices. The step
across the border is cut short at it instead (the ghost-fluid scheme of Gibou, Fedkiw, Cheng and Kang, 2002). If the
border lies at the share theta of the step from node i to node j, where the move gains G, then

    v[j] - v[i]  becomes  G / theta,   and the rate of that step, over theta, becomes the rate of the move.

An option is taken at the border only if that gains more than the whole step. Arrays are by flat node.
"""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.grids.landings import Landings
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves import Made, Move, Outcome, between, gains_of
from bewley.numerics.hjb.thresholds import LEAST_REACH
from bewley.numerics.markov.generators import neighbour_offsets


class Border(NamedTuple):
    """The steps that cross into where one move is allowed. A `way` counts down and up each axis in turn."""

    ways: Indices
    sources: Indices
    toward: Indices
    reach: Array

    @classmethod
    def of(cls, move: Move, mesh: Mesh) -> "Border | None":
        level = move.level.reshape(mesh.shape)
        is_outside = (level < 0) & (level > -np.inf)
        if not is_outside.any():
            return None
        is_inside, offsets = (level > 0) & (level < np.inf), np.array(neighbour_offsets(mesh.shape))
        crosses = np.zeros((2 * len(mesh.axes), *mesh.shape), bool)
        for axis in range(len(mesh.axes)):
            down, up, outside, inside = (
                x.swapaxes(0, axis) for x in (crosses[2 * axis], crosses[2 * axis + 1], is_outside, is_inside)
            )
            down[1:], up[:-1] = outside[1:] & inside[:-1], outside[:-1] & inside[1:]
        ways, sources = crosses.reshape(len(crosses), -1).nonzero()
        toward = sources + offsets[ways]
        reach = np.maximum(move.level[sources] / (move.level[sources] - move.level[toward]), LEAST_REACH)
        is_between = reach < 1
        return cls(ways, sources, toward, reach).only(is_between) if is_between.any() else None

    def only(self, kept: Flags) -> "Border":
        return Border(self.ways[kept], self.sources[kept], self.toward[kept], self.reach[kept])


class Crossing(NamedTuple):
    """The steps of a `border` at which a `move` is made, and where each lands."""

    move: int
    border: Border
    landings: Landings

    def made(self, rates: Array) -> Made:
        """At the `rates` (way, node) of whole steps."""
        ways, sources, toward, reach = self.border
        return Made(self.move, sources, rates[ways, sources] / reach, self.landings, toward, reach)


def crossings(
    value: Array, borders: dict[int, Border], moves: list[Move], outcomes: dict[int, Outcome], ways: int
) -> tuple[list[Crossing], Array]:
    """The steps that end in a move, and by (way, node) what that adds to the step's change in the value.

    Where several moves share a step, a forced one comes first, and else the best. `value` is (2, node).
    """
    beyond, winner = np.zeros((ways, value.shape[1])), np.full((ways, value.shape[1]), -1)
    landed = {}
    for index in sorted(borders, key=lambda index: (not moves[index].formulas.is_option, -index)):
        (way, sources, toward, reach), move, outcome = borders[index], moves[index], outcomes[index]
        landed[index] = move.landed(between(outcome.places, sources, toward, reach), sources)
        gain = gains_of(value, sources, *landed[index], between(outcome.payoff, sources, toward, reach))
        added = gain / reach - (value[:, toward] - value[:, sources]).sum(axis=0)
        wins = added > (beyond[way, sources] if move.formulas.is_option else -np.inf)
        if move.formulas.is_option:  # with the far node's payoff alone, the rest of the step would be a gift
            wins &= ~np.isnan(outcome.payoff[sources])
        beyond[way[wins], sources[wins]], winner[way[wins], sources[wins]] = added[wins], index
    found = []
    for index, border in borders.items():
        wins = winner[border.ways, border.sources] == index
        found.append(Crossing(index, border.only(wins), Landings(*(x[wins] for x in landed[index]))))
    return found, beyond
