"""A household's budgets over its life, and the lowest wealth that it may hold at each age."""

from functools import cached_property
from typing import Any

import numpy as np

from bewley.blocks.agent import Inputs
from bewley.blocks.savers.flow import steady_hours
from bewley.numerics.arrays import Array
from bewley.numerics.theory.budget import Budget
from bewley.specs import HouseholdSpec

# Debts must be repaid by working at most this many times the hours of those who live on their wages.
_OVERTIME = 4.0
# The secant method finds the natural limit to this share of itself: in one step where income is linear in wealth.
_SECANT_TOLERANCE, _SECANT_STEPS = 1e-14, 20

# One stretch of a life by its index, or several by a range. Then arrays have the axes (stretch, node, state).
Rows = int | range


def as_slice(rows: Rows) -> slice:
    return slice(rows, rows + 1) if isinstance(rows, int) else slice(rows.start, rows.stop, rows.step)


class Substeps:
    """The steps of age with those `spans`, each cut into substeps that take those `shares` of it."""

    def __init__(self, spans: Array, shares: list[Array]) -> None:
        counts = [len(each) for each in shares]
        self.lengths = np.concatenate(shares) * spans.repeat(counts)
        self.edges = np.append(0, self.lengths.cumsum())
        self.firsts = np.cumsum([0, *counts])
        """The index of each step's first substep, and then their number."""
        self.each = counts[0] if min(counts) == max(counts) else 0
        """In every step, if all have as many."""

    def of(self, age: int) -> range:
        return range(self.firsts[age], self.firsts[age + 1])

    @cached_property
    def rounds(self) -> list[range]:
        """Groups of substeps that one date can solve together, in an order in which each can follow the last."""
        count = len(self.lengths)
        if self.each:
            return [range(part, count, self.each) for part in reversed(range(self.each))]
        return [range(k, k + 1) for k in reversed(range(count))]


class Budgets:
    """Of the stretches of a life between the `edges`, at the levels `z`. Each has its own mean earnings."""

    def __init__(self, spec: HouseholdSpec, z: Array, edges: Array) -> None:
        assert spec.life is not None
        self._spec, self._z, self._pension = spec, z, spec.life.pension
        self._ages = (edges[1:] + edges[:-1]) / 2
        self.working, self._earnings = spec.life.profile(edges, spec.parameters)
        self._found: dict[Rows, Budget] = {}

    def __getitem__(self, rows: Rows) -> Budget:
        if rows not in self._found:
            index: Any = rows if isinstance(rows, int) else (as_slice(rows), None, None)
            age, working, earnings = self._ages[index], self.working[index], self._earnings[index]
            pension = (1 - working) * self._pension
            self._found[rows] = self._spec.budget(
                self._z, age=age, profile=earnings, working=working, pension=pension
            )
        return self._found[rows]

    @property
    def all(self) -> Budget:
        return self[range(len(self._ages))]


class NaturalLimits:
    """The lowest wealth at the `starts` and at the `ends` of all substeps, at the prices `inputs`.

    It is the spec's limit, or else the least wealth from which the poorest can get by until death. `later` has it at
    each age of the next date. Without that, prices are to stay as they are.
    """

    def __init__(
        self,
        spec: HouseholdSpec,
        substeps: Substeps,
        budgets: Budgets,
        accruals: Array,
        inputs: Inputs,
        later: Array | None,
    ) -> None:
        assert spec.life is not None
        self._spec, self._budgets, self._accruals, self._inputs = spec, budgets, accruals, inputs
        count, limit = len(accruals), spec.limit
        self.starts, self.ends = np.full(count, limit), np.full(count, limit)
        self.ends[-1] = limit if spec.life.bequest is not None else max(limit, 0.0)
        if later is not None:
            self.ends[substeps.firsts[1:-1] - 1] = later[1:]
        is_owed_nothing = not isinstance(spec.transfer, str) and (spec.transfer or 0) >= 0
        if limit == 0 and is_owed_nothing and not self.ends.any():
            return
        # Most substeps need not look beyond the spec's limit, which one pass shows.
        is_tight = self._natural(range(count), self.ends) > limit
        is_joined = np.ones(count, bool)
        is_joined[substeps.firsts[:-1] if later is not None else 0] = False
        if not is_tight.any():
            return
        for rows in (
            substeps.rounds if later is not None else (range(k, k + 1) for k in reversed(range(count)))
        ):
            own = as_slice(rows)
            if (is_tight[own] | (self.ends[own] != limit)).any():
                self.starts[own] = self._natural(rows, self.ends[own])
                joined = np.array(rows)[is_joined[own]]
                self.ends[joined - 1] = self.starts[joined]

    def _natural(self, rows: range, later: Array) -> Array:
        """The spec's limit, or else the least wealth from which the poorest can reach the `later` one."""
        spec, budget, inputs = self._spec, self._budgets[rows], self._inputs
        hours: Array | float = np.inf
        if spec.labor and (later > spec.limit).any():
            capped = _OVERTIME * steady_hours(spec, budget, inputs["w"])
            hours = np.where(later[:, None, None] > spec.limit, capped, np.inf)
        earned, accruals = budget.most_earnings(inputs["w"], hours), self._accruals[as_slice(rows)]

        def surplus(a: Array) -> Array:
            income = earned + budget.unearned(inputs, a[:, None, None])
            return np.asarray(a + accruals * income.min(axis=(1, 2)) - later)

        low = np.full(len(later), spec.limit)
        short = surplus(low)
        guess, is_open = low - np.minimum(short, 0), short < 0
        for _ in range(_SECANT_STEPS if is_open.any() else 0):
            gap = surplus(guess)
            is_open &= (np.abs(gap) > _SECANT_TOLERANCE * np.abs(guess - spec.limit)) & (gap != short)
            if not is_open.any():
                break
            step = gap * (guess - low) / np.where(is_open, gap - short, np.inf)
            low, short, guess = guess, gap, guess - step
        return np.asarray(guess)
