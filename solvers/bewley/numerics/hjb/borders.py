"""Borders between nodes beyond which an instant move is forced, or first allowed: a barrier, or a down payment.

The value has no smooth fit there, so a border that was moved to the next node would make it jump with prices. The step
across the border is cut short at it instead (the ghost-fluid scheme of Gibou, Fedkiw, Cheng and Kang, 2002). If the
border lies at the share theta of the step from node i to node j, where the move gains G, then

    v[j] - v[i]  becomes  G / theta,   and the rate of that step, over theta, becomes the rate of the move.

An option is taken at the border only if that gains more than the whole step. It also has a last chance: where it
ceases to be allowed, or just short of a barrier that would force another move. Arrays are by flat node.
"""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.grids.landings import Landings
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves import Made, Move, Outcome, between, gains_of
from bewley.numerics.hjb.thresholds import LEAST_REACH
from bewley.numerics.markov.generators import neighbour_offsets

# A last chance that is within this share of a step from a node is taken at the node.
_AT_NODE = 1e-6


class Border(NamedTuple):
    """The steps on which one move can be made between nodes. A `way` counts down and up each axis in turn."""

    ways: Indices
    sources: Indices
    toward: Indices
    reach: Array

    @classmethod
    def into(cls, level: Array, mesh: Mesh) -> "Border":
        """The steps from where a `level` is negative to where it is positive."""
        shaped, offsets = level.reshape(mesh.shape), np.array(neighbour_offsets(mesh.shape))
        is_outside, is_inside = (shaped < 0) & (shaped > -np.inf), (shaped > 0) & (shaped < np.inf)
        crosses = np.zeros((2 * len(mesh.axes), *mesh.shape), bool)
        for axis in range(len(mesh.axes)):
            down, up, outside, inside = (
                x.swapaxes(0, axis) for x in (crosses[2 * axis], crosses[2 * axis + 1], is_outside, is_inside)
            )
            down[1:], up[:-1] = outside[1:] & inside[:-1], outside[:-1] & inside[1:]
        ways, sources = crosses.reshape(len(crosses), -1).nonzero()
        toward = sources + offsets[ways]
        reach = np.maximum(level[sources] / (level[sources] - level[toward]), LEAST_REACH)
        return cls(ways, sources, toward, reach)

    def only(self, kept: Flags | Indices) -> "Border":
        return Border(self.ways[kept], self.sources[kept], self.toward[kept], self.reach[kept])


def borders_of(moves: dict[int, Move], mesh: Mesh) -> dict[int, Border]:
    """For each of the instant `moves` that has one. Forced moves come first, in the order in which they give way."""
    entering = {index: Border.into(move.level, mesh) for index, move in moves.items()}
    forced = [index for index, move in reversed(moves.items()) if not move.formulas.is_option]
    found = {index: entering[index].only(entering[index].reach < 1) for index in forced}
    for index, move in reversed(moves.items()):
        if not move.formulas.is_option:
            continue
        ending = [Border.into(-move.level, mesh), *(entering[each] for each in forced)]
        parts = [x.only((move.level[x.sources] > 0) & (x.reach > _AT_NODE)) for x in ending]
        parts.append(entering[index].only(entering[index].reach < 1))
        steps = Border(*map(np.concatenate, zip(*parts, strict=True)))
        by_reach = steps.reach.argsort()
        keys = steps.sources * 2 * len(mesh.axes) + steps.ways
        found[index] = steps.only(by_reach[np.unique(keys[by_reach], return_index=True)[1]])
    return {index: border for index, border in found.items() if len(border.ways)}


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

    Where several moves share a step, the nearest forced one is made, unless an option does better before it.
    `value` is (2, node).
    """
    beyond, winner = np.zeros((ways, value.shape[1])), np.full((ways, value.shape[1]), -1)
    landed, barrier = {}, np.ones(beyond.shape)
    for index, (way, sources, toward, reach) in borders.items():
        move, outcome = moves[index], outcomes[index]
        landed[index] = move.landed(between(outcome.places, sources, toward, reach), sources)
        gain = gains_of(value, sources, *landed[index], between(outcome.payoff, sources, toward, reach))
        added = gain / reach - (value[:, toward] - value[:, sources]).sum(axis=0)
        wins = added > (beyond[way, sources] if move.formulas.is_option else -np.inf)
        if move.formulas.is_option:  # with one node's payoff alone, the rest of the step would be a gift
            wins &= ~np.isnan(outcome.payoff[sources] + outcome.payoff[toward])
        wins &= reach <= barrier[way, sources]
        if not move.formulas.is_option:
            barrier[way[wins], sources[wins]] = reach[wins]
        beyond[way[wins], sources[wins]], winner[way[wins], sources[wins]] = added[wins], index
    found = []
    for index, border in borders.items():
        if (wins := winner[border.ways, border.sources] == index).any():
            found.append(Crossing(index, border.only(wins), Landings(*(x[wins] for x in landed[index]))))
    return found, beyond
