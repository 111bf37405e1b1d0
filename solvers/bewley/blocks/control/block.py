"""The block of a control agent with moves, which are counted along a path."""

from bewley.blocks.agent import Passage
from bewley.blocks.block import Block, BlockState
from bewley.numerics.arrays import Array


class MovesBlock(Block):
    def forward(self, state: BlockState, step: float, tolerance: float) -> Array:
        moved = super().forward(state, step, tolerance)
        state.passage = Passage(state.mass, moved, step)
        return moved
