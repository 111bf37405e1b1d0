"""Newton's method from a rough guess, for equations of any scale that have no value at some points."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from bewley.numerics.arrays import Array

_SHORTEST = 1e-4


class Trial(Protocol):
    """The equations at a point."""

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


_Trial = TypeVar("_Trial", bound=Trial)
# A factor that has a root which is not wanted: its value and its gradient.
Deflation = Callable[[_Trial], tuple[float, Array]]


class Scaled(NamedTuple):
    """The equations in units of their own terms, and the unknowns in units of their sizes."""

    matrix: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, trial: Trial) -> Self:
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
            if np.abs(inverse).max(initial=0.0) < 1e11:
                return inverse / self.rows
        except np.linalg.LinAlgError:
            pass
        return np.asarray(np.linalg.pinv(self.matrix, 1e-11) / self.rows)


def newton(
    trial: _Trial,
    tolerance: float,
    iterations: int,
    report: Callable[[float], None],
    deflation: Deflation[_Trial] | None = None,
) -> tuple[_Trial, bool]:
    """Where the search ends, and whether that is a root.

    A step is shortened until the next one, with the same matrix, would be shorter (Deuflhard). That test is the same
    for equations in any order and scale.
    """
    shortened = 0
    for _ in range(iterations):
        scaled = Scaled.of(trial)
        inverse = scaled.inverse()
        miss = float(np.abs(trial.residual / scaled.rows).max(initial=0.0))
        relative = -inverse @ trial.residual
        report(miss)
        if miss <= tolerance and (np.abs(relative).max(initial=0.0) <= tolerance or miss <= 1e-3 * tolerance):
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
            left = float(np.linalg.norm(inverse @ moved.residual)) / (
                abs(deflation(moved)[0]) if deflation else 1
            )
            if left < (1 - share / 10) * length or not trial.is_exact:
                break
            share /= 3
        else:
            moved, left = None, length
        if moved is None or left >= length:
            if trial.is_exact:
                return trial, miss <= tolerance
            trial.refresh()
            continue
        shortened = (shortened + 1) * (share < 0.05 * first)
        if shortened > 4:
            return moved, False
        trial = moved
        if left > 0.5 * length and miss > tolerance:
            trial.refresh()
    return trial, False
