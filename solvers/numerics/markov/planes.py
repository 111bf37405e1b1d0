"""Generators on two controlled axes and an exogenous chain, solved without factorising the whole.

Each line of the first axis, with all its exogenous states, is solved exactly by the block kernel. Gauss-Seidel
sweeps up and down the second axis then precondition GMRES. So fast jumps between states cost no iterations, and
the count does not grow with the grid: only with how often agents turn round on the second axis. Where noise
turns them all the time, or GMRES fails, the whole is factorised after all.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.compiled import kernel
from solvers.numerics.linear import blocks
from solvers.numerics.linear.gmres import fixed_point
from solvers.numerics.markov.chains import Chain
from solvers.numerics.markov.classes import recurrent_classes
from solvers.numerics.markov.generators import Factors, Generator, SparseFactors, add_moves, moves_matrix

# A Newton step need only be roughly right, since the next one corrects it. Mass gets no second chance.
_ROUGH, _EXACT = 1e-4, 1e-12
# Nodes times states, beyond which sparse LU factors take too long: from the start, and as a last resort.
_DIRECT, _LAST_RESORT = 1_000_000, 3_000_000


@dataclass
class PlaneGenerator:
    """`rates` stacks the rates down and up the first axis, then down and up the second."""

    rates: Array
    chain: Chain
    diffuses: bool = False
    """Whether the second axis has noise."""

    def _is_direct(self, limit: float) -> bool:
        return self.rates.size // 4 * len(self.chain.levels) <= limit

    def factorise(self, shift: float) -> Factors:
        if self.diffuses and self._is_direct(_DIRECT):
            return SparseFactors(self.to_sparse(), shift)
        return _PlaneFactors(self, shift)

    def direct(self, shift: float) -> Factors:
        if not self._is_direct(_LAST_RESORT):
            raise SolveError(
                "not_converged", "the distribution did not converge: agents mix very slowly on this grid."
            )
        return SparseFactors(self.to_sparse(), shift)

    def inflow(self, mass: Array) -> Array:
        net: Array = mass @ self.chain.generator - self.rates.sum(axis=0) * mass
        down, up, left, right = self.rates * mass
        net[:-1] += down[1:]
        net[1:] += up[:-1]
        net[:, :-1] += left[:, 1:]
        net[:, 1:] += right[:, :-1]
        return net

    def moves(self, axis: int) -> tuple[Array, Array]:
        return self.rates[2 * axis], self.rates[2 * axis + 1]

    def expected_change(self, function: Array) -> Array:
        change = add_moves(function @ self.chain.generator.T, self.rates[0], self.rates[1], function)
        add_moves(*(x.swapaxes(0, 1) for x in (change, self.rates[2], self.rates[3], function)))
        return change

    def reach(self, mass: Array) -> tuple[Generator, int]:
        return self, len(mass)

    def fastest_rate(self) -> float:
        return float((self.rates.sum(axis=0) - self.chain.generator.diagonal()).max())

    def to_sparse(self) -> sp.csr_array:
        return moves_matrix(self.rates, self.chain)

    @cached_property
    def classes(self) -> np.ndarray:
        return recurrent_classes(self.to_sparse(), self.rates.shape[1:], merges=False)

    def long_run(self, start: Array, rho: float) -> Array:
        """Each recurrent class's own distribution, weighted by how much of `start` ends in it."""
        labels, resting = self.classes, self._resting(rho)
        is_recurrent = labels >= 0
        if labels.max() > 0 and start[~is_recurrent].any():
            start = self._absorbed(start)
        shares = (
            np.bincount(labels[is_recurrent], np.maximum(start[is_recurrent], 0))
            if labels.max() > 0
            else np.ones(1)
        )
        mass: Array = resting * (shares / shares.sum())[labels]
        return mass

    def _absorbed(self, start: Array) -> Array:
        """Where `start` enters the recurrent classes."""
        moves, is_recurrent = self.to_sparse(), self.classes >= 0
        moves.eliminate_zeros()
        is_reached = np.isfinite(
            dijkstra(abs(moves), indices=np.flatnonzero(start), unweighted=True, min_only=True)
        )
        if np.ptp(self.classes[is_recurrent & is_reached.reshape(start.shape)]) == 0:
            return is_reached.reshape(start.shape) * 1.0
        # Absorption can take longer than any iteration could follow, so this rare solve is direct.
        leaving = sp.diags_array(~is_recurrent.ravel() * 1.0) @ moves - sp.diags_array(
            is_recurrent.ravel() * 1.0
        )
        return SparseFactors(sp.csr_array(leaving), 0.0).solve_transposed(start)

    def _resting(self, rho: float) -> Array:
        """The stationary distribution of every class at once, each summing to 1."""
        if "resting" not in vars(self):
            labels, mass = self.classes, None
            if not (self.diffuses and self._is_direct(_DIRECT)):
                mass = _PlaneFactors(self, rho / 100).stationary((labels >= 0).astype(float))
            if mass is None:
                shift = _EXACT * max(self.fastest_rate(), rho)
                factors, mass = self.direct(shift), (labels >= 0).astype(float)
                for _ in range(4):
                    mass = np.maximum(factors.solve_transposed(shift * mass), 0)
            mass = mass * (labels >= 0)
            vars(self)["resting"] = mass / np.bincount(labels[labels >= 0], mass[labels >= 0])[labels]
        resting: Array = vars(self)["resting"]
        return resting


