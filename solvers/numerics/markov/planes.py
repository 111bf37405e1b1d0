"""Generators on two controlled axes and an exogenous chain, solved without factorising the whole.

Sweeps over lines precondition GMRES. The count of iterations does not grow with the grid: only with how often agents
turn round on the other axis, so lines run along the one that has noise. Where both have, or GMRES fails, the whole is
factorised after all.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy
import scipy.sparse as sp

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.linear.gmres import fixed_point, quick_fixed_point
from solvers.numerics.markov.chains import Chain
from solvers.numerics.markov.classes import recurrent_classes
from solvers.numerics.markov.generators import (
    Factors,
    Generator,
    SparseFactors,
    add_drift_inflow,
    add_moves,
    conserving,
    moves_matrix,
)
from solvers.numerics.markov.sweeps import BlockSweep, StateSweep, swapped

# A Newton step need only be roughly right, since the next one corrects it. Mass gets no second chance.
_ROUGH, _STEP, _EXACT = 1e-4, 3e-11, 1e-12
# Nodes times states, beyond which sparse LU factors take too long: from the start, and as a last resort.
_DIRECT, _LAST_RESORT = 1_000_000, 3_000_000
# So many jumps, for each state, are cheaper to iterate over than to solve for.
_SLOW = 0.25
_QUICK = 0.15


@dataclass
class PlaneGenerator:
    """`rates` stacks the rates down and up the first axis, then down and up the second."""

    rates: Array
    chain: Chain
    has_noise: tuple[bool, ...] = (False, False)
    """By axis."""
    away: Array | None = None
    """By state or by node, the rate at which agents leave the grid. It enters the factors alone."""

    def _is_direct(self, limit: float) -> bool:
        return self.rates.size // 4 * len(self.chain.levels) <= limit

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        if all(self.has_noise) and self._is_direct(_DIRECT):
            return self.direct(shift)
        return PlaneFactors(self, shift, slack)

    def direct(self, shift: float) -> Factors:
        if not self._is_direct(_LAST_RESORT):
            raise SolveError(
                "not_converged", "the distribution did not converge: agents mix very slowly on this grid."
            )
        away = np.broadcast_to(0.0 if self.away is None else self.away, self.rates.shape[1:]).ravel()
        return SparseFactors(sp.csr_array(self.to_sparse() - sp.diags_array(away)), shift)

    def inflow(self, mass: Array) -> Array:
        net = mass.reshape(-1, mass.shape[-1]) @ self.chain.generator
        for axis in range(2):
            add_drift_inflow(net, *self.moves(axis), mass, mass[(0,) * (axis + 1)].size)
        return net.reshape(mass.shape)

    def moves(self, axis: int) -> tuple[Array, Array]:
        return self.rates[2 * axis], self.rates[2 * axis + 1]

    def rebuilt(self, moves: Array, away: Array) -> "PlaneGenerator":
        return PlaneGenerator(moves, self.chain, self.has_noise, away)

    def expected_change(self, function: Array) -> Array:
        jumps = function.reshape(-1, function.shape[-1]) @ self.chain.generator.T
        change = add_moves(jumps.reshape(function.shape), self.rates[0], self.rates[1], function)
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
            scipy.sparse.csgraph.dijkstra(
                abs(moves), indices=np.flatnonzero(start), unweighted=True, min_only=True
            )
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
            if not (all(self.has_noise) and self._is_direct(_DIRECT)):
                mass = PlaneFactors(self, rho / 100).stationary((labels >= 0).astype(float))
            if mass is None:
                shift = _EXACT * max(self.fastest_rate(), rho)
                factors, mass = self.direct(shift), (labels >= 0).astype(float)
                for _ in range(4):
                    mass = np.maximum(factors.solve_transposed(shift * mass), 0)
            mass = mass * (labels >= 0)
            vars(self)["resting"] = mass / np.bincount(labels[labels >= 0], mass[labels >= 0])[labels]
        resting: Array = vars(self)["resting"]
        return resting


class PlaneFactors:
    def __init__(self, generator: PlaneGenerator, shift: float, slack: float = 0.0) -> None:
        self._generator, self._shift, self._slack, chain = generator, shift, slack, generator.chain
        away = np.zeros(1) if generator.away is None else generator.away
        # How often a state jumps before the shift has discounted it away.
        jumps = chain.stationary @ chain.rates.sum(axis=1) / (shift + max(away.min(), 0))
        # Two states are solved together as cheaply as one by one.
        is_slow = jumps < _SLOW * len(chain.levels) and len(chain.levels) > 2
        is_along_second = generator.has_noise[1] and not generator.has_noise[0]
        self._turned: Callable[[Array], Array] = np.ascontiguousarray if is_along_second else swapped
        rates = generator.rates[[2, 3, 0, 1]] if is_along_second else swapped(generator.rates)
        self._is_quick, self._is_cheap = jumps < 1, is_slow or len(chain.levels) == 1
        leaving = rates[2] + rates[3] + (shift + (self._turned(away) if away.ndim > 1 else away))
        self._sweep = (StateSweep if is_slow else BlockSweep)(rates, chain, leaving)
        self._nothing = np.zeros(leaving.shape)

    def _solve(
        self, right: Array, transposed: bool, accuracy: float, guess: Array | None = None, slack: float = 0.0
    ) -> tuple[Array, bool]:
        sweep = self._sweep
        right = self._turned(right)
        start = self._nothing if guess is None else self._turned(guess)
        first = sweep(start, right, transposed)
        size, moved = float(np.linalg.norm(first)), float(np.linalg.norm(first - start))
        # Whatever the slack, a tiny change must still be roughly right.
        allowed = max(accuracy * size, min(slack * size, _ROUGH * moved))
        # With a short time step each sweep gains digits, and a Krylov method would only add to the cost.
        while self._is_quick and moved > 0:
            start, first = first, sweep(first, right, transposed)
            before, moved = moved, float(np.linalg.norm(first - start))
            if not moved < _QUICK * before:
                break
            if moved * min(10 * moved / before, 1) <= allowed:
                return self._turned(first), True
        solve = quick_fixed_point if self._is_cheap else fixed_point
        change, is_found = solve(lambda x: sweep(x, self._nothing, transposed), first - start, allowed)
        # A last sweep smooths what GMRES leaves, and from a start that is not negative keeps mass so.
        x = np.maximum(start + change, 0) if transposed and right.min() >= 0 else start + change
        return self._turned(sweep(x, right, transposed)), is_found

    def solve(self, right: Array, accuracy: float = _ROUGH) -> Array:
        x, is_found = self._solve(right, False, accuracy)
        with suppress(SolveError):
            return x if is_found else self._direct.solve(right)
        return x

    def solve_transposed(self, right: Array) -> Array:
        # In a step of a path, mass is close to where it was.
        leaving = np.asarray(self._shift + (0.0 if self._generator.away is None else self._generator.away))
        guess = right / leaving.max() if self._shift > 1e-30 else None
        x, is_found = self._solve(right, True, _EXACT if guess is None else _STEP, guess, self._slack)
        if not is_found:
            return self._direct.solve_transposed(right)
        return conserving(x, right, self._shift, self._generator.away) if self._slack > _STEP else x

    @cached_property
    def _direct(self) -> Factors:
        return self._generator.direct(self._shift)

    def stationary(self, start: Array) -> Array | None:
        """A stationary measure on the classes that `start` covers: a fixed point of a sweep that loses no mass."""

        def step(mass: Array) -> Array:
            return self._sweep(mass, self._shift * mass, True)

        mass = self._turned(start)
        for _ in range(3):
            mass = step(mass)
        change, is_found = fixed_point(step, step(mass) - mass, _EXACT * float(np.linalg.norm(mass)))
        return self._turned(step(np.maximum(mass + change, 0))) if is_found else None


@dataclass
class LeapingGenerator(PlaneGenerator):
    """A generator on one or two axes, with `leaps` to any node. It is always factorised whole."""

    leaps: sp.csr_array = field(kw_only=True)
    has_noise: tuple[bool, ...] = (True, True)

    def _is_direct(self, limit: float) -> bool:
        return True

    def to_sparse(self) -> sp.csr_array:
        return sp.csr_array(super().to_sparse() + self.leaps)

    def inflow(self, mass: Array) -> Array:
        return np.reshape(self.to_sparse().T @ mass.ravel(), mass.shape)

    def expected_change(self, function: Array) -> Array:
        return np.reshape(self.to_sparse() @ function.ravel(), function.shape)

    def rebuilt(self, moves: Array, away: Array) -> "PlaneGenerator":
        return replace(self, rates=moves, away=away)

    def fastest_rate(self) -> float:
        return float(-self.to_sparse().diagonal().min())
