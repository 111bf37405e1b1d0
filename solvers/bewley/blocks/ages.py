"""Blocks whose agents have a finite life."""

from typing import Protocol, cast

from bewley.blocks.agent import Inputs
from bewley.blocks.block import Block, BlockState
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.solver import Policy
from bewley.runtime.progress import Monitor


class Mortal(Protocol):
    def live(self, inputs: Inputs, monitor: Monitor) -> tuple[Value, Policy, Array]: ...


class FiniteBlock(Block):
    def steady_state(self, warm: Value | None, monitor: Monitor) -> BlockState:
        return BlockState(self, *cast(Mortal, self.agent).live(self.inputs, monitor))

    def warm_start(self, near: BlockState) -> None:
        return None
