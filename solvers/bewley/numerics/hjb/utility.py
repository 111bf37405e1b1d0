"""Utility functions, and the consumption that a marginal value of wealth calls for."""

from typing import NamedTuple

import numpy as np

from bewley.numerics import simd_math
from bewley.numerics.arrays import Array
from bewley.numerics.jit import inlined, kernel

# A value with a smaller slope counts as not rising. It is near the least number whose reciprocal is finite.
LEAST_SLOPE = 1e-290


class Utility(NamedTuple):
    """CRRA with relative risk aversion `aversion`, or CARA if the aversion `is_absolute`."""

    aversion: float
    is_absolute: bool = False

    def __call__(self, c: Array) -> Array:
        if self.is_absolute:
            return -np.exp(-self.aversion * c) / self.aversion
        return np.log(c) if self.aversion == 1 else c ** (1 - self.aversion) / (1 - self.aversion)

    def marginal(self, c: Array) -> Array:
        return np.exp(-self.aversion * c) if self.is_absolute else c**-self.aversion

    def equivalent(self, old: Array, new: Array, typical: float) -> Array:
        """The consumption-equivalent variation: the proportional rise that takes mean utility from `old` to `new`.

        Under CARA only an equal amount in every state has a closed form, so it is that, over `typical` consumption.
        """
        if self.is_absolute:
            return -np.log(new / old) / (self.aversion * typical)
        return np.expm1(new - old if self.aversion == 1 else np.log(new / old) / (1 - self.aversion))

    def tolerance(self, c: float) -> float:
        """Risk tolerance, -u'(c)/u''(c)."""
        return (1 if self.is_absolute else c) / self.aversion


@inlined
def felicity(c: float, aversion: float, is_absolute: bool) -> tuple[float, float]:
    """u(c) and u'(c)."""
    if is_absolute:
        marginal = np.exp(-aversion * c)
        return -marginal / aversion, marginal
    if c <= 0:
        return -np.inf, np.inf
    if aversion == 1:
        return np.log(c), 1 / c
    marginal = 1 / (c * c) if aversion == 2 else c**-aversion
    return c * marginal / (1 - aversion), marginal


@kernel
def demand(slopes: Array, floor: float, aversion: float, is_absolute: bool, c: Array, u: Array) -> None:
    """Fill in the `c` at which u'(c) is the slope, but at least `floor`, and its utility `u`."""
    count, power, share = len(slopes), -1 / aversion, 1 / (1 - aversion)
    if is_absolute:
        for k in range(count):
            slope = max(slopes[k], floor)
            c[k], u[k] = power * simd_math.log(slope), power * slope
    elif aversion == 1:
        for k in range(count):
            slope = max(slopes[k], floor)
            c[k], u[k] = 1 / slope, -simd_math.log(slope)
    elif aversion == 2:
        for k in range(count):
            root = np.sqrt(max(slopes[k], floor))
            c[k], u[k] = 1 / root, -root
    else:
        # Three short loops, as one long one keeps too few iterations in flight.
        for k in range(count):
            c[k] = power * simd_math.log(max(slopes[k], floor))
        for k in range(count):
            c[k] = simd_math.exp(c[k])
        for k in range(count):
            u[k] = share * c[k] * max(slopes[k], floor)
