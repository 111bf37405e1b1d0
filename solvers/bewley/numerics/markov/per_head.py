"""The generator by which one agent with moves, and whoever takes its place, is followed through time."""

from typing import NamedTuple, Self

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.markov.generators import Factors
from bewley.numerics.markov.jumps import JumpGenerator


class PerHead(JumpGenerator):
    """Each leaver is replaced, which at rest gives the shares that a flow of entrants does.

    Its factors read the right side as a flow, which counts for nothing at an instant node, where no time is spent.
    """

    @classmethod
    def of(cls, moving: JumpGenerator) -> Self:
        return cls(moving.local, moving.jumps, moving.exits, moving.is_instant, moving.births)

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        factors = super().factorise(shift, slack)
        return factors if self.is_instant is None else _FactorsOfFlows(factors, ~self.is_instant)


class _FactorsOfFlows(NamedTuple):
    factors: Factors
    waits: Flags

    def solve(self, right: Array) -> Array:
        return self.factors.solve(right * self.waits)

    def solve_transposed(self, right: Array) -> Array:
        return self.factors.solve_transposed(right)
