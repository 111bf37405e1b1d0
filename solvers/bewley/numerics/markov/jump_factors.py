"""Linear solves with the moves between waiting nodes, by the structured factors of their steps if possible."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.linalg.gmres import fixed_point
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.entry_exit import NEVER
from bewley.numerics.markov.gauss_seidel import SwitchingSweep
from bewley.numerics.markov.generators import Factors, SparseFactors, conserving
from bewley.numerics.markov.iterative_factors import EXACT, IterativeFactors
from bewley.numerics.markov.many_axes import SLOWER_THAN_RHO, AxesFactors, ManyAxesGenerator, SweepFactors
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
    if _is_correlated(moves) or (not local.is_iterative and moves.switches_often(shift)):
        return _DirectFactors(local, moves, shift + away, births)
    return _MeshFactors(local, moves, shift, away, births, slack)


def stationary_by_class(local: Local, moves: WaitingMoves, labels: np.ndarray, rho: float) -> Array:
    """The stationary mass of each recurrent class that has a label from 0 up, each in any scale. Both are flat."""
    # Agents are lost at all other nodes, so that the matrix is regular there.
    start, lost = np.where(labels < 0, 0.0, 1.0), np.where(labels < 0, rho, 0.0)
    found = None
    if isinstance(local, OneAxisGenerator):
        found = _stationary_on_line(moves, labels, lost, rho)
    elif local.is_iterative and not _is_correlated(moves):
        found = _MeshFactors(local, moves, rho / SLOWER_THAN_RHO, lost, NOTHING, 0.0).stationary(start)
    if found is not None:
        return found.ravel() * start
    shifts = _INVERSE_SHIFT * (np.abs(moves.links(NOTHING).sum(axis=1))[:-1] + rho)
    factors, mass = _DirectFactors(local, moves, lost + shifts, NOTHING), start
    for _ in range(_INVERSE_ITERATIONS):
        mass = factors.solve_transposed(shifts * mass)
    return mass * start


def _stationary_on_line(moves: WaitingMoves, labels: np.ndarray, lost: Array, rho: float) -> Array | None:
    classes = np.flatnonzero(np.bincount(labels + 1)[1:])
    if len(classes) > _FEW_CLASSES:
        return None
    sweeps, found = regime_sweeps(moves, lost + NEVER * rho, NOTHING, rho), np.zeros(len(labels))
    for each in classes:
        guess = np.where(labels == each, 1.0, 0.0)
        if (mass := sweeps.solve(NEVER * rho * guess, True, guess)) is None:
            return None
        found += mass * guess
    return found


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


def _structured(
    local: ManyAxesGenerator, moves: WaitingMoves, shift: float, away: Array, slack: float
) -> tuple[Factors, WaitingMoves]:
    """Factors that take in the steps, the chain and what they can of frequent switches, and the moves left to lag."""
    is_switching, lagging, sunk = moves.switches_often(shift), moves, moves.sunk
    is_swept = is_switching and len(moves.steps) == 4
    if is_swept:
        lagging, sunk = moves.without(moves.is_switch), np.zeros(1)
    elif is_switching:
        lagging = moves.with_switches_in_chain()
        sunk = lagging.sunk
    leaving = away + (moves.exits - sunk) + np.bincount(lagging.sources, lagging.rates, len(moves.acts))
    leaving = np.where(moves.acts, SINK, leaving).reshape(moves.steps.shape[1:])
    steps = ManyAxesGenerator(moves.steps, lagging.chain, local.has_noise, leaving)
    return _SwitchingFactors(steps, moves, shift, slack) if is_swept else steps.factorise(
        shift, slack
    ), lagging


class _SwitchingFactors(SweepFactors):
    def __init__(self, steps: ManyAxesGenerator, moves: WaitingMoves, shift: float, slack: float) -> None:
        def sweep(rates: Array, chain: Chain, lost: Array) -> SwitchingSweep:
            order, places = self.order()
            switches = places[moves.sources], places[moves.targets], moves.rates
            return SwitchingSweep(rates, chain, lost, moves.acts[order], switches)

        self._kind = sweep
        super().__init__(steps, shift, slack)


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
        self._factors, moves = _structured(local, moves, shift, away, slack)
        self._jumps, self._slack = (moves.sources, moves.targets, moves.rates, moves.exits, births), slack
        self._has_arrivals = len(moves.rates) + len(births) > 0
        if isinstance(self._factors, IterativeFactors) and self._has_arrivals:
            self._factors.let_lag(self._arrivals_in(*self._factors.order()))

    def _arrivals_in(self, order: np.ndarray, places: np.ndarray) -> Callable[[Array, Array, bool], Array]:
        """What adds the jumps from an iterate to a right side, where both list the flat nodes in that `order`."""
        sources, targets, rates, exits, births = self._jumps
        jumps = places[sources], places[targets], rates, exits[order], births[order[: len(births)]]

        def added(x: Array, right: Array, transposed: bool) -> Array:
            return _with_arrivals(*jumps, x.ravel(), right.ravel(), transposed).reshape(x.shape)

        return added

    def stationary(self, start: Array) -> Array | None:
        assert isinstance(self._factors, AxesFactors)
        return self._factors.stationary(start.reshape(self._moves.steps.shape[1:]))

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
