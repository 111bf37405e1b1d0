"""The generator on one controlled axis and an exogenous chain, and its three linear solvers."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.linalg import block_tridiagonal, relaxation
from bewley.numerics.markov.chain_as_axis import ChainAxis, chain_axis_of
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.generators import (
    Factors,
    Generator,
    add_drift_inflow,
    add_moves,
    conserving,
    moves_matrix,
)
from bewley.numerics.markov.iterative_factors import IterativeFactors
from bewley.numerics.markov.kolmogorov_forward import advance
from bewley.numerics.markov.recurrent_classes import recurrent_classes
from bewley.numerics.simd import LANES, is_zero, load

_NOWHERE = np.zeros((0, 0))
# In units of 1/rho: a step so long that even the slowest mixing is complete.
_FOR_EVER = 1e40
# The blocks' cost grows with the cube of the states. From so many, a diffusion can be cheaper as a second axis.
_MANY_STATES = 36
# That count grows as this power of how often agents reverse direction before they are discounted away.
_GROWTH_WITH_TURNS = 1 / 8
# Errors in mass add up from step to step, so a transposed solve is this many times tighter. It costs one more pass.
_TIGHTER_FOR_MASS = 10


@dataclass(slots=True)
class OneAxisGenerator:
    """A `Generator` of moves `down` or `up` one node of the first axis, and of jumps between the chain's states.

    Both arrays of rates are (node, state), with down[0] = up[-1] = 0. The matrix is block tridiagonal, and is
    factorised exactly. Given some slack, a short step is solved by relaxation, and a chain of many states as a second
    axis.
    """

    down: Array
    up: Array
    chain: Chain
    away: Array | None = None
    """The rate at which agents leave the grid, as when they stop. It enters the factors alone."""

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        away = _NOWHERE if self.away is None else self.away
        states = self.down.shape[1]
        if slack and states >= _MANY_STATES and (axis_chain := self._as_second_axis(shift)):
            return _ChainAxisFactors(self, axis_chain, shift, slack)
        # Two states are solved together as cheaply as one by one.
        is_quick = slack and states > 2 and relaxation.is_quick(self.chain.fastest, shift, slack)
        if is_quick and (self.away is None or away.min() >= 0):
            return _RelaxationFactors(self, shift, away, slack)
        inverses = block_tridiagonal.factorise(self.down, self.up, self.chain.rates, shift, away)
        return _BlockFactors(inverses, self.down, self.up)

    def _as_second_axis(self, shift: float) -> ChainAxis | None:
        """The chain as a second axis, if sweeps would be cheaper. They are not with noise on the first axis."""
        if (axis_chain := chain_axis_of(self.chain)) is None:
            return None
        turns = max((self.chain.reversion + axis_chain.jump_rates.max()) / shift, 1)
        is_cheaper = self.down.shape[1] >= _MANY_STATES * turns**_GROWTH_WITH_TURNS
        return axis_chain if is_cheaper and not np.minimum(self.down, self.up).any() else None

    def inflow(self, mass: Array) -> Array:
        return add_drift_inflow(mass @ self.chain.generator, self.down, self.up, mass, mass.shape[1])

    def moves(self, axis: int) -> tuple[Array, Array]:
        return self.down, self.up

    def rebuilt(self, moves: Array, away: Array) -> "OneAxisGenerator":
        return OneAxisGenerator(moves[0], moves[1], self.chain, away)

    def expected_change(self, function: Array) -> Array:
        return add_moves(function @ self.chain.generator.T, self.down, self.up, function)

    def reach(self, mass: Array) -> tuple[Generator, int]:
        nodes = _count_reached(self.up, mass)
        return OneAxisGenerator(self.down[:nodes], self.up[:nodes], self.chain), nodes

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
class _BlockFactors:
    inverses: Array
    down: Array
    up: Array

    def solve(self, right: Array) -> Array:
        return block_tridiagonal.solve(self.inverses, self.down, self.up, right, False)

    def solve_transposed(self, right: Array) -> Array:
        return block_tridiagonal.solve(self.inverses, self.down, self.up, right, True)


@dataclass(slots=True)
class _RelaxationFactors:
    generator: OneAxisGenerator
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
        mass = self._solve(right, True, self.slack / _TIGHTER_FOR_MASS)
        return conserving(mass, right, self.shift, self.generator.away)


class _ChainAxisFactors(IterativeFactors):
    """Sweeps over the nodes of the axis. The chain's steps to neighbours are solved exactly, and its `jumps` lag."""

    def __init__(self, line: OneAxisGenerator, axis_chain: ChainAxis, shift: float, slack: float) -> None:
        self._line, self._axis_chain, self._accuracy = line, axis_chain, slack
        down, up = axis_chain.split(line.down), axis_chain.split(line.up)
        rates = np.empty((4, *down.shape))
        rates[0], rates[1], rates[2], rates[3] = axis_chain.down, axis_chain.up, down, up
        away = None if line.away is None else np.broadcast_to(line.away, line.down.shape)
        super().__init__(rates, axis_chain.others, away, shift, slack)
        if axis_chain.jump_rates.any():
            sweep = self._sweep
            self._sweep = lambda x, right, transposed, into: sweep(
                x, right + axis_chain.jump_product(x, transposed), transposed, into
            )

    def _lost(self, away: Array) -> Array:
        return super()._lost(away) + self._axis_chain.jump_rates

    def _by_line(self, array: Array) -> Array:
        return np.ascontiguousarray(self._axis_chain.split(array))

    def _on_grid(self, array: Array) -> Array:
        return self._axis_chain.merged(array)

    def _last_resort(self) -> Factors:
        return self._line.factorise(self._shift)
