"""One block's pass over a path at given inputs: the HJB equation backward, then the distribution forward."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bewley.blocks.block import Block, BlockState
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value, carried_along
from bewley.numerics.hjb.solver import Policy, Problem, hjb_tolerance
from bewley.runtime.progress import Monitor

# As `Block.backward`.
Backward = Callable[[Block, Problem, Value, float, list[Value], float, Monitor], tuple[Value, Policy] | None]

# Beyond so many nodes times dates, policies are worked out again when they are needed, and not kept.
_MOST_KEPT = 8_000_000
# The forward equation is solved to this share of the HJB equation's tolerance, since its errors add up over dates.
_FORWARD_SHARE = 0.3
_EMPTY = np.zeros(0)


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

    @property
    def policy(self) -> Policy:
        latest = self.latest
        if latest.policy is None or latest.value is not self.value or latest.block is not self.block:
            problem = self.block.problem()
            problem.margin(self.floor)
            latest.value, latest.block, latest.policy = (
                self.value,
                self.block,
                problem.best_response(self.value),
            )
        return latest.policy

    @policy.setter
    def policy(self, _: Policy) -> None:
        pass


class Sweep:
    """A block on a path of those `steps` that ends in the steady state `terminal`.

    `inputs` has the level over each step of those that move. While prices are sought, income at the borrowing limit is
    taken to be at least the `floor`, so that any can be tried.
    """

    final_mass: Array

    def __init__(
        self,
        terminal: BlockState,
        steps: list[float],
        inputs: Mapping[str, Array],
        floor: float,
        monitor: Monitor,
    ) -> None:
        self.terminal, self.inputs, self.floor = terminal, inputs, floor
        self._steps, self._monitor = steps, monitor
        self.blocks = terminal.block.along(steps, inputs)
        self.margins = np.zeros(len(steps))
        """By step, what income at the limit really was."""
        self.states = list[BlockState]()
        """At the start of each step."""

    def solve(
        self, mass: Array, near: "Sweep | None", tolerance: float, backward: Backward | None = None
    ) -> bool:
        """Whether every date's value stays sound, for agents who start as `mass`.

        The states of a `near` sweep on the same dates are taken over as a start. A `tolerance` loosens those of the
        two equations, while prices are still far off. `backward` replaces the block's own step.
        """
        tolerance = max(tolerance, hjb_tolerance(self._monitor))
        starts = near.states if near else []
        if near:
            near.states = []
        if not self._backward(starts, mass, tolerance, backward):
            return False
        for state, step in zip(self.states, self._steps, strict=True):
            state.mass = mass
            mass = state.block.forward(mass, state.policy, step, _FORWARD_SHARE * tolerance)
        self.final_mass = mass
        return True

    def _backward(
        self, starts: list[BlockState], mass: Array, tolerance: float, backward: Backward | None
    ) -> bool:
        value = later_start = self.terminal.value
        is_long = backward is None and len(self.blocks) * mass.size > _MOST_KEPT
        step_back = backward or type(self.terminal.block).backward
        states, latest, unchanging = list[BlockState](), _Latest(), None
        for n in reversed(range(len(self.blocks))):
            # Taken one by one, so that each date reuses the memory of the one before.
            block, start = self.blocks[n], starts.pop().value if starts else value
            self._monitor.count("dates")
            if block is unchanging:
                # The following date had this same problem, and left the value as it was.
                self.margins[n] = self.margins[n + 1]
            else:
                problem = block.problem()
                self.margins[n] = problem.margin(self.floor)
                # A date's value moves from its start by about as much as the following date's has from its own.
                is_moved = later_start is not value and start is not value
                guesses = [carried_along(start, later_start, value, 1.0), start] if is_moved else [start]
                stepped = step_back(block, problem, value, self._steps[n], guesses, tolerance, self._monitor)
                if stepped is None:
                    return False
                unchanging = block if stepped[0] is value else None
                value, policy = stepped[0], for_keeping(stepped[1])
            later_start = start
            states.append(state := (_Forgetful if is_long else BlockState)(block, value, policy, mass))
            if isinstance(state, _Forgetful):
                state.floor, state.latest = self.floor, latest
        self.states = states[::-1]
        return True

    def ending(self, n: int) -> BlockState:
        """The choices of step `n`, under the distribution that ends it."""
        state = self.states[n]
        if n + 1 < len(self.states):
            mass, mesh = self.states[n + 1].mass, self.blocks[n + 1].mesh
        else:
            mass, mesh = self.final_mass, self.terminal.mesh
        return BlockState(state.block, state.value, state.policy, mass, mesh)

    @cached_property
    def fullest(self) -> Array:
        """The distribution with most mass at the top of the grid, of those that did not just start there."""
        masses = [state.mass for state in self.states] + [self.final_mass]
        tops = [
            np.array([mass.take(-1, axis) for mass in masses]) for axis in range(len(self.terminal.mesh.axes))
        ]
        most = np.max([top.reshape(len(masses), -1).sum(axis=1) for top in tops], axis=0)
        return masses[int(most.argmax()) or -1]


def for_keeping(policy: Policy) -> Policy:
    """The policy, without what only solving its date's HJB equation needs."""
    policy.scheme = policy.sealing = None
    policy.residual = policy.scale = _EMPTY
    return policy
