"""Linear solves with the moves between waiting nodes, by the structured factors of their steps if possible."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.jit import kernel
from bewley.numerics.linalg.gmres import fixed_point
from bewley.numerics.markov.entry_exit import NEVER
from bewley.numerics.markov.generators import Factors, SparseFactors, conserving
from bewley.numerics.markov.iterative_factors import EXACT, IterativeFactors
from bewley.numerics.markov.many_axes import SLOWER_THAN_RHO, AxesFactors, ManyAxesGenerator
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.numerics.markov.regime_sweeps import regime_sweeps
from bewley.numerics.markov.waiting_moves import SINK, WaitingMoves

NOTHING = np.zeros(0)
# Up to so many recurrent classes on one axis are quicker to iterate on one by one than to factorise together.
_FEW_CLASSES = 8
# Inverse iteration shifts each node by this share of its rates, and takes so many steps.
_INVERSE_SHIFT, _INVERSE_ITERATIONS = 1e-12, 4

Local = OneAxisGenerator | ManyAxesGenerator


def jump_factors(
    local: Local, moves: WaitingMoves, shift: float, away: Array, births: Array = NOTHING, slack: float = 0.0
) -> Factors:
    """Factors for the `moves`, whose steps came from `local`. Solutions are negligible at instant nodes.

    `away` is a further rate of leaving, by flat node or as one for all. Leavers come back as the flat `births`, unless
    those are empty.
    """
    if isinstance(local, OneAxisGenerator):
        return _LineFactors(local, moves, shift + away, births)
    if _is_correlated(moves):
        return _DirectFactors(local, moves, shift + away, births)
    return _MeshFactors(local, moves, shift, away, births, slack)


def stationary_by_class(local: Local, moves: WaitingMoves, labels: np.ndarray, rho: float) -> Array:
    """The stationary mass of each recurrent class that has a label from 0 up, each in any scale. Both are flat."""
    is_wanted, classes = labels >= 0, np.flatnonzero(np.bincount(labels + 1)[1:])
    # Agents are lost at all other nodes, so that the matrix is regular there.
    lost, found = rho * ~is_wanted, None
    if isinstance(local, ManyAxesGenerator):
        if local.is_iterative and not _is_correlated(moves):
            found = _MeshFactors(local, moves, rho / SLOWER_THAN_RHO, lost, NOTHING, 0.0).stationary(
                is_wanted
            )
    elif len(classes) <= _FEW_CLASSES:
        sweeps, found = regime_sweeps(moves, lost + NEVER * rho, NOTHING, rho), np.zeros(len(labels))
        for guess in (1.0 * (labels == each) for each in classes):
            mass = sweeps.solve(NEVER * rho * guess, True, guess)
            found = None if mass is None or found is None else found + mass * guess
    if found is None:
        links = moves.links(NOTHING)
        shifts, found = _INVERSE_SHIFT * (np.abs(links.sum(axis=1))[:-1] + rho), is_wanted * 1.0
        factors = _DirectFactors(local, moves, lost + shifts, NOTHING)
        for _ in range(_INVERSE_ITERATIONS):
            found = factors.solve_transposed(shifts * found)
    return np.asarray(found.ravel() * is_wanted)


def _is_correlated(moves: WaitingMoves) -> bool:
    """Whether negative rates on two axes call for sparse LU factors. Their diagonal steps add little to those."""
    return len(moves.steps) == 4 and len(moves.rates) > 0 and moves.has_negative_jumps


class _DirectFactors:
    """Sparse LU factors. Subclasses iterate, and come here if that fails."""

    def __init__(self, local: Local, moves: WaitingMoves, lost: Array, births: Array) -> None:
        self._local, self._moves, self._lost, self._births = local, moves, lost, births
        self._has_failed = False

    def _iterated(self, right: Array, transposed: bool) -> Array | None:
        return None

    @cached_property
    def _direct(self) -> Factors:
        if isinstance(self._local, ManyAxesGenerator):
            self._local.require_direct()
        links = self._moves.links(self._births)
        lost = np.append(np.where(self._moves.acts, SINK, self._lost), 0.0 if len(self._births) else 1.0)
        return SparseFactors(sp.csr_array(links - sp.diags_array(links.sum(axis=1) + lost)), 0.0)

    def _solve(self, right: Array, transposed: bool) -> Array:
        if self._has_failed or (x := self._iterated(right, transposed)) is None:
            solve = self._direct.solve_transposed if transposed else self._direct.solve
            self._has_failed, x = True, solve(np.append(right, 0.0))[:-1]
        return x.reshape(right.shape)

    def solve(self, right: Array) -> Array:
        return self._solve(right, False)

    def solve_transposed(self, right: Array) -> Array:
        return self._solve(right, True)


class _LineFactors(_DirectFactors):
    def __init__(self, local: Local, moves: WaitingMoves, lost: Array, births: Array) -> None:
        super().__init__(local, moves, lost, births)
        self._sweeps = regime_sweeps(moves, lost, births, lost[0])

    def _iterated(self, right: Array, transposed: bool) -> Array | None:
        return self._sweeps.solve(right.ravel(), transposed, NOTHING)


class _MeshFactors(_DirectFactors):
    """On several axes, the arrivals by jumps lag: within the sweeps of iterative factors, or around direct ones."""

    def __init__(
        self,
        local: ManyAxesGenerator,
        moves: WaitingMoves,
        shift: float,
        away: Array,
        births: Array,
        slack: float,
    ) -> None:
        super().__init__(local, moves, shift + away, births)
        moves, size = moves.with_switches_in_chain(shift), len(moves.acts)
        leaving = away + (moves.exits - moves.sunk) + np.bincount(moves.sources, moves.rates, size)
        leaving = np.where(moves.acts, SINK, leaving).reshape(moves.steps.shape[1:])
        self._factors = ManyAxesGenerator(moves.steps, moves.chain, local.has_noise, leaving).factorise(
            shift, slack
        )
        self._jumps, self._slack = (moves.sources, moves.targets, moves.rates, moves.exits, births), slack
        self._has_arrivals = len(moves.rates) + len(births) > 0
        if isinstance(self._factors, IterativeFactors) and self._has_arrivals:
            self._factors.let_lag(self._arrivals_in)

    def _arrivals_in(self, order: np.ndarray) -> Callable[[Array, Array, bool], Array]:
        """What adds the jumps from an iterate to a right side, where both list the flat nodes in that `order`."""
        sources, targets, rates, exits, births = self._jumps
        places = np.empty(len(order), np.uint32)
        places[order] = np.arange(len(order))
        jumps = places[sources], places[targets], rates, exits[order], births[order[: len(births)]]

        def added(x: Array, right: Array, transposed: bool) -> Array:
            return _with_arrivals(*jumps, x.ravel(), right.ravel(), transposed).reshape(x.shape)

        return added

    def stationary(self, is_recurrent: Flags) -> Array | None:
        assert isinstance(self._factors, AxesFactors)
        return self._factors.stationary(is_recurrent.reshape(self._moves.steps.shape[1:]) * 1.0)

    def _iterated(self, right: Array, transposed: bool) -> Array | None:
        if isinstance(self._factors, IterativeFactors):
            x, is_found = self._factors.iterate(right, transposed)
        else:
            x, is_found = self._around_direct(right, transposed)
        if not (is_found and transposed and right.min() >= 0):
            return x if is_found else None
        # Unless rates are negative, what is below zero is the iteration's error.
        if self._moves.steps.min() >= 0 and not self._moves.has_negative_jumps:
            np.maximum(x, 0, out=x)
        leaving = self._lost + (0.0 if len(self._births) else self._moves.exits)
        return conserving(x.ravel(), right, 0.0, leaving) if self._slack else x

    def _around_direct(self, right: Array, transposed: bool) -> tuple[Array, bool]:
        solve = self._factors.solve_transposed if transposed else self._factors.solve

        def step(x: Array, into: Array) -> None:
            into[:] = solve(_with_arrivals(*self._jumps, x.ravel(), NOTHING, transposed).reshape(x.shape))

        first = solve(right)
        if not self._has_arrivals:
            return first, True
        return fixed_point(step, first, EXACT * float(np.linalg.norm(first)))


@kernel
def _with_arrivals(
    sources: np.ndarray,
    targets: np.ndarray,
    rates: Array,
    exits: Array,
    births: Array,
    x: Array,
    right: Array,
    transposed: bool,
) -> Array:
    """`right` plus the jumps' product with `x`. A shorter `right` stands for zeros."""
    total, outside = right.copy() if len(right) == len(x) else np.zeros(len(x)), 0.0
    if transposed:
        sources, targets, exits, births = targets, sources, births, exits
    for k in range(len(rates)):
        total[sources[k]] += rates[k] * x[targets[k]]
    count = min(len(exits), len(births))
    for k in range(count):
        outside += births[k] * x[k]
    for k in range(count):
        total[k] += outside * exits[k]
    return total
