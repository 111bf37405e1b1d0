"""One block's pass over a path at given inputs: the HJB equation backward, then the distribution forward."""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bewley.blocks.block import Block, BlockState, Stepping
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value, carried_along
from bewley.numerics.hjb.policy_iteration import implicit_step
from bewley.numerics.hjb.problem import Policy

# Beyond so many nodes times dates, policies are worked out again when they are needed, and not kept.
_MOST_KEPT = 8_000_000
# The forward equation is solved to this share of the HJB equation's tolerance, since its errors add up over dates.
_FORWARD_SHARE = 0.3


@dataclass
class _Latest:
    value: Value | None = None
    block: Block | None = None
    policy: Policy | None = None


class _Forgetful(BlockState):
    """A date of a long path, whose policy is the best response to its own value. The dates share the `latest`."""

    __slots__ = ("floor", "latest")
    floor: float
    latest: _Latest

    def __init__(self, state: BlockState, floor: float, latest: _Latest) -> None:
        super().__init__(state.block, state.value, state.policy, state.mass, margin=state.margin)
        self.floor, self.latest = floor, latest

    @property
    def policy(self) -> Policy:
        latest = self.latest
        if latest.policy is None or latest.value is not self.value or latest.block is not self.block:
            problem = self.block.problem()
            problem.margin(self.floor)
            latest.policy = problem.best_response(self.value)
            latest.value, latest.block = self.value, self.block
        return latest.policy

    @policy.setter
    def policy(self, _: Policy) -> None:
        pass


class AgentSweep:
    """A block on a path of those `steps` that ends in the steady state `terminal`.

    `inputs` has the level over each step of those that move. `backward` solves the HJB equation from the horizon to
    t = 0, and `forward` the Kolmogorov forward equation from there on, both by implicit Euler steps: the two halves of
    the transition algorithm of Achdou, Han, Lasry, Lions and Moll (2022). Only the dates that are `kept`
    are sure to have their values afterwards.
    """

    final_mass: Array

    def __init__(
        self,
        terminal: BlockState,
        steps: list[float],
        inputs: Mapping[str, Array],
        kept: Collection[int] = (0,),
    ) -> None:
        self.terminal, self.inputs, self._steps, self._kept = terminal, inputs, steps, kept
        self.blocks = terminal.block.along(steps, inputs)
        self.margins = np.zeros(len(steps))
        """By step, what income at the limit really was."""
        self.states = list[BlockState]()
        """At the start of each step."""

    def backward(self, how: Stepping, near: "AgentSweep | None" = None) -> bool:
        """Solve each date's HJB equation. Returns whether every value stays sound.

        The states of a `near` sweep on the same dates are taken over as a start. Cohorts need none.
        """
        starts = near.states if near and not self.terminal.block.leading_axes else []
        if near:
            near.states = []
        self.states = self._back_through(range(len(self.blocks)), self.terminal, starts, how)
        return bool(self.states)

    def forward(self, mass: Array, how: Stepping) -> None:
        """Give each date its distribution, for agents who start as `mass`."""
        for n in range(len(self.blocks)):
            mass = self._advanced(n, mass, how)
            if n not in self._kept:
                self.states[n].lighten()
        self.final_mass = mass

    def with_figures(self) -> None:
        """Make sure that every date can give its figures."""

    def _advanced(self, n: int, mass: Array, how: Stepping) -> Array:
        state = self.states[n]
        state.mass = mass
        how.monitor.pulse()
        return state.block.forward(state, self._steps[n], _FORWARD_SHARE * how.tolerance)

    def _back_through(
        self, dates: range, later: BlockState, starts: list[BlockState], how: Stepping
    ) -> list[BlockState]:
        """The states of those `dates`, which end in the state `later`. There are none if a value is unsound."""
        # Only an implicit step's policy is the best response to the date's own value.
        can_forget = how.scheme is implicit_step and not (
            later.block.leading_axes or later.block.problem().has_memory
        )
        forgets = can_forget and len(self.blocks) * self.terminal.mass.size > _MOST_KEPT
        states, latest, unchanging, later_start = list[BlockState](), _Latest(), None, later.value
        for n in reversed(dates):
            # Taken one by one, so that each date reuses the memory of the one before.
            block, value = self.blocks[n], later.value
            start = starts.pop().value if starts else value
            how.monitor.count("dates")
            if block is unchanging:
                # The following date had this same problem, and left the value as it was.
                later = copy(later)
            else:
                # A date's value moves from its start by about as much as the following date's has from its own.
                is_moved = later_start is not value and start is not value
                guesses = [carried_along(start, later_start, value, 1.0), start] if is_moved else [start]
                if (state := block.backward(later, self._steps[n], guesses, how)) is None:
                    return []
                later, unchanging = state, block if state.value is value else None
            self.margins[n], later_start = later.margin, start
            states.append(_Forgetful(later, how.floor, latest) if forgets else later)
        return states[::-1]

    def ending(self, n: int) -> BlockState:
        """The choices of step `n`, under the distribution that ends it."""
        if n + 1 < len(self.states):
            return self.states[n].ending(self.states[n + 1].mass, self.states[n + 1])
        return self.states[n].ending(self.final_mass, self.terminal)

    @cached_property
    def fullest(self) -> Array:
        """The distribution with most mass at the top of the grid, of those that did not just start there."""
        masses = [state.population for state in self.states] + [self.ending(len(self.states) - 1).population]
        axes = range(len(self.terminal.mesh.axes))
        most = np.array([max(mass.take(-1, axis).sum() for axis in axes) for mass in masses])
        return masses[int(most.argmax()) or -1]
