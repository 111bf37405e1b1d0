"""Generators of the discretised state's motion, and linear solves with them."""

import math
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.markov.chains import Chain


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
def add_drift_inflow(inflow: Array, down: Array, up: Array, mass: Array, stride: int) -> Array:
    """Add to `inflow` the net flow along the axis whose nodes lie that `stride` apart. No rate leads off it."""
    net, downs, ups, masses = inflow.reshape(-1), down.reshape(-1), up.reshape(-1), mass.reshape(-1)
    for k in range(net.size - stride):
        flux = ups[k] * masses[k] - downs[k + stride] * masses[k + stride]
        net[k] -= flux
        net[k + stride] += flux
    return inflow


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
