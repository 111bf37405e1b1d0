"""Newton's method from many starts at once, to find the roots that one search does not."""

from collections.abc import Callable

import numpy as np

from bewley.numerics.arrays import Array

# From points (start, trial, unknown) and the indices of their starts: residuals of the same shape.
Residuals = Callable[[Array, np.ndarray], Array]

_ITERATIONS = 25
# Of a forward difference, near the root of the rounding error.
_STEP = 1e-7
_TOLERANCE = 1e-8
# Roots are one if no unknown differs by more than this share of its size.
SAME = 1e-3
# An unknown near zero has this share of its typical size. A step is at most this many times an unknown's size.
_LEAST_SIZE, _LONGEST_STEP = 0.1, 2
# An equation without slope is scaled by this share of its residual, so it never passes for solved.
_FLAT = 1e-6
# Random entries of this size keep a singular matrix from stopping the whole batch.
_RIDGE = 1e-13


def roots_from(residuals: Residuals, starts: Array, typical: Array, known: Array) -> dict[int, Array]:
    """The root that Newton's method reaches from each start, by the start's index, other than those that are `known`.

    Jacobians are forward differences, so an iteration evaluates the residuals once, on one array. There is no line
    search, since a search that wanders may find more: steps are capped, and halved where the residuals have no value.

    Args:
        starts: (start, unknown).
        typical: (unknown,), each unknown's typical size.
        known: (root, unknown), with at least one root.
    """
    count, found = len(typical), dict[int, Array]()
    active, points, steps = np.arange(len(starts)), starts, np.zeros_like(starts)
    offsets = _STEP * np.eye(count + 1, count, -1)
    ridge = _RIDGE * np.random.default_rng(0).standard_normal((count, count))
    known_sizes = np.maximum(np.abs(known), _LEAST_SIZE * typical)
    for _ in range(_ITERATIONS):
        sizes = np.maximum(np.abs(points), _LEAST_SIZE * typical)
        values = residuals(points[:, None] + offsets * sizes[:, None], active)
        is_valid = np.asarray(np.isfinite(values).all(axis=(1, 2)))
        values[~is_valid] = 0.0
        matrices = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _STEP
        rows = np.abs(matrices).max(axis=2) + _FLAT * np.abs(values[:, 0]) + 1e-300
        misses = values[:, 0] / rows
        is_root = is_valid & (np.abs(misses).max(axis=1) < _TOLERANCE)
        found |= dict(zip(active[is_root].tolist(), points[is_root], strict=True))
        full = -np.linalg.solve(matrices / rows[..., None] + ridge, misses[..., None])[..., 0] * sizes
        reach = _LONGEST_STEP * np.maximum(np.abs(points), typical)
        full /= np.maximum((np.abs(full) / reach).max(axis=1), 1)[:, None]
        steps = np.where(is_valid[:, None], full, steps / 2)
        points = points + np.where(is_valid[:, None], steps, -steps)
        is_known = (np.abs(points[:, None] - known) / known_sizes).max(axis=2).min(axis=1) < SAME
        for start in active[is_root & is_known].tolist():
            del found[start]
        goes_on = ~(is_root | is_known) & steps.any(axis=1)
        active, points, steps = active[goes_on], points[goes_on], steps[goes_on]
        if not active.size:
            break
    return found
