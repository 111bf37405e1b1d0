"""Generators on two controlled axes and an exogenous chain, solved without factorising the whole.

Each line of the first axis, with all its exogenous states, is solved exactly by the block kernel. Gauss-Seidel
sweeps up and down the second axis then precondition GMRES. So fast jumps between states cost no iterations, and
the count does not grow with the grid: only with how often agents turn round on the second axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from solvers.errors import SolveError
from solvers.numerics import blocks
from solvers.numerics.arrays import Array
from solvers.numerics.chains import Chain
from solvers.numerics.classes import recurrent_classes
from solvers.numerics.compiled import kernel
from solvers.numerics.generators import Generator, SparseFactors, moves_matrix
from solvers.numerics.gmres import fixed_point

# A Newton step need only be roughly right, since the next one corrects it. Mass gets no second chance.
_ROUGH, _EXACT = 1e-4, 1e-12


@dataclass
class PlaneGenerator:
    """`rates` stacks the rates down and up the first axis, then down and up the second."""

    rates: Array
    chain: Chain

    def factorise(self, shift: float) -> "_PlaneFactors":
        return _PlaneFactors(self, shift)

    def inflow(self, mass: Array) -> Array:
        net: Array = mass @ self.chain.generator - self.rates.sum(axis=0) * mass
        down, up, left, right = self.rates * mass
        net[:-1] += down[1:]
        net[1:] += up[:-1]
        net[:, :-1] += left[:, 1:]
        net[:, 1:] += right[:, :-1]
        return net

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
            # Absorption can take longer than any iteration could follow, so this rare solve is direct.
            leaving = sp.diags_array(~is_recurrent.ravel() * 1.0) @ self.to_sparse()
            start = SparseFactors(
                sp.csr_array(leaving - sp.diags_array(is_recurrent.ravel() * 1.0)), 0.0
            ).solve_transposed(start)
        shares = (
            np.bincount(labels[is_recurrent], np.maximum(start[is_recurrent], 0))
            if labels.max() > 0
            else np.ones(1)
        )
        mass: Array = resting * (shares / shares.sum())[labels]
        return mass

    def _resting(self, rho: float) -> Array:
        """The stationary distribution of every class at once, each summing to 1."""
        if "resting" not in vars(self):
            labels, factors = self.classes, self.factorise(rho / 100)
            mass = factors.stationary((labels >= 0).astype(float)) * (labels >= 0)
            vars(self)["resting"] = mass / np.bincount(labels[labels >= 0], mass[labels >= 0])[labels]
        resting: Array = vars(self)["resting"]
        return resting


class _PlaneFactors:
    """Arrays here have their first two axes swapped, so that each line is contiguous."""

    def __init__(self, generator: PlaneGenerator, shift: float) -> None:
        self._rates, self._shift = _swapped(generator.rates), shift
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
        return self._solve(right, False, _ROUGH)[0]

    def solve_transposed(self, right: Array) -> Array:
        return _required(*self._solve(right, True, _EXACT))

    def stationary(self, start: Array) -> Array:
        """A stationary measure on the classes that `start` covers: a fixed point of a sweep that loses no mass."""

        def step(mass: Array) -> Array:
            return self._sweep(mass, self._shift * mass, True)

        mass = _swapped(start)
        for _ in range(3):
            mass = step(mass)
        change, is_found = fixed_point(step, step(mass) - mass, _EXACT * float(np.linalg.norm(mass)))
        return _required(_swapped(step(np.maximum(mass + change, 0))), is_found)


def _swapped(array: Array) -> Array:
    """With the two controlled axes exchanged. Each node's states move as one item, which is far faster to copy."""
    nodes = np.ascontiguousarray(array, dtype=float).view(f"V{8 * array.shape[-1]}")
    return np.ascontiguousarray(nodes.swapaxes(-2, -3)).view(float)


def _required(mass: Array, is_found: bool) -> Array:
    if not is_found:
        raise SolveError(
            "not_converged", "the distribution did not converge: agents mix very slowly on this grid."
        )
    return mass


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
