"""The damped Newton method, for equations of any scale that have no value at some points."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from bewley.numerics.arrays import Array

# The line search gives up below this share of its first step.
_SHORTEST = 1e-4
# It accepts a share s of the step if that shortens the next step by s times this.
_SUFFICIENT_DECREASE = 0.1
# The search has stalled after more than so many steps in a row that were cut to below this share.
_MOST_CRAWLS, _CRAWL = 4, 0.05
# An updated Jacobian is computed afresh unless a step shortens the next by this factor.
_CONTRACTION = 0.5
# Residuals below this share of the tolerance are a root even where a nearly singular matrix gives a long step.
_FAR_BELOW = 1e-3
# A scaled matrix is singular if its inverse has an entry above this: rounding would leave five digits of the step.
_SINGULAR = 1e11


class NewtonPoint(Protocol):
    """The equations at a `point` (unknown,): their `residual` (equation,) and Jacobian `matrix` (equation, unknown)."""

    point: Array
    is_exact: bool
    """Whether the matrix is the Jacobian here, and not an update of an older one."""

    @property
    def residual(self) -> Array: ...

    @property
    def matrix(self) -> Array: ...

    @property
    def sizes(self) -> Array:
        """Each unknown's typical size."""

    @property
    def reach(self) -> Array:
        """How far each may move in one step."""

    def moved(self, step: Array) -> Self | None:
        """The trial a `step` away, or None where the equations have no value."""

    def refresh(self) -> None:
        """Make the matrix exact."""


_Trial = TypeVar("_Trial", bound=NewtonPoint)
# A factor that has a root which is not wanted: its value and its gradient.
Deflation = Callable[[_Trial], tuple[float, Array]]


class Scaled(NamedTuple):
    """The equations in units of their own terms, and the unknowns in units of their sizes."""

    matrix: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, trial: NewtonPoint) -> Self:
        matrix = trial.matrix * trial.sizes
        rows = np.abs(matrix).max(axis=1, initial=0.0)
        rows = np.where(rows > 0, rows, np.abs(trial.residual) + 1e-300)
        return cls(matrix / rows[:, None], rows, trial.sizes)

    def inverse(self) -> Array:
        """The map from residuals to relative steps.

        Where the matrix is singular, it gives the shortest that fit best.
        """
        try:
            inverse = np.linalg.inv(self.matrix)
            if np.abs(inverse).max(initial=0.0) < _SINGULAR:
                return inverse / self.rows
        except np.linalg.LinAlgError:
            pass
        return np.asarray(np.linalg.pinv(self.matrix, 1 / _SINGULAR) / self.rows)


def newton(
    trial: _Trial,
    tolerance: float,
    iterations: int,
    report: Callable[[float], None],
    deflation: Deflation[_Trial] | None = None,
) -> tuple[_Trial, bool]:
    """The point at which Newton's method ends, and whether that is a root.

    A step is shortened until the next one, with the same matrix, would be shorter. This natural monotonicity test does
    not depend on the equations' order or scale (Deuflhard, Newton Methods for Nonlinear Problems, 2004).

    Args:
        trial: the equations at the start.
        tolerance: for both the scaled residuals and the relative step.
        report: is told the largest scaled residual at each iteration.
        deflation: a factor by which the equations are divided, so that the search avoids its root (Brown and Gearhart,
            1971).
    """
    shortened = 0
    for _ in range(iterations):
        scaled = Scaled.of(trial)
        inverse = scaled.inverse()
        miss = float(np.abs(trial.residual / scaled.rows).max(initial=0.0))
        relative = -inverse @ trial.residual
        report(miss)
        if np.abs(relative).max(initial=miss) <= tolerance or miss <= _FAR_BELOW * tolerance:
            return trial, True
        step, length = relative * trial.sizes, float(np.linalg.norm(relative))
        if deflation:
            factor, gradient = deflation(trial)
            step, length = step / (1 + gradient @ step / factor), length / abs(factor)
        first = share = float((trial.reach / (np.abs(step) + 1e-300)).min(initial=1.0))
        while share > _SHORTEST * first:
            if (moved := trial.moved(share * step)) is None:
                share /= 2
                continue
            left = float(np.linalg.norm(inverse @ moved.residual))
            left /= abs(deflation(moved)[0]) if deflation else 1
            if left < (1 - _SUFFICIENT_DECREASE * share) * length or not trial.is_exact:
                break
            share /= 3
        else:
            moved, left = None, length
        if moved is None or left >= length:
            if trial.is_exact:
                return trial, miss <= tolerance
            trial.refresh()
            continue
        shortened = shortened + 1 if share < _CRAWL * first else 0
        if shortened > _MOST_CRAWLS:
            return moved, False
        trial = moved
        if left > _CONTRACTION * length and miss > tolerance:
            trial.refresh()
    return trial, False