class _PlaneFactors:
    """Arrays here have their first two axes swapped, so that each line is contiguous."""

    def __init__(self, generator: PlaneGenerator, shift: float) -> None:
        self._generator, self._rates, self._shift = generator, _swapped(generator.rates), shift
        down, up, left, right = self._rates.reshape(4, -1, self._rates.shape[-1])
        inverses = blocks.factorise(down, up, generator.chain.rates, shift, left + right)
        self._inverses = inverses.reshape(*self._rates.shape[1:3], *inverses.shape[1:])
        self._nothing = np.zeros(self._rates.shape[1:])

    def _sweep(self, x: Array, right: Array, transposed: bool) -> Array:
        return _sweep(self._inverses, self._rates, x.copy(), right, transposed)

    def _solve(self, right: Array, transposed: bool, accuracy: float) -> tuple[Array, bool]:
        right = _swapped(right)
        first = self._sweep(self._nothing, right, transposed)
        x, is_found = fixed_point(
            lambda x: self._sweep(x, self._nothing, transposed),
            first,
            accuracy * float(np.linalg.norm(first)),
        )
        # A last sweep smooths what GMRES leaves, and from a start that is not negative keeps mass so.
        x = np.maximum(x, 0) if transposed and right.min() >= 0 else x
        return _swapped(self._sweep(x, right, transposed)), is_found

    def solve(self, right: Array) -> Array:
        x, is_found = self._solve(right, False, _ROUGH)
        with suppress(SolveError):
            return x if is_found else self._direct.solve(right)
        return x

    def solve_transposed(self, right: Array) -> Array:
        x, is_found = self._solve(right, True, _EXACT)
        return x if is_found else self._direct.solve_transposed(right)

    @cached_property
    def _direct(self) -> Factors:
        return self._generator.direct(self._shift)

    def stationary(self, start: Array) -> Array | None:
        """A stationary measure on the classes that `start` covers: a fixed point of a sweep that loses no mass."""

        def step(mass: Array) -> Array:
            return self._sweep(mass, self._shift * mass, True)

        mass = _swapped(start)
        for _ in range(3):
            mass = step(mass)
        change, is_found = fixed_point(step, step(mass) - mass, _EXACT * float(np.linalg.norm(mass)))
        return _swapped(step(np.maximum(mass + change, 0))) if is_found else None


def _swapped(array: Array) -> Array:
    """With the two controlled axes exchanged. Each node's states move as one item, which is far faster to copy."""
    nodes = np.ascontiguousarray(array, dtype=float).view(f"V{8 * array.shape[-1]}")
    return np.ascontiguousarray(nodes.swapaxes(-2, -3)).view(float)


@kernel
def _sweep(inverses: Array, rates: Array, x: Array, right: Array, transposed: bool) -> Array:
    lines, t = len(x), int(transposed)
    from_left, from_right = (rates[3], rates[2]) if transposed else (rates[2], rates[3])
    known = np.empty(x.shape[1:])
    flat = known.reshape(-1)
    for step in range(2 * lines - 1):
        j = step if step < lines else 2 * lines - 2 - step
        own = right[j].reshape(-1)
        below, above = max(j - 1, 0), min(j + 1, lines - 1)
        x_below, x_above = x[below].reshape(-1), x[above].reshape(-1)
        link_below, link_above = (
            from_left[j - t * (j > 0)].reshape(-1),
            from_right[j + t * (j < lines - 1)].reshape(-1),
        )
        has_below, has_above = 1.0 * (j > 0), 1.0 * (j < lines - 1)
        for k in range(len(flat)):
            flat[k] = own[k] + has_below * link_below[k] * x_below[k] + has_above * link_above[k] * x_above[k]
        line, solved = (
            x[j].reshape(-1),
            blocks.solve(inverses[j], rates[0, j], rates[1, j], known, transposed).reshape(-1),
        )
        for k in range(len(flat)):
            line[k] = solved[k]
    return x
