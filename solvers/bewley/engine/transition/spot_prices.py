"""Spot prices, for agents whose demands jump with a price, as an entrepreneur's do where a node changes occupation.

Such means are a staircase in the price, which no Jacobian follows. But the price that clears a date's market for that
date's distribution moves continuously. So each round finds that spot price, date by date, and hands the path's solver
means that lie on a straight line through it. Where the solver's price is the spot price, they are the true ones.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bewley.blocks.block import BlockState
from bewley.blocks.linearization import STAIR_NUDGE
from bewley.engine.transition.block_path import BlockPath
from bewley.engine.transition.problem import TransitionProblem
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import value_of
from bewley.numerics.roots.scalar import find_root
from bewley.system.equations import computed

# A spot price is found to this share of the path's tolerance, and within so many of its sizes of the solver's price.
_TIGHTER, _REACH = 0.25, 20.0


class SpotMarket:
    """The one market of an economy whose only unknown is its `price`."""

    def __init__(self, transition: TransitionProblem, price: str) -> None:
        self._dynamics, self._price, self._monitor = transition.dynamics, price, transition.monitor
        dynamics, system, rest = transition.dynamics, transition.system, transition.after
        (self._equation,) = dynamics.equations.values()
        self._moved = system.moved_by([price])
        self.terms = {
            term: (agent, name)
            for term, (agent, name) in dynamics.means.items()
            if rest.states[agent].block.agent.has_stairs and term not in dynamics.stocks
        }
        self._rest = {name: x for name, (x, _) in dynamics.still.items()}
        self._size = dynamics.sizes[price]
        nudge = STAIR_NUDGE * max(self._size, transition.rate)
        (low, less), (high, more) = (
            self._at(rest.values[price] + x, self._rest, rest.states) for x in (-nudge, nudge)
        )
        self._slope, self._slopes = (high - low) / (2 * nudge), (more - less) / (2 * nudge)

    @classmethod
    def of(cls, transition: TransitionProblem) -> "SpotMarket | None":
        """None unless the economy has such agents, one unknown, and no d()."""
        dynamics, states = transition.dynamics, transition.after.states
        own = [name for name in dynamics.variables if name not in dynamics.means]
        has_stairs = any(states[agent].block.agent.has_stairs for agent, _ in dynamics.means.values())
        return (
            cls(transition, own[0]) if has_stairs and len(own) == 1 and not dynamics.differentiated else None
        )

    def _at(
        self, price: float, known: Mapping[str, float], states: Mapping[str, BlockState]
    ) -> tuple[float, Array]:
        """The equation's residual and the means, at that price but with the same policies and distributions."""
        members, order = self._dynamics.system.members, self._dynamics.order
        values, moved = computed(order, {**known, self._price: np.float64(price)}), dict[str, BlockState]()
        for term, (agent, name) in self.terms.items():
            if agent not in moved:
                block = states[agent].block.at(members[agent].levels(values, self._moved))
                moved[agent] = replace(states[agent], block=block)
            values[term] = np.float64(moved[agent].mean(name))
        return float(value_of(self._equation, computed(order, values))), np.array(
            [values[x] for x in self.terms]
        )

    def means(self, leaves: Mapping[str, Array], paths: Mapping[str, BlockPath]) -> dict[str, Array]:
        """By step, the jumping means on their line. `leaves` has the solver's price and the agents' true means."""
        rows = []
        for n, price in enumerate(leaves[self._price].tolist()):
            self._monitor.count("dates")
            known = self._rest | {name: x[n] for name, x in leaves.items()}
            states = {agent: paths[agent].path.ending(n) for agent, _ in self.terms.values()}
            spot, means = self._spot(price, known, states)
            rows.append(means + self._slopes * (price - spot))
        return dict(zip(self.terms, np.transpose(rows), strict=True))

    def _spot(
        self, guess: float, known: Mapping[str, float], states: Mapping[str, BlockState]
    ) -> tuple[float, Array]:
        """The price that clears the market, which is NaN if there is none; and the means there."""
        latest = [(guess, np.zeros(0))]

        def excess(x: float) -> float:
            price = guess + x * self._size
            residual, means = self._at(price, known, states)
            latest[0] = price, means
            return residual / (self._slope * self._size)

        limits = _TIGHTER * self._monitor.tolerance, self._monitor.max_iterations
        is_found = find_root(excess, 0.0, 1.0, (-_REACH, _REACH), *limits).outcome in ("found", "jump")
        return latest[0] if is_found else (math.nan, latest[0][1])
