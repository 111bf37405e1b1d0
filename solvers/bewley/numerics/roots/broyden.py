"""Broyden's method, for a few unknowns that each move their own equation about one for one."""

from collections.abc import Callable

import numpy as np

from bewley.numerics.arrays import Array


def broyden(function: Callable[[Array], Array], guess: Array, tolerance: float, max_iterations: int) -> bool:
    """Broyden's (1965) method from the identity as the Jacobian, with steps of at most 1 in each unknown.

    Returns whether every residual fell to the `tolerance`. If so, the root is the point that was evaluated last.
    """
    x, y, jacobian = guess, function(guess), np.eye(len(guess))
    for _ in range(max_iterations):
        if np.abs(y).max() <= tolerance:
            return True
        step = -np.linalg.lstsq(jacobian, y)[0]
        step /= max(np.abs(step).max(), 1.0)
        x, before, y = x + step, y, function(x + step)
        if not (np.isfinite(y).all() and step.any()):
            break
        jacobian += np.outer(y - before - jacobian @ step, step) / (step @ step)
    return False
