"""The block of a control agent with moves, which are counted along a path."""

from bewley.blocks.agent import Passage
from bewley.blocks.block import Block, BlockState
from bewley.blocks.control.claims import keeps_equilibrium
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.specs.control import ControlSpec


class MovesBlock(Block):
    def warm_start(self, near: BlockState) -> Value | None:
        assert isinstance(self.spec, ControlSpec)
        return super().warm_start(near) if keeps_equilibrium(self.spec, near.block.spec) else None

    def forward(self, state: BlockState, step: float, tolerance: float) -> Array:
        moved = super().forward(state, step, tolerance)
        state.passage = Passage(state.mass, moved, step)
        return moved
