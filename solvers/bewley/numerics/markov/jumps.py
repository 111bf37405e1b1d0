"""The generator of an agent who also jumps, acts at once, exits and enters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Flags
from bewley.numerics.markov.generators import Factors, Generator, SparseFactors
from bewley.numerics.markov.recurrent_classes import reached, recurrent_classes


class Jumps(NamedTuple):
    """Moves between flat nodes, in any order. Repeats add up, and a source may be its own target."""

    sources: np.ndarray
    targets: np.ndarray
    rates: Array
    """From an instant node, probabilities. A rate may be 0 or, for correlated noise, negative."""


def closed_round(jumps: Jumps, exits: Array | None, is_instant: Flags | None) -> Flags | None:
    """The instant nodes from which no chain of instant moves leads to a waiting node or an exit, if there are any."""
    if is_instant is None:
        return None
    is_closed = is_instant.ravel() & (True if exits is None else exits.ravel() == 0)
    sources, targets = jumps.sources[jumps.rates != 0], jumps.targets[jumps.rates != 0]
    while (is_open := is_closed[sources] & ~is_closed[targets]).any():
        is_closed[sources[is_open]] = False
    return is_closed.reshape(is_instant.shape) if is_closed.any() else None


@dataclass
class JumpGenerator:
    """A `Generator` with jumps between any nodes, instant moves, exit and entry."""

    local: Generator
    jumps: Jumps
    exits: Array | None = None
    is_instant: Flags | None = None
    births: Array | None = None
    entry: float | None = None

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return self.local.moves(0)[0].shape

    @cached_property
    def _waits(self) -> Flags:
        return np.ones(self._shape, bool) if self.is_instant is None else ~self.is_instant

    @property
    def _is_replaced(self) -> bool:
        return self.births is not None and self.entry is None

    @cached_property
    def _matrix(self) -> sp.csr_array:
        """Over the flat nodes and a last, instant one that exits lead to."""
        size, (sources, targets, rates) = self._waits.size, self.jumps
        steps = sp.coo_array(sp.diags_array(self._waits.ravel() * 1.0) @ self.local.to_sparse())
        parts = [(steps.row, steps.col, steps.data), (sources, targets, rates)]
        nodes, last = np.arange(size), np.full(size, size)
        if self.exits is not None:
            parts.append((nodes, last, self.exits.ravel()))
        if self.births is not None and self._is_replaced:
            parts.append((last, nodes, self.births.ravel()))
        rows, columns, rates = (np.concatenate(each) for each in zip(*parts, strict=True))
        links = sp.csr_array((rates * (rows != columns), (rows, columns)), shape=(size + 1, size + 1))
        links.eliminate_zeros()
        return sp.csr_array(links - sp.diags_array(np.append(links.sum(axis=1)[:-1], 1.0)))

    @cached_property
    def _acts(self) -> Array:
        return np.append(~self._waits, True) * 1.0

    @cached_property
    def _passing(self) -> SparseFactors:
        acts = self._acts
        try:
            return SparseFactors(sp.diags_array(acts) @ self._matrix - sp.diags_array(1 - acts), 0.0)
        except RuntimeError:
            raise SolveError.at("entry", "every entrant exits at once.", "no_solution") from None

    def _padded(self, array: Array | float) -> Array:
        return np.append(np.broadcast_to(array, self._shape), 0.0)

    def _cut(self, array: Array) -> Array:
        return array[:-1].reshape(self._shape)

    @property
    def source(self) -> Array | None:
        return None if self.births is None or self.entry is None else self.entry * self.births

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        away = getattr(self.local, "away", None)
        lost = self._padded((shift + (0.0 if away is None else away)) * self._waits)
        return _Factors(self, SparseFactors(self._matrix - sp.diags_array(lost), 0.0))

    def landed(self, function: Array, gains: Array | float = 0.0) -> Array:
        return self._cut(self._passing.solve(self._padded(np.where(self._waits, function, gains))))

    def settled(self, mass: Array) -> Array:
        return self._cut(self._passing.solve_transposed(self._padded(mass))) * self._waits

    def _change(self, function: Array, gains: Array | float) -> Array:
        landed = self._passing.solve(self._padded(np.where(self._waits, function, gains)))
        return self._cut(self._matrix @ landed) * self._waits

    def expected_change(self, function: Array) -> Array:
        return self.landed(self._change(function, 0.0))

    def rate_of(self, counts: Array) -> Array:
        return self._change(np.zeros(self._shape), counts)

    def inflow(self, mass: Array) -> Array:
        net = self._matrix.T @ self._padded(self.settled(mass))
        net += self._padded(0.0 if self.source is None else self.source)
        return self._cut(self._passing.solve_transposed(net)) * self._waits

    def moves(self, axis: int) -> tuple[Array, Array]:
        down, up = self.local.moves(axis)
        return down * self._waits, up * self._waits

    def rebuilt(self, moves: Array, away: Array) -> "JumpGenerator":
        return replace(self, local=self.local.rebuilt(moves, away))

    def reach(self, mass: Array) -> tuple[Generator, int]:
        return self, len(mass)

    def fastest_rate(self) -> float:
        return float((self._cut(-self._matrix.diagonal()) * self._waits).max())

    def to_sparse(self) -> sp.csr_array:
        acts, waits = sp.diags_array(self._acts), sp.diags_array(1 - self._acts)
        if self._waits.all() and not self._is_replaced:
            return sp.csr_array(self._matrix[:-1, :-1])
        landing = spsolve(sp.csc_array(waits - acts @ self._matrix), sp.csc_array(waits))
        return sp.csr_array((waits @ self._matrix @ landing)[:-1, :-1])

    @cached_property
    def _labels(self) -> np.ndarray:
        return recurrent_classes(self._matrix.copy(), (self._waits.size + 1,), merges=False)

    @property
    def classes(self) -> np.ndarray:
        if self.births is not None and self.entry is not None:
            is_reached = np.zeros(self._waits.size + 1, bool)
            is_reached[reached(self._matrix.copy(), np.flatnonzero(self.births))] = True
            return np.where(self._cut(is_reached) & self._waits, 0, -1)
        return np.where(self._waits, self._cut(self._labels), -1)

    def long_run(self, start: Array, rho: float) -> Array:
        labels, matrix = self._labels, self._matrix
        start = self._padded(start if self.births is None else self.births)
        is_recurrent = labels >= 0
        leaving = sp.diags_array(~is_recurrent * 1.0) @ matrix - sp.diags_array(is_recurrent * 1.0)
        stay = SparseFactors(sp.csr_array(leaving), 0.0).solve_transposed(start)
        if self.entry is not None:
            if self._cut(stay * is_recurrent).any():
                raise SolveError.at("entry", "some entrants never leave.", "no_solution")
            return self.entry * self._cut(stay) * self._waits
        self.settled(self._cut(start))
        shift, waits = 1e-12 * rho, 1 - self._acts
        factors = SparseFactors(matrix - sp.diags_array(shift * waits), 0.0)
        mass = is_recurrent * waits
        for _ in range(4):
            mass = np.abs(factors.solve_transposed(shift * mass)) * waits * is_recurrent
        shares, totals = (np.bincount(labels[is_recurrent], x[is_recurrent]) for x in (stay, mass))
        mass = self._cut(mass * (shares / np.where(totals > 0, totals, 1))[labels])
        return mass / mass.sum()


@dataclass
class _Factors:
    generator: JumpGenerator
    factors: Factors

    def solve(self, right: Array) -> Array:
        return self.generator._cut(self.factors.solve(np.append(right, 0.0)))

    def solve_transposed(self, right: Array) -> Array:
        return (
            self.generator._cut(self.factors.solve_transposed(np.append(right, 0.0))) * self.generator._waits
        )
