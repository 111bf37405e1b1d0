"""Linear solves with the moves between waiting nodes, by the structured factors of their steps if possible."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.linalg.gmres import fixed_point
from bewley.numerics.markov.generators import Factors, Generator, SparseFactors
from bewley.numerics.markov.iterative_factors import EXACT, IterativeFactors
from bewley.numerics.markov.regime_sweeps import regime_sweeps
from bewley.numerics.markov.waiting_moves import SINK, WaitingMoves

NOTHING = np.zeros(0)


def jump_factors(
    local: Generator, moves: WaitingMoves, shift: float, away: Array, births: Array, slack: float
) -> "DirectFactors":
    """Factors for the `moves`, whose steps `local` can rebuild. Solutions are negligible at instant nodes.

    `away` is a further rate of leaving by flat node, or one for all. Leavers come back as the flat `births`, unless
    those are empty.
    """
    if len(moves.steps) == 2:
        return _LineFactors(moves, shift + away, births)
    is_correlated = len(moves.steps) == 4 and moves.rates.size and moves.steps.min() < 0
    if is_correlated:
        return DirectFactors(moves, shift + away, births)
    return _MeshFactors(local, moves, shift, away, births, slack)


def sparse_factors(links: sp.csr_array, lost: Array) -> SparseFactors:
    """For the generator with these `links`, less what is `lost` at each node."""
    return SparseFactors(sp.csr_array(links - sp.diags_array(links.sum(axis=1) + lost)), 0.0)


class DirectFactors:
    """Sparse LU factors. Subclasses iterate, and come here if that fails."""

    def __init__(self, moves: WaitingMoves, lost: Array, births: Array) -> None:
        self._moves, self._lost, self._births, self._has_failed = moves, lost, births, False

    def _iterated(self, right: Array, transposed: bool) -> Array | None:
        return None

    def stationary(self, guess: Array) -> Array | None:
        """The stationary mass, in any scale, of the one recurrent class that `guess` covers, if iteration finds it."""
        return None

    @cached_property
    def _direct(self) -> Factors:
        lost = np.append(np.where(self._moves.acts, SINK, self._lost), 0.0 if len(self._births) else 1.0)
        return sparse_factors(self._moves.links(self._births), lost)

    def _solve(self, right: Array, transposed: bool) -> Array:
        if self._has_failed or (x := self._iterated(right, transposed)) is None:
            self._has_failed = True
            x = (self._direct.solve_transposed if transposed else self._direct.solve)(np.append(right, 0.0))[
                :-1
            ]
        return x.reshape(right.shape)

    def solve(self, right: Array) -> Array:
        return self._solve(right, False)

    def solve_transposed(self, right: Array) -> Array:
        return self._solve(right, True)


class _LineFactors(DirectFactors):
    def __init__(self, moves: WaitingMoves, lost: Array, births: Array) -> None:
        super().__init__(moves, lost, births)
        self._sweeps = regime_sweeps(moves, lost, births)

    def _iterated(self, right: Array, transposed: bool) -> Array | None:
        return self._sweeps.solve(right.ravel(), transposed, NOTHING)

    def stationary(self, guess: Array) -> Array | None:
        return self._sweeps.solve((self._lost * guess.ravel()), True, guess.ravel())


class _MeshFactors(DirectFactors):
    """On several axes, the arrivals by jumps lag: within the sweeps of iterative factors, or around direct ones."""

    def __init__(
        self, local: Generator, moves: WaitingMoves, shift: float, away: Array, births: Array, slack: float
    ) -> None:
        super().__init__(moves, shift + away, births)
        leaving = away + (moves.exits - moves.sunk) + np.bincount(moves.sources, moves.rates, len(moves.acts))
        leaving = np.where(moves.acts, SINK, leaving).reshape(moves.steps.shape[1:])
        self._factors, self._slack = local.rebuilt(moves.steps, leaving).factorise(shift, slack), slack
        self._jumps = moves.sources, moves.targets, moves.rates, moves.exits, births
        if isinstance(self._factors, IterativeFactors) and self._has_arrivals:
            self._factors.let_lag(self._arrivals_in)

    @property
    def _has_arrivals(self) -> bool:
        return bool(len(self._moves.rates) or len(self._births))

    def _arrivals_in(self, order: np.ndarray):  # type: ignore[no-untyped-def]
        """What the jumps add to a right side, where arrays list the flat nodes in that `order`."""
        sources, targets, rates, exits, births = self._jumps
        places = np.empty(len(order), np.uint32)
        places[order] = np.arange(len(order))
        jumps = places[sources], places[targets], rates, exits[order], births[order[: len(births)]]
        return lambda x, right, transposed: _with_arrivals(
            *jumps, x.ravel(), right.ravel(), transposed
        ).reshape(x.shape)

    def _iterated(self, right: Array, transposed: bool) -> Array | None:
        factors = self._factors
        if isinstance(factors, IterativeFactors):
            x, is_found = factors.iterate(right, transposed)
            return x if is_found else None
        solve = factors.solve_transposed if transposed else factors.solve
        if not self._has_arrivals:
            return solve(right)

        def step(x: Array, into: Array, right: Array = np.zeros(1)) -> Array:  # noqa: B008
            into[:] = solve(
                _with_arrivals(*self._jumps, x.ravel(), right.ravel(), transposed).reshape(x.shape)
            )
            return into

        first = solve(right)
        x, is_found = fixed_point(step, first, EXACT * float(np.linalg.norm(first)))
        return (
            step(np.maximum(x, 0) if transposed and right.min() >= 0 else x, first, right)
            if is_found
            else None
        )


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
