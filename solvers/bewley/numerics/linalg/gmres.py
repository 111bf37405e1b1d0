"""Restarted GMRES (Saad and Schultz, 1986) and BiCGSTAB (van der Vorst, 1992) for a linear fixed point.

SciPy's versions pass over memory once for each term of each sum, on one thread. These fuse the sums and share them
between threads. `python -m benchmarks kernels` measures the gain.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.linalg.vectors import NO_WEIGHTS, combine, project
from bewley.numerics.threads import parts_for

# The basis is dropped after so many steps, which bounds its memory. After so many restarts the caller's direct solve is
# cheaper.
_RESTART, _CYCLES = 40, 25
# Most cycles end within so many steps. Room for all of them would come fresh from the system each time.
_FIRST_ROWS = 24
# One pass of classical Gram-Schmidt loses orthogonality as the residual falls, so a fall beyond this takes two.
_ONE_PASS = 1e-5

# It fills its second argument with the image of its first.
Linear = Callable[[Array, Array], object]


def fixed_point(linear: Linear, constant: Array, tolerance: float) -> tuple[Array, bool]:
    """The x = linear(x) + constant by GMRES, and whether the residual's Euclidean norm fell to `tolerance`.

    x has the shape of `constant`, which must be C-contiguous.
    """
    x, residual, left = _zeros_like(constant), constant, math.inf
    for _ in range(_CYCLES):
        if not (left := _cycle(linear, residual, tolerance, x)) > tolerance:
            break
        image = np.empty(x.shape)
        linear(x, image)
        residual = constant - (x - image)
    return x, left <= tolerance


def quick_fixed_point(
    linear: Linear, constant: Array, tolerance: float, steps: int = 2 * _RESTART
) -> tuple[Array, bool]:
    """Like `fixed_point`, for a cheap operator. It first tries BiCGSTAB, which keeps no basis but can break down."""
    parts, (shadow, r, p, v, t) = parts_for(constant.size), np.empty((5, *constant.shape))
    length, _, _ = combine(parts, r, 1.0, constant, 0.0, constant, 0.0, constant)
    if not length > tolerance:
        return constant, length <= tolerance
    x = _zeros_like(constant)
    rho = combine(parts, shadow, 1 / length, r, 0.0, r, 0.0, r)[1]
    combine(parts, p, 1.0, r, 0.0, r, 0.0, r)
    for _ in range(steps):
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
    triangle, rotations = np.zeros((_RESTART, _RESTART)), np.empty((_RESTART, 2))
    (lengths, goal), k = np.empty((2, _RESTART + 1)), 0
    goal[0] = lengths[0] = combine(parts, basis[0].reshape(x.shape), 1.0, right, 0.0, right, 0.0, right)[0]
    passes = 1 if tolerance > _ONE_PASS * lengths[0] else 2
    while k < _RESTART and abs(goal[k]) > tolerance:
        if k + 1 == len(basis):
            full, basis = basis, np.empty((_RESTART + 1, right.size))
            basis[: k + 1] = full
        linear(basis[k].reshape(x.shape), basis[k + 1].reshape(x.shape))
        if not arnoldi_step(parts, passes, basis[: k + 2], lengths, triangle[k], rotations, goal):
            break
        k += 1
    weights = dtrsv(triangle[:k, :k].T, goal[:k]) if k else NO_WEIGHTS
    project(parts, x.reshape(-1), 1.0, weights / lengths[:k], basis, basis[:0])
    # Where the operator is nearly singular, huge weights can cancel only as far as rounding lets them.
    return float(abs(goal[k])) + math.ulp(math.hypot(*weights))


@kernel
def arnoldi_step(
    parts: int, passes: int, basis: Array, lengths: Array, column: Array, rotations: Array, goal: Array
) -> bool:
    """One Arnoldi step, where the last row of the `basis` is linear(the one before). False if it breaks down.

    Givens `rotations` reduce each new `column` of the Hessenberg matrix to one of a triangle, and rotate the `goal`
    too.
    """
    k = len(basis) - 2
    own, weights = -1 / lengths[k], np.empty(k + 1)
    products = project(parts, basis[-1], 1.0, weights[:0], basis, basis[:-1])
    # The operator is x - linear(x), whose first term lies along the basis.
    column[k] = 1.0
    for _ in range(passes):
        for j in range(k + 1):
            column[j] += own * products[j] / lengths[j]
            weights[j] = -own * products[j] / lengths[j] / lengths[j]
        products, own = project(parts, basis[-1], own, weights, basis, basis), 1.0
    for j in range(k):
        cos, sin = rotations[j, 0], rotations[j, 1]
        upper, lower = column[j], column[j + 1]
        column[j], column[j + 1] = cos * upper + sin * lower, cos * lower - sin * upper
    lengths[k + 1] = np.sqrt(products[-1])
    pivot = math.hypot(column[k], lengths[k + 1])
    if pivot == 0:
        return False
    rotations[k, 0], rotations[k, 1], column[k] = column[k] / pivot, lengths[k + 1] / pivot, pivot
    goal[k], goal[k + 1] = rotations[k, 0] * goal[k], -rotations[k, 1] * goal[k]
    return True
