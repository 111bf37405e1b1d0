"""Restarted GMRES (Saad and Schultz) and BiCGSTAB (van der Vorst) for a linear fixed point.

SciPy's take a pass over memory for each term of each sum, on one thread, which here costs as much as the operator.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv

from solvers.numerics.arrays import Array
from solvers.numerics.linear.vectors import NO_WEIGHTS, combine, project
from solvers.threads import parts_for

_RESTART, _CYCLES = 40, 25
# Most cycles end within so many steps. Room for all of them would come fresh from the system each time.
_FIRST_ROWS = 24
_ONE_PASS = 1e-5

# It fills its second argument with the image of its first.
Linear = Callable[[Array, Array], object]


def fixed_point(linear: Linear, constant: Array, tolerance: float) -> tuple[Array, bool]:
    """The x that equals linear(x) + constant, and whether the norm of what is left fell to `tolerance`."""
    x, residual, left = _zeros_like(constant), constant, math.inf
    for _ in range(_CYCLES):
        if not (left := _cycle(linear, residual, tolerance, x)) > tolerance:
            break
        linear(x, image := np.empty(x.shape))
        residual = constant - (x - image)
    return x, left <= tolerance


def quick_fixed_point(linear: Linear, constant: Array, tolerance: float) -> tuple[Array, bool]:
    """Like `fixed_point`, for a cheap operator. It first tries BiCGSTAB, which keeps no basis but can break down."""
    parts, (shadow, r, p, v, t) = parts_for(constant.size), np.empty((5, *constant.shape))
    length, _, _ = combine(parts, r, 1.0, constant, 0.0, constant, 0.0, constant)
    if not length > tolerance:
        return constant, length <= tolerance
    x = _zeros_like(constant)
    rho = combine(parts, shadow, 1 / length, r, 0.0, r, 0.0, r)[1]
    combine(parts, p, 1.0, r, 0.0, r, 0.0, r)
    for _ in range(2 * _RESTART):
        linear(p, v)
        if not (slope := combine(parts, v, 1.0, p, -1.0, v, 0.0, shadow)[1]):
            break
        alpha, omega = rho / slope, 0.0
        if (left := combine(parts, r, 1.0, r, -alpha, v, 0.0, v)[0]) > tolerance:
            linear(r, t)
            size, overlap, _ = combine(parts, t, 1.0, r, -1.0, t, 0.0, r)
            omega = overlap / size / size if size else 0.0
        rounding = math.ulp(combine(parts, x, 1.0, x, alpha, p, omega, r)[0])
        if omega:
            left, rho, _ = combine(parts, r, 1.0, r, -omega, t, 0.0, shadow)
        if left + rounding <= tolerance:
            return x, True
        if not (omega and rho and rounding < tolerance):
            break
        combine(parts, p, 1.0, r, rho / slope / omega, p, -rho / slope, v)
    return fixed_point(linear, constant, tolerance)


def _zeros_like(array: Array) -> Array:
    """Each thread clears the part that it will use."""
    combine(parts_for(array.size), zeros := np.empty(array.shape), 0.0, array, 0.0, array, 0.0, array)
    return zeros


def _cycle(linear: Linear, right: Array, tolerance: float, x: Array) -> float:
    """Add to `x` the best solution for that `right` side in one Krylov space, and return the norm of its residual.

    The basis is orthogonal. Its `lengths` are kept beside it, which saves a pass to divide by them.
    """
    parts, basis = parts_for(right.size), np.empty((_FIRST_ROWS, right.size))
    triangle, lengths = np.zeros((_RESTART, _RESTART)), np.empty(_RESTART + 1)
    lengths[0] = start = combine(parts, basis[0].reshape(x.shape), 1.0, right, 0.0, right, 0.0, right)[0]
    goal, rotations = [start], list[tuple[float, float]]()
    for k in range(_RESTART):
        if not abs(goal[k]) > tolerance:
            break
        if k + 1 == len(basis):
            full, basis = basis, np.empty((_RESTART + 1, right.size))
            basis[: k + 1] = full
        linear(basis[k].reshape(x.shape), basis[k + 1].reshape(x.shape))
        known, vector, own = lengths[: k + 1], basis[k + 1], -1 / lengths[k]
        # The operator is x - linear(x). Its first term lies along the basis.
        products, overlaps = (
            own * project(parts, vector, 1.0, NO_WEIGHTS, basis, basis[: k + 1]),
            np.eye(k + 1)[k],
        )
        # One pass of classical Gram-Schmidt loses orthogonality as the residual falls.
        for _ in range(1 if tolerance > _ONE_PASS * start else 2):
            overlaps += (overlap := products[: k + 1] / known)
            products, own = project(parts, vector, own, -overlap / known, basis, basis[: k + 2]), 1.0
        column, length = overlaps.tolist(), math.sqrt(products[-1])
        for j, (cos, sin) in enumerate(rotations):
            column[j : j + 2] = cos * column[j] + sin * column[j + 1], cos * column[j + 1] - sin * column[j]
        if not (pivot := math.hypot(column[k], length)):
            break
        cos, sin, lengths[k + 1] = column[k] / pivot, length / pivot, length
        rotations.append((cos, sin))
        triangle[: k + 1, k], goal[k:] = (*column[:k], pivot), (cos * goal[k], -sin * goal[k])
    count = len(rotations)
    weights = dtrsv(triangle[:count, :count], goal[:count]) if count else NO_WEIGHTS
    project(parts, x.reshape(-1), 1.0, weights / lengths[:count], basis, basis[:0])
    # Where the operator is nearly singular, huge weights can cancel only as far as rounding lets them.
    return abs(goal[count]) + math.ulp(np.linalg.norm(weights))
