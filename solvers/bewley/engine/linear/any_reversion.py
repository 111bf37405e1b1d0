"""The first-order motion at any reversions of the shocks, from one Blanchard-Kahn solve.

The system is 0 = L z + R dz/dt. Its bounded motions without shocks, z = V c with dc/dt = M c, do not depend on how the
shocks decay. A shock s = exp(-rate t) adds z = p s and dc/dt = g s, where

    (L - rate R) p + R V g = -(l - rate r),    V'p = 0,

and l and r are the shock's own columns. This is regular even where the rate is one of the economy's stable roots. The
conditions at t = 0 then give c. So new rates cost one linear solve for each shock, and no eigenvalues.
"""

from collections.abc import Sequence

import numpy as np

from bewley.engine.linear.state_space import LinearForm, LinearSolution
from bewley.numerics.linalg.blanchard_kahn import balanced
from bewley.numerics.linalg.linear_system import LinearSystem

# Conditions that are missed by more than this share of their terms are left to the full solve, and its verdict.
_MISSED = 1e-5


class AnyReversion:
    """The motion of the `series`, and of their `impulses`, given one bounded `path` without lasting effects.

    Only shocks may set it off: no stock starts away from rest.
    """

    def __init__(self, path: LinearSolution, series: LinearForm, impulses: LinearForm) -> None:
        equations, conditions, values = path.space.stacked()
        is_shock = path.space.shocks[0].any(axis=0)
        count, typical = int(is_shock.sum()), path.space.rates.typical
        # The shocks' own equations and conditions come first.
        equations, conditions = equations[:, count:], conditions[:, count:]
        rows, columns = balanced(np.abs(equations[0]) + typical * np.abs(equations[1]))
        unshocked = np.linalg.svd(path.saddle.basis[is_shock] / columns[is_shock, None])[2][count:].T
        self._matrix = unshocked.T @ path.saddle.matrix @ unshocked
        self._basis = path.saddle.basis @ unshocked / columns[:, None]
        self._is_shock, self._sizes = is_shock, values[:count] / columns[is_shock, None]

        equations, own = equations * rows[:, None] * columns, self._basis[~is_shock]
        size, whole = len(own), sum(own.shape)
        self._bordered, self._pushes = np.zeros((2, whole, whole)), np.zeros((2, count, whole))
        self._bordered[:, :size, :size] = equations[..., ~is_shock]
        self._bordered[0, :size, size:], self._bordered[0, size:, :size] = equations[1] @ self._basis, own.T
        self._pushes[..., :size] = -equations[..., is_shock].swapaxes(1, 2)

        conditions = conditions * columns
        conditions /= np.linalg.norm(conditions[0] + typical * conditions[1], axis=1, keepdims=True) + 1e-300
        self._forms = np.concatenate([conditions, series * columns, impulses * columns], axis=1)
        self._ends = conditions.shape[1], conditions.shape[1] + series.shape[1]
        self._inverse = np.linalg.pinv(
            conditions[0] @ self._basis + conditions[1] @ self._basis @ self._matrix
        )

    def motion(self, reversions: Sequence[float]) -> LinearSystem | None:
        """Its coordinates are c and then the shocks. None where only the full solve can tell."""
        rates, (whole, size) = np.array(reversions), self._basis.shape
        count, by_shock = len(rates), rates[:, None, None]
        try:
            solved = np.linalg.solve(
                self._bordered[0] - by_shock * self._bordered[1],
                self._pushes[0, ..., None] - by_shock * self._pushes[1, ..., None],
            )[..., 0].T
        except np.linalg.LinAlgError:
            return None
        basis, matrix = np.zeros((whole, size + count)), np.zeros((size + count, size + count))
        basis[:, :size], basis[self._is_shock, size:] = self._basis, np.eye(count)
        basis[~self._is_shock, size:] = solved[: whole - count]
        matrix[:size, :size], matrix[:size, size:] = self._matrix, solved[whole - count :]
        matrix[size:, size:] = np.diag(-rates)
        level, rate = self._forms @ basis
        rows, (first, second) = level + rate @ matrix, self._ends
        starts = np.vstack([-self._inverse @ rows[:first, size:], np.eye(count)])
        misses = np.abs(rows[:first] @ starts).max(axis=0, initial=0)
        if not (misses <= _MISSED * np.abs(starts).max(axis=0)).all():
            return None
        starts = starts @ self._sizes
        return LinearSystem(matrix, starts, rows[first:second], 0, rows[second:] @ starts)
