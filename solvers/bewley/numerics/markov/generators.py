"""The interfaces `Generator` and `Factors`, and what their implementations share."""

import math
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.markov.chains import Chain


class Factors(Protocol):
    """Linear solves with shift I - G, for one generator G and one shift. Every array has the mesh's shape."""

    def solve(self, right: Array) -> Array:
        """The x with (shift I - G) x = right: the value of the flow `right`, discounted at the rate `shift`."""

    def solve_transposed(self, right: Array) -> Array:
        """The x with (shift I - G)' x = right: the mass that the inflow `right` sustains, if it dies at that rate."""


class Generator(Protocol):
    """The infinitesimal generator G of an agent's state on a mesh: the matrix A of Achdou and others (2022).

    G[i, j] is the rate of moving from node i to node j, and each row sums to zero. An upwind scheme turns a drift s
    into the rate max(s, 0)/step to the node above and max(-s, 0)/step to the one below. The HJB equation uses G, and
    the Kolmogorov forward equation its transpose. G is never stored as a matrix, and every array has the mesh's shape.

    `OneAxisGenerator` and `ManyAxesGenerator` implement it, and `Renewing` adds entry and exit to either.
    """

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        """Prepare to solve with shift I - G. A solve may leave the relative error `slack`, where that saves time."""

    def inflow(self, mass: Array) -> Array:
        """G' mass: how fast each node's mass changes."""

    def moves(self, axis: int) -> tuple[Array, Array]:
        """The rates down and up one axis."""

    def rebuilt(self, moves: Array, away: Array) -> "Generator":
        """A generator of the same kind, with other rates.

        `moves` is (2 x axes, *shape): the rates down and up each axis in turn. `away` is the rate of leaving the grid.
        """

    def expected_change(self, function: Array) -> Array:
        """G function: how fast its expectation changes, from each node."""

    def reach(self, mass: Array) -> tuple["Generator", int]:
        """The generator on as few leading nodes of the first axis as `mass` can ever reach, and their number."""

    def long_run(self, start: Array, rho: float) -> Array:
        """The stationary distribution, G' m = 0, that the mass `start` tends to. The rate `rho` sets the time scale."""

    @property
    def classes(self) -> np.ndarray:
        """Each node's recurrent class, counted from 0, or -1 if it is transient."""

    def fastest_rate(self) -> float:
        """The largest rate of leaving a node."""

    def to_sparse(self) -> sp.csr_array:
        """G as a matrix over flat nodes."""


def add_moves(change: Array, down: Array, up: Array, function: Array) -> Array:
    """Add to `change` what moves along the first axis do to `function`."""
    rises = function[1:] - function[:-1]
    change[1:] -= down[1:] * rises
    change[:-1] += up[:-1] * rises
    return change


def neighbour_offsets(shape: tuple[int, ...]) -> list[int]:
    """How far the flat index moves with a step down and up each axis in turn."""
    return [way * math.prod(shape[axis + 1 :]) for axis in range(len(shape)) for way in (-1, 1)]


def moves_matrix(rates: Array, chain: Chain) -> sp.csr_array:
    """The generator with these `rates`, down and up each axis in turn, and the chain's jumps along the last."""
    shape, size = rates.shape[1:], rates[0].size
    diagonals = dict(zip(neighbour_offsets(shape), rates.reshape(-1, size), strict=False))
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
    """The `mass` from an iterative transposed solve, rescaled so that its error does not change the population."""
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
