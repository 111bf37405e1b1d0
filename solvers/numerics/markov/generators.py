"""Generators of the discretised state's motion, and linear solves with them."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import kernel
from solvers.numerics.linear import blocks, relaxation
from solvers.numerics.markov.chains import Chain
from solvers.numerics.markov.classes import recurrent_classes

_NOWHERE = np.zeros((0, 0))
_FOR_EVER = 1e40


class Factors(Protocol):
    """Solves with (shift - G). Vectors have the shape of the grid."""

    def solve(self, right: Array) -> Array: ...

    def solve_transposed(self, right: Array) -> Array: ...


class Generator(Protocol):
    """G: the rates of moving between nodes, with minus each row's sum on the diagonal."""

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        """Solves may leave an error of the share `slack`, where that saves time."""

    def inflow(self, mass: Array) -> Array:
        """G' mass: how fast each node's mass changes."""

    def moves(self, axis: int) -> tuple[Array, Array]:
        """The rates down and up one axis."""

    def rebuilt(self, moves: Array, away: Array) -> "Generator":
        """A like generator with these rates down and up each axis in turn, and that of leaving the grid."""

    def expected_change(self, function: Array) -> Array:
        """G function: how fast its expectation changes, from each node."""

    def reach(self, mass: Array) -> tuple["Generator", int]:
        """The generator on as few leading nodes of the first axis as `mass` can ever reach, and their number."""

    def long_run(self, start: Array, rho: float) -> Array:
        """The distribution that `start` tends to. `rho` gives the scale of time."""

    @property
    def classes(self) -> np.ndarray:
        """Each node's recurrent class, counted from 0, or -1 if it is transient."""

    def fastest_rate(self) -> float:
        """The largest rate of leaving a node."""

    def to_sparse(self) -> sp.csr_array: ...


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
        # Two states are solved together as cheaply as one by one.
        is_quick = slack and self.down.shape[1] > 2 and relaxation.is_quick(self.chain.fastest, shift, slack)
        if is_quick and (self.away is None or away.min() >= 0):
            return _Relaxed(self, shift, away, slack)
        return _LineFactors(
            blocks.factorise(self.down, self.up, self.chain.rates, shift, away), self.down, self.up
        )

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
        return float((self.down + self.up - self.chain.generator.diagonal()).max())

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


def advance(generator: Generator, mass: Array, step: float, slack: float = 0.0) -> Array:
    """One implicit step: the distribution at a random date, exponential with the mean `step`."""
    reached, nodes = generator.reach(mass)
    moved = reached.factorise(1 / step, slack).solve_transposed(mass[:nodes] * (1 / step))
    if nodes == len(mass):
        return moved
    whole = np.zeros(mass.shape)
    whole[:nodes] = moved
    return whole


def add_moves(change: Array, down: Array, up: Array, function: Array) -> Array:
    """Add to `change` what moves along the first axis do to `function`."""
    rises = function[1:] - function[:-1]
    change[1:] -= down[1:] * rises
    change[:-1] += up[:-1] * rises
    return change


def moves_matrix(rates: Array, chain: Chain) -> sp.csr_array:
    """The generator with these `rates`, down and up each axis in turn, and the chain's jumps along the last."""
    shape, size = rates.shape[1:], rates[0].size
    strides = [way * math.prod(shape[axis + 1 :]) for axis in range(len(rates) // 2) for way in (-1, 1)]
    diagonals = dict(zip(strides, rates.reshape(-1, size), strict=True))
    for offset in np.unique(np.diff(chain.rates.nonzero(), axis=0)).tolist():
        by_state = np.pad(chain.rates.diagonal(offset), (max(-offset, 0), max(offset, 0)))
        diagonals[offset] = np.tile(by_state, size // shape[-1])
    diagonals[0] = -np.sum(list(diagonals.values()), axis=0)
    # SciPy counts a diagonal's entries by column, and these are by row.
    by_row = sp.dia_array((np.stack(list(diagonals.values())), -np.array(list(diagonals))), (size, size))
    return sp.csr_array(by_row.tocsc().T)


@kernel
def count_held(mass: Array) -> int:
    """The nodes of the first axis, up to the last that has any mass."""
    masses, last = mass.reshape(-1), np.uint64(mass.size - 1)
    while last > 0 and masses[last] == 0:
        last -= np.uint64(1)
    return int(np.int64(last)) // len(mass[0]) + 1


@kernel
def _count_reached(up: Array, mass: Array) -> int:
    states, ups, nodes = len(up[0]), up.reshape(-1), count_held(mass)
    while nodes < len(up) and ups[(nodes - 1) * states : nodes * states].any():
        nodes += 1
    return nodes


@kernel
def add_drift_inflow(inflow: Array, down: Array, up: Array, mass: Array, stride: int) -> Array:
    """Add to `inflow` the net flow along the axis whose nodes lie that `stride` apart. No rate leads off it."""
    net, downs, ups, masses = inflow.reshape(-1), down.reshape(-1), up.reshape(-1), mass.reshape(-1)
    for k in range(net.size - stride):
        flux = ups[k] * masses[k] - downs[k + stride] * masses[k + stride]
        net[k] -= flux
        net[k + stride] += flux
    return inflow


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


def conserving(mass: Array, right: Array, shift: float, away: Array | None) -> Array:
    """The `mass` of a transposed solve that iterated, rescaled so that its error cannot add up to a loss of people."""
    leaving = shift * mass.sum() + (0.0 if away is None else (away * mass).sum())
    return mass * (right.sum() / leaving) if leaving else mass


class SparseFactors:
    """SciPy's LU factors, for a generator of any structure."""

    def __init__(self, generator: sp.csr_array, shift: float) -> None:
        # The matrix is diagonally dominant, so it needs no pivoting, and its pattern is nearly symmetric.
        matrix = sp.csc_array(shift * sp.eye_array(generator.shape[0]) - generator)
        self._lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def solve(self, right: Array) -> Array:
        return np.reshape(self._lu.solve(right.ravel()), right.shape)

    def solve_transposed(self, right: Array) -> Array:
        return np.reshape(self._lu.solve(right.ravel(), "T"), right.shape)  # type: ignore[call-overload]
