"""How often moves are made, and what they add up to: at rest, over a step of a path, and in a lump at t = 0."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bewley.blocks.agent import Passage
from bewley.blocks.control.moves import at_move
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.moves import Made
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.samples import are_finite
from bewley.specs.control import ControlSpec


class Tally(NamedTuple):
    """One of a spec's `rates`, under one policy. Both are by node, and count every move that another sets off."""

    while_waiting: Array
    """What an agent who is there adds per unit of time."""
    on_arrival: Array
    """What one who lands there adds at once."""


def collected(spec: ControlSpec, name: str, policy: MovesPolicy, made: Iterable[Made]) -> Array:
    """By node, the sum of the rate `name` over the moves that are `made` from there, and no further ones."""
    shape, moves = policy.waits.shape, spec.moves
    total = np.zeros(policy.waits.size)
    for each in made:
        if each.move >= len(moves):  # the passage to a regime's bounds
            continue
        named, amounts = moves[each.move], each.rates
        if name in named.move.totals:
            formula = at_move(spec, named, named.move.totals[name])
            own = each.read(
                np.full(shape, formula.fold(policy.decision.outcomes[each.move].scope), float).ravel()
            )
            if not are_finite(own := np.where(amounts != 0, own, 0.0)):
                message = "has no finite value at some of the places where the move is made."
                raise SolveError.at((*named.place, "totals", name), message)
            amounts = amounts * own
        elif not (named.move.exit if name == "entry" else named.name == name):
            continue
        total += np.bincount(each.sources, amounts, len(total))
    return total.reshape(shape)


def tally(spec: ControlSpec, name: str, policy: MovesPolicy) -> Tally:
    """`entry` counts exits, as it is where each leaver is replaced."""
    generator, own = policy.moving, collected(spec, name, policy, policy.made)
    if (acts := generator.is_instant) is None:
        return Tally(own, 0 * own)
    return Tally(own * ~acts + generator.rate_of(own * acts), generator.landed(0 * own, own * acts))


def rate(spec: ControlSpec, name: str, policy: MovesPolicy, mass: Array, passage: Passage | None) -> float:
    """At that `mass`; or on a path over a step's `passage`, with those whom its thresholds overtake."""
    generator = policy.moving
    if name == "entry" and generator.entry is not None:
        return generator.entry
    if generator.is_instant is None:
        return float(np.vdot(collected(spec, name, policy, policy.made), passage.after if passage else mass))
    own = tally(spec, name, policy)
    arrivals = (0.0 if generator.source is None else generator.source) + (
        passage.before / passage.step if passage else 0 * mass
    )
    return float(
        np.vdot(own.while_waiting, passage.after if passage else mass) + np.vdot(own.on_arrival, arrivals)
    )


class Lump:
    """Those who act as a `policy` begins, out of the `mass`. The share `waited` of each node's cell was occupied.

    Attributes:
        mass: once they have.
    """

    def __init__(self, policy: MovesPolicy, mass: Array, waited: Array | float) -> None:
        generator, decision = policy.moving, policy.decision
        acts = np.zeros(mass.shape, bool) if generator.is_instant is None else generator.is_instant
        going = mass * (1 - np.minimum(policy.waits / np.maximum(waited, 1e-300), 1))
        self._staying, self._acting = mass - going, going * acts
        self._policy, self._arrived, self._made = policy, self._acting, list[Made]()
        if (partly := (going * ~acts).ravel()).any():
            best = decision.gains[decision.options].argmax(axis=0)
            for k, index in enumerate(decision.options):
                self._made.append(made := Made.by_node(index, partly * (best == k), decision.outcomes[index]))
                nodes, weights = made.landings
                landed = np.bincount(nodes.ravel(), (made.rates[:, None] * weights).ravel(), mass.size)
                self._arrived = self._arrived + landed.reshape(mass.shape)
                if not nodes.shape[1] and generator.births is not None and generator.entry is None:
                    self._arrived += made.rates.sum() * generator.births
        self.mass = self._staying + generator.settled(self._arrived)

    def total(self, spec: ControlSpec, name: str) -> float:
        """What they add to one of the spec's `rates`: a mass, or a sum over it."""
        policy = self._policy
        if name == "entry" and policy.moving.entry is not None:
            return 0.0
        further = np.vdot(tally(spec, name, policy).on_arrival, self._arrived)
        return float(collected(spec, name, policy, self._made).sum() + further)

    def expected(self, function: Array, spec: ControlSpec, name: str | None) -> Array:
        """By node of origin, the sum of a `function` over the `mass` that results, and of what is added to a rate."""
        policy = self._policy
        landed, own = policy.moving.landed(function), np.zeros(function.shape)
        if name:
            landed, own = (
                landed + tally(spec, name, policy).on_arrival,
                collected(spec, name, policy, self._made),
            )
        for made in self._made:
            own.reshape(-1)[made.sources] += made.rates * made.landings.expected(landed)
        return np.asarray(self._staying * function + self._acting * landed + own)
