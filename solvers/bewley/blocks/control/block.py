"""The block of a control agent with moves, which are counted along a path."""

from functools import cache, partial

import numpy as np

from bewley.blocks.agent import Passage
from bewley.blocks.block import Block, BlockState, Start
from bewley.blocks.control.claims import keeps_equilibrium
from bewley.blocks.control.flows import Lump
from bewley.blocks.control.moves_report import policy_of
from bewley.blocks.landing import Landing
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.specs.control import ControlSpec


class MovesBlock(Block):
    @property
    def stated(self) -> ControlSpec:
        """The spec that has the moves."""
        assert isinstance(self.spec, ControlSpec)
        return self.spec

    def warm_start(self, near: BlockState) -> Value | None:
        return super().warm_start(near) if keeps_equilibrium(self.stated, near.block.spec) else None

    def begun(self, first: BlockState, mass: Array, before: BlockState | None, landing: Landing) -> Start:
        landed, waited = landing.moved(mass), np.ones(mass.shape)
        if before:
            # A cell that held a threshold was partly empty already.
            waits = policy_of(before).waits
            if_full = landing.moved(np.divide(mass, waits, out=mass.copy(), where=waits > 0))
            np.divide(landed, if_full, out=waited, where=if_full > 0)
        lump = Lump(policy_of(first), landed, waited)
        return Start(lump.mass, cache(partial(lump.total, self.stated)))

    def forward(self, state: BlockState, step: float, tolerance: float) -> Array:
        moved = super().forward(state, step, tolerance)
        state.passage = Passage(state.mass, moved, step)
        return moved
