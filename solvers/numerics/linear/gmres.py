"""Restarted GMRES (Saad and Schultz) for a linear fixed point.

SciPy's orthogonalises one vector at a time in Python, which on these problems costs as much as the operator.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import LinearOperator, bicgstab

from solvers.numerics.arrays import Array

_RESTART, _CYCLES = 40, 25
_ONE_PASS = 1e-5


def fixed_point(linear: Callable[[Array], Array], constant: Array, tolerance: float) -> tuple[Array, bool]:
    """The x that equals linear(x) + constant, and whether the norm of what is left fell to `tolerance`."""

    def operator(x: Array) -> Array:
        return x - linear(x.reshape(constant.shape)).ravel()

    x, residual, left = np.zeros(constant.size), constant.ravel(), math.inf
    for _ in range(_CYCLES):
        change, left = _cycle(operator, residual, tolerance)
        x += change
        if not left > tolerance:
            break
        residual = constant.ravel() - operator(x)
    return x.reshape(constant.shape), left <= tolerance


def quick_fixed_point(
    linear: Callable[[Array], Array], constant: Array, tolerance: float
) -> tuple[Array, bool]:
    """Like `fixed_point`, for a cheap operator. It first tries BiCGSTAB, which keeps no basis but can break down."""
    if not (length := float(np.linalg.norm(constant))) > tolerance:
        return constant, length <= tolerance
    size = constant.size
    operator = LinearOperator(
        (size, size), lambda x: x - linear(x.reshape(constant.shape)).ravel(), dtype=float
    )
    x, failed = bicgstab(operator, constant.ravel() / length, rtol=tolerance / length, maxiter=2 * _RESTART)
    return fixed_point(linear, constant, tolerance) if failed else (length * x.reshape(constant.shape), True)


def _cycle(operator: Callable[[Array], Array], right: Array, tolerance: float) -> tuple[Array, float]:
    """The best x with operator(x) = right in one Krylov space, and the norm of its residual."""
    basis, triangle = np.empty((_RESTART, len(right))), np.zeros((_RESTART, _RESTART))
    vector, length = right, math.sqrt(right @ right)
    start, goal, rotations = length, [length], list[tuple[float, float]]()
    for k in range(_RESTART):
        if not abs(goal[k]) > tolerance:
            break
        known = basis[: k + 1]
        np.multiply(vector, 1 / length, out=known[k])
        vector, overlaps = operator(known[k]), np.zeros(k + 1)
        # One pass of classical Gram-Schmidt loses orthogonality as the residual falls.
        for _ in range(1 if tolerance > _ONE_PASS * start else 2):
            overlap = known @ vector
            vector -= overlap @ known
            overlaps += overlap
        column, length = overlaps.tolist(), math.sqrt(vector @ vector)
        for j, (cos, sin) in enumerate(rotations):
            column[j : j + 2] = cos * column[j] + sin * column[j + 1], cos * column[j + 1] - sin * column[j]
        if not (pivot := math.hypot(column[k], length)):
            break
        cos, sin = column[k] / pivot, length / pivot
        rotations.append((cos, sin))
        triangle[: k + 1, k], goal[k:] = (*column[:k], pivot), (cos * goal[k], -sin * goal[k])
    count = len(rotations)
    weights = dtrsv(triangle[:count, :count], goal[:count]) if count else np.zeros(0)
    # Where the operator is nearly singular, huge weights can cancel only as far as rounding lets them.
    return weights @ basis[:count], abs(goal[count]) + math.ulp(np.linalg.norm(weights))
