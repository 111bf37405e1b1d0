"""exp and log as polynomials that the compiler can vectorise. A call to the C library would keep a loop scalar.

Both split off the power of two and sum a Taylor series in what is left (Cody and Waite, 1980). `python -m benchmarks
kernels` measures the gain.
"""

import numpy as np

from bewley.numerics.jit import inlined

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this to a small number leaves the nearest integer in the sum's low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number, to about one unit in the last place."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    twos = np.int64(_ROUNDER_BITS + exponent).view(np.float64) - _ROUNDER
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    q2 = q * q
    even = 2 / 3 + q2 * (2 / 7 + q2 * (2 / 11 + q2 * (2 / 15 + q2 * (2 / 19))))
    odd = 2 / 5 + q2 * (2 / 9 + q2 * (2 / 13 + q2 * (2 / 17 + q2 * (2 / 21))))
    result: float = twos * _LN2_HIGH + (2 * s + (s * q * (even + q * odd) + twos * _LN2_LOW))
    return result


@inlined
def exp(x: float) -> float:
    """The exponential, to about one unit in the last place. Beyond -700 and 700 it stays as it is there."""
    x = min(max(x, -700.0), 700.0)
    shifted = x * 1.4426950408889634 + _ROUNDER
    twos = shifted - _ROUNDER
    r = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    q = r * r
    even = 1 / 2 + q * (1 / 24 + q * (1 / 720 + q * (1 / 40320 + q * (1 / 3628800 + q * (1 / 479001600)))))
    odd = 1 / 6 + q * (
        1 / 120 + q * (1 / 5040 + q * (1 / 362880 + q * (1 / 39916800 + q * (1 / 6227020800))))
    )
    scale = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    result: float = (1 + (r + q * (even + r * odd))) * scale
    return result
