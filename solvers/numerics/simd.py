"""Pieces that make hot loops use vector instructions, which the C library and short loops would prevent."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from solvers.numerics.compiled import inlined

LANES = 4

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
    """The exponential of a number between -700 and 700, to about one unit in the last place."""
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


def _vectors(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(ir.DoubleType(), LANES).as_pointer())


def _splat(builder: Any, number: Any) -> Any:
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), LANES), None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


@intrinsic  # type: ignore[untyped-decorator]
def blend(_: Any, target: Any, at: Any, keep: Any, source: Any, start: Any, weight: Any, width: Any) -> Any:
    """target[at:][:width] = keep * itself + weight * source[start:][:width], for a multiple of LANES."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        outputs = _vectors(context, builder, signature.args[0], args[0], args[1])
        inputs = _vectors(context, builder, signature.args[3], args[3], args[4])
        kept, weighted, flags = _splat(builder, args[2]), _splat(builder, args[5]), ["contract"]
        with cgutils.for_range(builder, builder.udiv(args[6], args[6].type(LANES))) as loop:
            output = builder.gep(outputs, [loop.index])
            old = builder.fmul(kept, builder.load(output, align=8), flags=flags)
            new = builder.fmul(
                weighted, builder.load(builder.gep(inputs, [loop.index]), align=8), flags=flags
            )
            builder.store(builder.fadd(old, new, flags=flags), output, align=8)

    index, number = types.intp, types.float64
    return types.void(target, index, number, source, index, number, index), generate


@intrinsic  # type: ignore[untyped-decorator]
def dot(_: Any, first: Any, start: Any, second: Any, width: Any) -> Any:
    """first[start:][:width] @ second[:width], for a multiple of LANES."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = _vectors(context, builder, signature.args[0], args[0], args[1])
        right = _vectors(context, builder, signature.args[2], args[2], args[1].type(0))
        sums, flags = cgutils.alloca_once_value(builder, _splat(builder, ir.DoubleType()(0))), ["contract"]
        with cgutils.for_range(builder, builder.udiv(args[3], args[3].type(LANES))) as loop:
            a, b = (builder.load(builder.gep(side, [loop.index]), align=8) for side in (left, right))
            builder.store(
                builder.fadd(builder.load(sums), builder.fmul(a, b, flags=flags), flags=flags), sums
            )
        lanes = [builder.extract_element(builder.load(sums), ir.IntType(32)(lane)) for lane in range(LANES)]
        return builder.fadd(builder.fadd(lanes[0], lanes[2]), builder.fadd(lanes[1], lanes[3]))

    return types.float64(first, types.intp, second, types.intp), generate
