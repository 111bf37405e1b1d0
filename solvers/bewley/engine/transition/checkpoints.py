"""A sweep in bounded memory, for a block whose dates are too large to keep."""

import math
from collections.abc import Collection, Mapping

from bewley.blocks.block import BlockState, Stepping
from bewley.engine.transition.sweep import AgentSweep
from bewley.numerics.arrays import Array

# The numbers that the dates of one stretch may hold: 320 MB.
_MOST_HELD = 40_000_000


def sweep_for(
    terminal: BlockState, steps: list[float], inputs: Mapping[str, Array], kept: Collection[int]
) -> AgentSweep:
    """One that keeps all its dates, unless they have ages and are too many. Those that are `kept` stay whole."""
    if terminal.block.leading_axes and len(steps) * terminal.footprint > _MOST_HELD:
        return CheckpointedSweep(terminal, steps, inputs, kept)
    return AgentSweep(terminal, steps, inputs)


class CheckpointedSweep(AgentSweep):
    """Checkpointing (Griewank 1992), on one level.

    The path is cut into stretches, and the backward pass keeps only the first date of each. The forward pass steps back
    through a stretch again from the next checkpoint, and then sheds the arrays of all its dates but those to be `kept`.
    Memory grows as the root of the dates at most, for up to twice the steps back.
    """

    def __init__(
        self, terminal: BlockState, steps: list[float], inputs: Mapping[str, Array], kept: Collection[int]
    ) -> None:
        super().__init__(terminal, steps, inputs)
        length = max(_MOST_HELD // terminal.footprint, math.isqrt(len(steps)))
        self._stretches = [range(n, min(n + length, len(steps))) for n in range(0, len(steps), length)]
        self._kept, self._checkpoints = kept, list[BlockState]()

    def backward(self, how: Stepping, near: AgentSweep | None = None) -> bool:
        self._checkpoints = [self.terminal]
        for stretch in reversed(self._stretches):
            self.states.clear()
            self.states = self._back_through(stretch, self._checkpoints[-1], [], how)
            if not self.states:
                return False
            self._checkpoints.append(self.states[0])
        self._checkpoints.pop()
        return True

    def forward(self, mass: Array, how: Stepping) -> None:
        for stretch in self._stretches:
            later = self._checkpoints.pop()
            if stretch.start:
                self.states += self._back_through(stretch, later, [], how)
            for n in stretch:
                mass = self._advanced(n, mass, how)
                if n not in self._kept:
                    self.states[n].shed()
        self.final_mass = mass
