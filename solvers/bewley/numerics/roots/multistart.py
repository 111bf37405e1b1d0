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


def roots_from(residuals: Residuals, starts: Array, typical: Array, known: Array) -> dict[int, Array]:
    """The root reached from each of the `starts` that reaches one, other than those that are `known`.

    `starts` and `known` have a point in each row. Jacobians are forward differences, so that an iteration evaluates
    the residuals once, on one array. Steps are only capped, and halved where the residuals have no value: a search
    that wanders is welcome here.
    """
    count, found = len(typical), dict[int, Array]()
    lanes, points, steps = np.arange(len(starts)), starts, np.zeros_like(starts)
    offsets = _STEP * np.eye(count + 1, count, -1)
    # A singular matrix would stop the whole batch.
    ridge = 1e-13 * np.random.default_rng(0).standard_normal((count, count))
    known_sizes = np.maximum(np.abs(known), 0.1 * typical)
    for _ in range(_ITERATIONS):
        sizes = np.maximum(np.abs(points), 0.1 * typical)
        values = residuals(points[:, None] + offsets * sizes[:, None], lanes)
        is_valid = np.asarray(np.isfinite(values).all(axis=(1, 2)))
        values[~is_valid] = 0.0
        matrices = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _STEP
        rows = np.abs(matrices).max(axis=2) + 1e-6 * np.abs(values[:, 0]) + 1e-300
        misses = values[:, 0] / rows
        is_root = is_valid & (np.abs(misses).max(axis=1) < _TOLERANCE)
        found |= dict(zip(lanes[is_root].tolist(), points[is_root], strict=True))
        full = -np.linalg.solve(matrices / rows[..., None] + ridge, misses[..., None])[..., 0] * sizes
        full /= np.maximum((np.abs(full) / (2 * np.maximum(np.abs(points), typical))).max(axis=1), 1)[:, None]
        steps = np.where(is_valid[:, None], full, steps / 2)
        points = points + np.where(is_valid[:, None], steps, -steps)
        is_known = (np.abs(points[:, None] - known) / known_sizes).max(axis=2).min(axis=1) < SAME
        for lane in lanes[is_root & is_known].tolist():
            del found[lane]
        goes_on = ~(is_root | is_known) & steps.any(axis=1)
        lanes, points, steps = lanes[goes_on], points[goes_on], steps[goes_on]
        if not lanes.size:
            break
    return found
