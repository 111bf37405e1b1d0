"""A sweep in bounded memory, for a block whose dates are too large to keep."""

import math
from collections.abc import Collection, Mapping

from bewley.blocks.block import BlockState, Stepping
from bewley.engine.transition.sweep import AgentSweep
from bewley.numerics.arrays import Array

# The numbers that the dates of one stretch may hold: 320 MB.
_MOST_HELD = 40_000_000


def sweep_for(
    terminal: BlockState,
    steps: list[float],
    inputs: Mapping[str, Array],
    kept: Collection[int],
    *,
    is_final: bool,
) -> AgentSweep:
    """One that keeps all its dates, unless they have ages and are too many. Those that are `kept` stay whole.

    It `is_final` if its figures are sure to be asked for.
    """
    if terminal.block.leading_axes and len(steps) * terminal.footprint > _MOST_HELD:
        return CheckpointedSweep(terminal, steps, inputs, kept, keeps_figures=is_final)
    return AgentSweep(terminal, steps, inputs, kept)


class CheckpointedSweep(AgentSweep):
    """Checkpointing (Griewank 1992), on one level.

    The path is cut into stretches, and the backward pass keeps only the first date of each. The forward pass steps back
    through a stretch again from the next checkpoint, and then sheds the arrays of all its dates but those to be `kept`.
    Memory grows as the root of the dates at most, for up to twice the steps back. Unless it `keeps_figures`, such as
    Gini coefficients, they take one more sweep.
    """

    def __init__(
        self,
        terminal: BlockState,
        steps: list[float],
        inputs: Mapping[str, Array],
        kept: Collection[int],
        *,
        keeps_figures: bool,
    ) -> None:
        super().__init__(terminal, steps, inputs, kept)
        length = max(_MOST_HELD // terminal.footprint, math.isqrt(len(steps)))
        self._stretches = [range(n, min(n + length, len(steps))) for n in range(0, len(steps), length)]
        self._keeps_figures, self._checkpoints, self._endings = (
            keeps_figures,
            list[BlockState](),
            list[BlockState](),
        )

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
        self._start, self._how, self._endings = mass, how, []
        for stretch in self._stretches:
            later = self._checkpoints.pop()
            if stretch.start:
                self.states += self._back_through(stretch, later, [], how)
            for n in stretch:
                mass = self._advanced(n, mass, how)
                self._endings.append(
                    self.states[n].ending(mass, self.states[n + 1] if n + 1 in stretch else later)
                )
                self._endings[n].shed(keeps_figures=False)
                if n not in self._kept:
                    self.states[n].shed(keeps_figures=self._keeps_figures)
        self.final_mass = mass

    def ending(self, n: int) -> BlockState:
        return self._endings[n]

    def with_figures(self) -> None:
        if not self._keeps_figures:
            self._keeps_figures = True
            self.backward(self._how)
            self.forward(self._start, self._how)
