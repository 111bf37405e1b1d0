"""Spot prices: the one price that clears a date's market for that date's own distribution.

A step's price clears the market for the distribution that ends the step. A result shows spot prices instead, so that
its figures at a date belong together.

They also carry the search where demands jump with the price, as an entrepreneur's do when a node changes occupation.
Such means are a staircase, which no Jacobian follows, but the spot price moves continuously. So each round hands the
path's solver means that lie on a straight line through the spot price. Where its price is that one, they are true.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bewley.blocks.block import BlockState
from bewley.blocks.linearization import STAIR_NUDGE
from bewley.engine.transition.problem import TransitionProblem
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.bracketing import find_root
from bewley.system.equations import computed

# For each agent, its state by the index of a date.
Dated = Mapping[str, Callable[[int], BlockState]]

# A spot price is found to this share of the path's tolerance, and within so many of its sizes of the solver's price.
_TIGHTER, _REACH = 0.25, 20.0
# At a given value, a transfer changes only what those at the limit do, so it settles in a few passes.
_PASSES = 8


class SpotMarket:
    """The one market of an economy whose only unknown is its `price`, and which reads some of the agents' flows."""

    def __init__(self, transition: TransitionProblem, price: str) -> None:
        self._dynamics, self._price, self._monitor = transition.dynamics, price, transition.monitor
        dynamics, system, rest = transition.dynamics, transition.system, transition.after
        (self._equation,) = dynamics.equations.values()
        self.flows = {term: where for term, where in dynamics.means.items() if term not in dynamics.stocks}
        self._agents = sorted({agent for agent, _ in self.flows.values()})
        self.has_stairs = any(rest.states[agent].block.agent.has_stairs for agent in self._agents)
        self._moved, fed = system.moved_by([price, *self.flows]), system.moved_by(self.flows)
        self._has_feedback = any(not fed.isdisjoint(dynamics.inputs[agent]) for agent in self._agents)
        self._rest = {name: x for name, (x, _) in dynamics.still.items()}
        self._size = dynamics.sizes[price]
        nudge = STAIR_NUDGE * max(self._size, transition.rate)
        (low, less), (high, more) = (
            self._at(rest.values[price] + x, dict(self._rest), rest.states) for x in (-nudge, nudge)
        )
        self._slope, self._slopes = (high - low) / (2 * nudge), (more - less) / (2 * nudge)

    @classmethod
    def of(cls, transition: TransitionProblem) -> "SpotMarket | None":
        """None unless the economy is of that kind, has no d(), and moves its agents by their prices alone."""
        dynamics, states = transition.dynamics, transition.after.states
        own = [name for name in dynamics.variables if name not in dynamics.means]
        if (
            len(own) != 1
            or dynamics.instruments
            or dynamics.differentiated
            or dynamics.means.keys() <= dynamics.stocks
        ):
            return None
        if any(state.block.leading_axes or state.block.problem().has_memory for state in states.values()):
            return None
        (equation,) = dynamics.equations.values()
        moved = transition.system.moved_by(dynamics.variables)
        is_priced = all(
            path in states[agent].block.agent.prices
            for agent, member in transition.system.members.items()
            for path, formula in member.fields.items()
            if not formula.names.isdisjoint(moved)
        )
        has_stairs = any(state.block.agent.has_stairs for state in states.values())
        if not (is_priced and (has_stairs or own[0] in dynamics.moving(*equation.names))):
            return None
        # A factor market may read its price only through the demands.
        market = cls(transition, own[0])
        return market if market._slope else None

    def _at(
        self, price: float, known: dict[str, float], states: Mapping[str, BlockState]
    ) -> tuple[float, Array]:
        """The equation's residual and the flows at that price, with the same values and distributions.

        The flows are left in `known` too, as the next guess.
        """
        members, order = self._dynamics.system.members, self._dynamics.order
        known[self._price] = np.float64(price)
        for _ in range(_PASSES if self._has_feedback else 1):
            values, moved = computed(order, dict(known)), {}
            for agent in self._agents:
                state = states[agent]
                block = state.block.at(members[agent].levels(values, self._moved))
                # Flows that jump are the same under any policy.
                policy = (
                    state.policy if block.agent.has_stairs else block.problem().best_response(state.value)
                )
                moved[agent] = replace(state, block=block, policy=policy)
            old = np.array([known[term] for term in self.flows])
            flows = np.array([moved[agent].mean(name) for agent, name in self.flows.values()])
            known.update(zip(self.flows, flows, strict=True))
            if (np.abs(flows - old) <= _TIGHTER * self._monitor.tolerance * np.abs(flows)).all():
                break
        return float(self._equation.value(computed(order, dict(known)))), flows

    def _spots(self, leaves: Mapping[str, Array], agents: Dated) -> tuple[Array, Array]:
        """By date, the spot price, which is NaN if there is none; and by flow and date, the means there."""
        prices, flows = [], []
        for n, guess in enumerate(leaves[self._price].tolist()):
            self._monitor.count("dates")
            known = self._rest | {name: x[n] for name, x in leaves.items()}
            is_found = self._clears(guess, known, {agent: agents[agent](n) for agent in self._agents})
            prices.append(known[self._price] if is_found else math.nan)
            flows.append([known[term] for term in self.flows])
        return np.array(prices), np.transpose(flows)

    def _clears(self, guess: float, known: dict[str, float], states: Mapping[str, BlockState]) -> bool:
        def excess(x: float) -> float:
            return self._at(guess + x * self._size, known, states)[0] / (self._slope * self._size)

        limits = _TIGHTER * self._monitor.tolerance, self._monitor.max_iterations
        return find_root(excess, 0.0, 1.0, (-_REACH, _REACH), *limits).outcome in ("found", "jump")

    def straightened(self, leaves: Mapping[str, Array], agents: Dated) -> dict[str, Array]:
        """By step, the flows on their line. `leaves` has the solver's price, and the agents' true stocks."""
        prices, flows = self._spots(leaves, agents)
        flows += np.outer(self._slopes, leaves[self._price] - prices)
        return dict(zip(self.flows, flows, strict=True))

    def cleared(self, leaves: Mapping[str, Array], agents: Dated) -> dict[str, Array]:
        """The `leaves` by date, with the spot prices and the flows at those."""
        prices, flows = self._spots(leaves, agents)
        if np.isnan(prices).any():
            message = "at some date, no price clears the market for that date's distribution."
            raise SolveError("not_converged", message)
        return {**leaves, self._price: prices, **dict(zip(self.flows, flows, strict=True))}
