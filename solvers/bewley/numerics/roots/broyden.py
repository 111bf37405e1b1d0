"""Broyden's method, for a few unknowns that each move their own equation about one for one."""

from collections.abc import Callable

import numpy as np

from bewley.numerics.arrays import Array


def broyden(
    function: Callable[[Array], Array], guess: Array, inverse: Array, tolerance: float, max_iterations: int
) -> bool:
    """Broyden's (1965) method, with steps of at most 1 in each unknown.

    `inverse` is a guess at the inverse Jacobian. It is updated in place, by the Sherman-Morrison formula, so that it
    can start a nearby problem.

    Returns whether every residual fell to the `tolerance`. If so, the root is the point that was evaluated last.
    """
    x, y = guess, function(guess)
    for _ in range(max_iterations):
        if abs(y).max() <= tolerance:
            return True
        step = -inverse @ y
        step /= max(abs(step).max(), 1.0)
        x, before, y = x + step, y, function(x + step)
        implied = inverse @ (y - before)
        if not abs(weight := step @ implied) > 0:
            break
        inverse += np.outer((step - implied) / weight, step @ inverse)
    return False
