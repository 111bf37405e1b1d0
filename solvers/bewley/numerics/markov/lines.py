"""Generators on one controlled axis and an exogenous chain, and the three ways of solving with them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.lanes import LANES, is_zero, load
from bewley.numerics.linalg import blocks, relaxation
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.classes import recurrent_classes
from bewley.numerics.markov.generators import (
    Factors,
    Generator,
    add_drift_inflow,
    add_moves,
    advance,
    conserving,
    moves_matrix,
)
from bewley.numerics.markov.swept import SweptFactors
from bewley.numerics.markov.unfolding import Walk, walk_of

_NOWHERE = np.zeros((0, 0))
_FOR_EVER = 1e40
# The blocks' cost grows with the cube of the states. From so many, a diffusion can be cheaper as a second axis.
_MANY_STATES = 36


@dataclass(slots=True)
class LineGenerator:
    """Moves `down` or `up` one node of the first axis, and jumps between the chain's states on the second."""

    down: Array
    up: Array
    chain: Chain
    away: Array | None = None
    """The rate at which agents leave the grid, as when they stop. It enters the factors alone."""

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        away = _NOWHERE if self.away is None else self.away
        states = self.down.shape[1]
        if slack and states >= _MANY_STATES and (walk := self._worth_unfolding(shift)):
            return _Unfolded(self, walk, shift, slack)
        # Two states are solved together as cheaply as one by one.
        is_quick = slack and states > 2 and relaxation.is_quick(self.chain.fastest, shift, slack)
        if is_quick and (self.away is None or away.min() >= 0):
            return _Relaxed(self, shift, away, slack)
        return _LineFactors(
            blocks.factorise(self.down, self.up, self.chain.rates, shift, away), self.down, self.up
        )

    def _worth_unfolding(self, shift: float) -> Walk | None:
        """A plane takes more sweeps the more often agents turn round, which with noise on this axis is all the time."""
        if (walk := walk_of(self.chain)) is None:
            return None
        turns = max((self.chain.reversion + walk.leaping.max()) / shift, 1)
        is_cheaper = self.down.shape[1] >= _MANY_STATES * turns ** (1 / 8)
        return walk if is_cheaper and not np.minimum(self.down, self.up).any() else None

    def inflow(self, mass: Array) -> Array:
        return add_drift_inflow(mass @ self.chain.generator, self.down, self.up, mass, mass.shape[1])

    def moves(self, axis: int) -> tuple[Array, Array]:
        return self.down, self.up

    def rebuilt(self, moves: Array, away: Array) -> "LineGenerator":
        return LineGenerator(moves[0], moves[1], self.chain, away)

    def expected_change(self, function: Array) -> Array:
        return add_moves(function @ self.chain.generator.T, self.down, self.up, function)

    def reach(self, mass: Array) -> tuple[Generator, int]:
        nodes = _count_reached(self.up, mass)
        return LineGenerator(self.down[:nodes], self.up[:nodes], self.chain), nodes

    def fastest_rate(self) -> float:
        return _fastest(self.down, self.up, self.chain.generator)

    def to_sparse(self) -> sp.csr_array:
        return moves_matrix(np.stack([self.down, self.up]), self.chain)

    @property
    def classes(self) -> np.ndarray:
        return recurrent_classes(self.to_sparse(), self.down.shape, merges=True)

    def long_run(self, start: Array, rho: float) -> Array:
        """One implicit step of enormous length.

        No node is pinned, so transient nodes and several recurrent classes need no special care, and nothing is
        subtracted, so no mass is negative.
        """
        mass = advance(self, start, _FOR_EVER / rho)
        mass /= mass.sum()
        return mass


@kernel
def _fastest(down: Array, up: Array, generator: Array) -> float:
    most = 0.0
    for j in range(len(generator)):
        for i in range(len(down)):
            most = max(most, down[i, j] + up[i, j] - generator[j, j])
    return most


@kernel
def count_held(mass: Array) -> int:
    """The nodes of the first axis, up to the last that has any mass."""
    masses, end = mass.reshape(-1), mass.size
    while end > LANES and is_zero(load(masses, end - LANES)):
        end -= LANES
    while end > 1 and masses[end - 1] == 0:
        end -= 1
    return (end - 1) // len(mass[0]) + 1


@kernel
def _count_reached(up: Array, mass: Array) -> int:
    states, nodes = up.shape[1], count_held(mass)
    while nodes < len(up):
        rising = 0.0
        for j in range(states):
            rising += up[nodes - 1, j]
        if rising == 0:
            break
        nodes += 1
    return nodes


@dataclass(slots=True)
class _LineFactors:
    inverses: Array
    down: Array
    up: Array

    def solve(self, right: Array) -> Array:
        return blocks.solve(self.inverses, self.down, self.up, right, False)

    def solve_transposed(self, right: Array) -> Array:
        return blocks.solve(self.inverses, self.down, self.up, right, True)


@dataclass(slots=True)
class _Relaxed:
    generator: LineGenerator
    shift: float
    away: Array
    slack: float

    def _solve(self, right: Array, transposed: bool, slack: float) -> Array:
        line = self.generator
        given = line.down, line.up, line.chain.rates, self.shift, self.away
        return relaxation.relax(*given, np.ascontiguousarray(right), transposed, slack)

    def solve(self, right: Array) -> Array:
        return self._solve(right, False, self.slack)

    def solve_transposed(self, right: Array) -> Array:
        # The errors in mass add up from step to step, and one more pass is cheap.
        return conserving(self._solve(right, True, self.slack / 10), right, self.shift, self.generator.away)


class _Unfolded(SweptFactors):
    """Each node of the axis is a line, along which the chain's `walk` is solved exactly. Its leaps lag a sweep."""

    def __init__(self, line: LineGenerator, walk: Walk, shift: float, slack: float) -> None:
        self._line, self._walk, self._accuracy, down = line, walk, slack, walk.unfolded(line.down)
        rates = np.empty((4, *down.shape))
        rates[0], rates[1], rates[2], rates[3] = walk.down, walk.up, down, walk.unfolded(line.up)
        away = None if line.away is None else np.broadcast_to(line.away, line.down.shape)
        super().__init__(rates, walk.others, away, shift, slack)
        if walk.leaping.any():
            sweep = self._sweep
            self._sweep = lambda x, right, transposed, into: sweep(
                x, right + walk.leapt(x, transposed), transposed, into
            )

    def _lost(self, away: Array) -> Array:
        return super()._lost(away) + self._walk.leaping

    def _by_line(self, array: Array) -> Array:
        return np.ascontiguousarray(self._walk.unfolded(array))

    def _on_grid(self, array: Array) -> Array:
        return self._walk.folded(array)

    def _last_resort(self) -> Factors:
        return self._line.factorise(self._shift)
