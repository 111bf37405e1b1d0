"""The parts of an HJB residual that every problem shares: discounting, exogenous jumps and the norm."""

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import kernel
from solvers.numerics.values import Value

# The share of each term's size that counts toward a residual's scale, so that rounding alone never fails it.
SLACK = 1e-3
_CHUNK = 64


@kernel
def complete_residual(value: Value, rates: Array, rho: float, residual: Array, scale: Array) -> float:
    """Add the jumps and the discounting to the Hamiltonian in `residual`, and to its `scale`. Returns the error."""
    states = len(rates)
    level, rounding = value.reshape(2, -1, states)[0], value.reshape(2, -1, states)[1]
    sums, sizes = residual.reshape(-1, states), scale.reshape(-1, states)
    for first in range(0, len(level), _CHUNK):
        for j in range(states):
            for k in range(states):
                rate = rates[j, k]
                if rate != 0:
                    for row in range(first, min(first + _CHUNK, len(level))):
                        i = np.uint64(row)  # unsigned, so that no check for a negative index is compiled
                        jump = rate * ((level[i, k] - level[i, j]) + (rounding[i, k] - rounding[i, j]))
                        sums[i, j] += jump
                        sizes[i, j] += SLACK * abs(jump)
    levels, flat_sums, flat_sizes = level.reshape(-1), sums.reshape(-1), sizes.reshape(-1)
    for node in range(len(levels)):
        flat_sums[node] -= rho * levels[node]
        flat_sizes[node] += SLACK * rho * abs(levels[node]) + 1e-300
    return worst(residual, scale)


@kernel
def add_time_derivative(value: Value, later: Value, step: float, residual: Array, scale: Array) -> float:
    """Add (later - value)/step to `residual`. Returns the error."""
    now, then, sums, rate = value.reshape(2, -1), later.reshape(2, -1), residual.reshape(-1), 1 / step
    for k in range(len(sums)):
        sums[k] += rate * ((then[0, k] - now[0, k]) + (then[1, k] - now[1, k]))
    return worst(residual, scale)


@kernel
def worst(residual: Array, scale: Array) -> float:
    """The largest |residual|/scale, or NaN if any is. Comparing the bits keeps NaN, and vectorises."""
    residuals, scales, bits = residual.reshape(-1), scale.reshape(-1), 0
    for k in range(len(residuals)):
        bits = max(bits, int(np.float64(residuals[k] / scales[k]).view(np.int64)) & 0x7FFFFFFFFFFFFFFF)
    error: float = np.int64(bits).view(np.float64)
    return error
