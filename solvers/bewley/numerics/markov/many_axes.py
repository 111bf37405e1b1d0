"""The generator on several controlled axes and an exogenous chain, and its linear solvers.

On two axes, line Gauss-Seidel sweeps precondition GMRES. The count of iterations does not grow with the grid, only with
how often agents reverse direction across the lines, so lines run along the axis that has noise. Sparse LU factors serve
where both have noise. On three axes those fill in too much, so incomplete ones precondition BiCGSTAB. Sparse LU factors
also serve where an iteration fails, and on any other number of axes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.transpose import swapped
from bewley.numerics.linalg.gmres import fixed_point, quick_fixed_point
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.generators import (
    Factors,
    Generator,
    SparseFactors,
    add_drift_inflow,
    add_moves,
    moves_matrix,
)
from bewley.numerics.markov.incomplete_lu import IncompleteSweep
from bewley.numerics.markov.iterative_factors import EXACT, IterativeFactors
from bewley.numerics.markov.recurrent_classes import pooled_links, reached, recurrent_classes

# Nodes times states, beyond which sparse LU factors take too long: from the start, and as a last resort.
_DIRECT, _LAST_RESORT = 1_000_000, 3_000_000
# On three axes, a node costs them as much as so many do on two.
_DEARER = 50
# The relative error of a solve on three axes that is given no slack. Rounding can stop one short of a hundredth of it.
_TIGHT = 1e-10
# Where agents mix slowly on three axes restarted GMRES stalls, so BiCGSTAB gets so many steps first.
_STATIONARY_STEPS = 1000
# The sweep whose fixed point is the stationary distribution has a shift of rho over this, so that it has a solution
# even where agents stay put, and still follows them far.
SLOWER_THAN_RHO = 100
# Sweeps that smooth the start of GMRES. Steps of inverse iteration, of which each gains about twelve digits.
_FIRST_SWEEPS, _INVERSE_ITERATIONS = 3, 4


@dataclass
class ManyAxesGenerator:
    """A `Generator` of moves to the neighbouring nodes on any number of axes, and of jumps between the chain's states.

    `rates` is (2 x axes, *mesh.shape): the rates down and up each axis in turn. None leads off the grid.
    """

    rates: Array
    chain: Chain
    has_noise: tuple[bool, ...] = (False, False)
    """By axis."""
    away: Array | None = None
    """By state or by node, the rate at which agents leave the grid. It enters the factors alone."""
    _stationary: Array | None = field(default=None, init=False, repr=False)

    def _is_direct(self, limit: float) -> bool:
        cost = _DEARER if self._axes == 3 else len(self.chain.levels)
        return self.rates.size // len(self.rates) * cost <= limit

    @property
    def _axes(self) -> int:
        return len(self.rates) // 2

    @property
    def _iterative(self) -> "type[SweepFactors | _IncompleteFactors] | None":
        if self._axes == 2 and not (all(self.has_noise) and self._is_direct(_DIRECT)):
            return SweepFactors
        return _IncompleteFactors if self._axes == 3 else None

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        return self._iterative(self, shift, slack) if self._iterative else self.direct(shift)

    @property
    def is_iterative(self) -> bool:
        return self._iterative is not None

    def require_direct(self) -> None:
        """Refuse a mesh that is too large for sparse LU factors."""
        if not self._is_direct(_LAST_RESORT):
            raise SolveError(
                "not_converged", "the distribution did not converge: agents mix very slowly on this grid."
            )

    def direct(self, shift: float) -> Factors:
        self.require_direct()
        away = np.broadcast_to(0.0 if self.away is None else self.away, self.rates.shape[1:]).ravel()
        return SparseFactors(sp.csr_array(self.to_sparse() - sp.diags_array(away)), shift)

    def inflow(self, mass: Array) -> Array:
        net = mass.reshape(-1, mass.shape[-1]) @ self.chain.generator
        for axis in range(self._axes):
            add_drift_inflow(net, *self.moves(axis), mass, mass[(0,) * (axis + 1)].size)
        return net.reshape(mass.shape)

    def moves(self, axis: int) -> tuple[Array, Array]:
        return self.rates[2 * axis], self.rates[2 * axis + 1]

    def rebuilt(self, moves: Array, away: Array) -> "ManyAxesGenerator":
        return ManyAxesGenerator(moves, self.chain, self.has_noise, away)

    def expected_change(self, function: Array) -> Array:
        change = (function.reshape(-1, function.shape[-1]) @ self.chain.generator.T).reshape(function.shape)
        for axis in range(self._axes):
            add_moves(*(x.swapaxes(0, axis) for x in (change, *self.moves(axis), function)))
        return change

    def reach(self, mass: Array) -> tuple[Generator, int]:
        return self, len(mass)

    def fastest_rate(self) -> float:
        return float((self.rates.sum(axis=0) - self.chain.generator.diagonal()).max())

    def to_sparse(self) -> sp.csr_array:
        return moves_matrix(self.rates, self.chain)

    @cached_property
    def _links(self) -> sp.csr_array:
        """Which nodes lead to which. States that all lead to one another count as one."""
        return pooled_links(self.rates) if self._is_pooled() else self.to_sparse()

    def _is_pooled(self) -> bool:
        return len(self.chain.classes[0]) == len(self.chain.levels)

    @cached_property
    def classes(self) -> np.ndarray:
        labels = recurrent_classes(self._links, (*self.rates.shape[1:-1], -1), merges=False)
        return labels.repeat(len(self.chain.levels) // labels.shape[-1], axis=-1)

    def long_run(self, start: Array, rho: float) -> Array:
        """Each recurrent class's own distribution, weighted by how much of `start` ends in it."""
        labels, stationary = self.classes, self._stationary_by_class(rho)
        if labels.max() == 0:
            return stationary
        links = self._links
        pooled = start.size // links.shape[0]
        ends = labels.ravel()[::pooled][reached(links, np.flatnonzero(start) // pooled)]
        if ends.max() == ends[ends >= 0].min():
            return np.where(labels == ends.max(), stationary, 0.0)
        shares = np.bincount(labels[labels >= 0], np.maximum(self._absorbed(start)[labels >= 0], 0))
        mass: Array = stationary * (shares / shares.sum())[labels]
        return mass

    def _absorbed(self, start: Array) -> Array:
        """Where `start` enters the recurrent classes."""
        if not start[self.classes < 0].any():
            return start
        if self._axes == 3:
            fastest = self.fastest_rate()
            caught = np.where(self.classes >= 0, fastest / EXACT, 0.0)
            return caught * replace(self, away=caught).factorise(EXACT * fastest).solve_transposed(start)
        # Absorption can take longer than any iteration could follow, so this rare solve is direct where it can be.
        is_recurrent = self.classes.ravel() >= 0
        leaving = sp.diags_array(~is_recurrent * 1.0) @ self.to_sparse() - sp.diags_array(is_recurrent * 1.0)
        return SparseFactors(sp.csr_array(leaving), 0.0).solve_transposed(start)

    def _stationary_by_class(self, rho: float) -> Array:
        """The stationary distribution of every class at once, each summing to 1."""
        if self._stationary is None:
            labels, is_recurrent = self.classes, self.classes >= 0
            start, mass = is_recurrent.astype(float), None
            if self._iterative:
                mass = self._iterative(self, rho / SLOWER_THAN_RHO).stationary(start)
            if mass is None:
                shift = EXACT * max(self.fastest_rate(), rho)
                factors, mass = self.direct(shift), start
                for _ in range(_INVERSE_ITERATIONS):
                    mass = np.maximum(factors.solve_transposed(shift * mass), 0)
            mass = mass * is_recurrent
            self._stationary = mass / np.bincount(labels[is_recurrent], mass[is_recurrent])[labels]
        return self._stationary


class AxesFactors(IterativeFactors):
    _generator: ManyAxesGenerator
    _fixed_point = staticmethod(fixed_point)

    def _on_grid(self, array: Array) -> Array:
        return self._by_line(array)

    def _last_resort(self) -> Factors:
        return self._generator.direct(self._shift)

    def stationary(self, start: Array) -> Array | None:
        """A stationary measure on the classes that `start` covers: a fixed point of a sweep that loses no mass."""

        def step(mass: Array, into: Array | None = None) -> Array:
            return self._sweep(mass, self._shift * mass, True, np.empty(mass.shape) if into is None else into)

        mass = self._by_line(start)
        for _ in range(_FIRST_SWEEPS):
            mass = step(mass)
        change, is_found = self._fixed_point(step, step(mass) - mass, EXACT * float(np.linalg.norm(mass)))
        return self._on_grid(np.maximum(step(np.maximum(mass + change, 0)), 0)) if is_found else None


class SweepFactors(AxesFactors):
    def __init__(self, generator: ManyAxesGenerator, shift: float, slack: float = 0.0) -> None:
        self._generator = generator
        self._is_along_second = generator.has_noise[1] and not generator.has_noise[0]
        rates = generator.rates[[2, 3, 0, 1]] if self._is_along_second else swapped(generator.rates)
        super().__init__(rates, generator.chain, generator.away, shift, slack)

    def _by_line(self, array: Array) -> Array:
        return np.ascontiguousarray(array) if self._is_along_second else swapped(array)


class _IncompleteFactors(AxesFactors):
    _kind = IncompleteSweep
    _fixed_point = staticmethod(partial(quick_fixed_point, steps=_STATIONARY_STEPS))

    def __init__(self, generator: ManyAxesGenerator, shift: float, slack: float = 0.0) -> None:
        super().__init__(generator.rates, generator.chain, generator.away, shift, slack)
        self._generator, self._is_cheap = generator, True
        if not slack:
            self._accuracy = _TIGHT

    def _by_line(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def solve_transposed(self, right: Array) -> Array:
        # Unlike Gauss-Seidel's, this sweep can leave an empty node a little below zero.
        mass = super().solve_transposed(right)
        return np.maximum(mass, 0) if right.min() >= 0 else mass
