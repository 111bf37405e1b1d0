"""Iterative solves with shift I - G: the fixed point of a Gauss-Seidel sweep, accelerated by a Krylov method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.gmres import fixed_point, quick_fixed_point
from bewley.numerics.linalg.vectors import combine
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.gauss_seidel import BlockSweep, StateSweep
from bewley.numerics.markov.generators import Factors, conserving
from bewley.numerics.threads import parts_for

# Relative errors: of a step of policy iteration, which the next one corrects; of a step of the distribution in time;
# and of a stationary distribution.
_ROUGH, _STEP, EXACT = 1e-4, 3e-11, 1e-12
# With fewer jumps than this for each state, they are cheaper to iterate over than to solve for.
_SLOW = 0.25
# Plain sweeps go on while each shrinks the change by this factor. The error left is then at most the change times the
# last such factor, with this margin.
_QUICK, _MARGIN = 0.15, 10
# A smaller shift asks for a stationary distribution, and not for a step in time.
_LEAST_SHIFT = 1e-30
# Nothing writes to them.
_zeros = lru_cache(maxsize=2)(np.zeros)
# From an iterate, the right side and whether to transpose, it fills its last argument with the next iterate.
Sweep = Callable[[Array, Array, bool, Array], Array]


class IterativeFactors(ABC):
    """`Factors` that iterate, and fall back on direct factors if that fails.

    A subclass says how arrays on the mesh are laid out as (line, node, state). `rates` is already laid out so, as a
    sweep takes it. `away`, the rate of exit, is by state or has the mesh's shape.
    """

    _accuracy = _ROUGH
    _kind: Callable[[Array, Chain, Array], Sweep] | None = None

    def __init__(self, rates: Array, chain: Chain, away: Array | None, shift: float, slack: float) -> None:
        self._away, self._shift, self._slack = away, shift, slack
        away = np.zeros(1) if away is None else away
        # How often a state jumps before the shift has discounted it away.
        jumps = chain.stationary @ chain.rates.sum(axis=1) / (shift + max(away.min(), 0))
        # Two states are solved together as cheaply as one by one.
        is_slow = jumps < _SLOW * len(chain.levels) and len(chain.levels) > 2
        self._is_quick, self._is_cheap = jumps < 1, is_slow or len(chain.levels) == 1
        kind = self._kind or (StateSweep if is_slow else BlockSweep)
        self._sweep: Sweep = kind(rates, chain, self._lost(away))

    def _lost(self, away: Array) -> Array:
        """The rate at which a sweep loses agents, other than to the lines beside theirs."""
        return self._shift + (self._by_line(away) if away.ndim > 1 else away)

    @abstractmethod
    def _by_line(self, array: Array) -> Array:
        """An array on the grid, laid out for a sweep."""

    @abstractmethod
    def _on_grid(self, array: Array) -> Array: ...

    @abstractmethod
    def _last_resort(self) -> Factors: ...

    @cached_property
    def _direct(self) -> Factors:
        return self._last_resort()

    def _solve(
        self, right: Array, transposed: bool, accuracy: float, guess: Array | None = None
    ) -> tuple[Array, bool]:
        sweep, slack = self._sweep, self._slack if transposed else 0.0
        right = self._by_line(right)
        nothing = _zeros(right.shape)
        start = nothing if guess is None else self._by_line(guess)
        parts, (first, spare, gap) = parts_for(right.size), (np.empty(right.shape) for _ in range(3))

        def swept(start: Array, into: Array) -> tuple[float, float, float]:
            return combine(parts, gap, -1.0, start, 0.0, start, 1.0, sweep(start, right, transposed, into))

        moved, _, size = swept(start, first)
        # Whatever the slack, a tiny change must still be roughly right.
        allowed = max(accuracy * size, min(slack * size, _ROUGH * moved))
        # With a short time step each sweep gains digits, and a Krylov method would only add to the cost.
        while self._is_quick and moved > 0:
            start, first, spare = first, spare, first
            before, moved = moved, swept(start, first)[0]
            if not moved < _QUICK * before:
                break
            if moved * min(_MARGIN * moved / before, 1) <= allowed:
                return self._on_grid(first), True
        solve = quick_fixed_point if self._is_cheap else fixed_point
        x, is_found = solve(lambda x, into: sweep(x, nothing[:1], transposed, into), gap, allowed)
        combine(parts, x, 1.0, x, 1.0, start, 0.0, start)
        # A last sweep smooths what GMRES leaves, and from a start that is not negative keeps mass so.
        if transposed and right.min() >= 0:
            np.maximum(x, 0, out=x)
        return self._on_grid(sweep(x, right, transposed, first)), is_found

    def order(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat nodes as a sweep lays them out, and each one's place there. `away` must be by node."""
        assert self._away is not None
        nodes, places = np.arange(self._away.size), np.empty(self._away.size, np.uint32)
        order = self._by_line(nodes.reshape(self._away.shape).astype(float)).ravel().astype(int)
        places[order] = nodes
        return order, places

    def let_lag(self, added: Callable[[Array, Array, bool], Array]) -> None:
        """Take in further jumps, which are counted in `away` already. From now on only `iterate` may solve.

        `added` gives a right side plus what the jumps, or their transpose, bring from an iterate.
        """
        sweep = self._sweep
        self._sweep = lambda x, right, transposed, into: sweep(
            x, added(x, right, transposed), transposed, into
        )

    def iterate(self, right: Array, transposed: bool) -> tuple[Array, bool]:
        """The solution, which is rough only with some slack, and whether it was found."""
        if not transposed:
            is_exact = not self._slack and self._accuracy == _ROUGH
            return self._solve(right, False, EXACT if is_exact else self._accuracy)
        # Only in a step that is short beside a unit of time is mass close to where it was.
        return self._solve(right, True, EXACT, right / self._shift if self._shift > 1 else None)

    def solve(self, right: Array) -> Array:
        x, is_found = self._solve(right, False, self._accuracy)
        with suppress(SolveError):
            return x if is_found else self._direct.solve(right)
        return x

    def solve_transposed(self, right: Array) -> Array:
        # In a step of a path, mass is close to where it was.
        leaving = np.asarray(self._shift + (0.0 if self._away is None else self._away))
        guess = right / leaving.max() if self._shift > _LEAST_SHIFT else None
        x, is_found = self._solve(right, True, EXACT if guess is None else _STEP, guess)
        if not is_found:
            return self._direct.solve_transposed(right)
        return conserving(x, right, self._shift, self._away) if self._slack > _STEP else x
