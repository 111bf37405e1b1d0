"""SIMD vectors of four doubles (`LANES`), for kernels whose loops are too short for the compiler to vectorise.

Each function here is one or two machine instructions, and only kernels can call it. A `place` is an index into the flat
memory of a C-contiguous array, with no check of bounds. A comparison gives 1.0 or 0.0 in each lane. `python -m
benchmarks kernels` measures the gain over scalar loops.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel, lean_inlined

LANES = 4
# For annotations: the type exists only inside numba.
Vector = Any
_VECTOR, _HALF = (ir.VectorType(ir.DoubleType(), count) for count in (LANES, LANES // 2))


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    assert kind.layout == "C" and kind.dtype == types.float64, f"{kind} cannot be read by place"
    return builder.gep(context.make_array(kind)(context, builder, array).data, [place])


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


def _joined(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, place: Any) -> Any:
    """The four numbers from that `place` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _LANES(array, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, _LANES), generate


@intrinsic  # type: ignore[untyped-decorator]
def load_halves(_: Any, first: Any, first_place: Any, second: Any, second_place: Any) -> Any:
    """Two numbers from each array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = (
            _address(context, builder, first, *args[:2]),
            _address(context, builder, second, *args[2:]),
        )
        low, high = (builder.load(builder.bitcast(each, _HALF.as_pointer()), align=8) for each in addresses)
        return _shuffled(builder, low, high, [0, 1, 2, 3])

    return _LANES(first, types.intp, second, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def store_halves(_: Any, array: Any, first_place: Any, second_place: Any, vector: Any) -> Any:
    """Two numbers to each place. Where the places overlap, the first half wins."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for place, order in ((args[2], [2, 3]), (args[1], [0, 1])):
            address = builder.bitcast(_address(context, builder, array, args[0], place), _HALF.as_pointer())
            builder.store(_shuffled(builder, args[3], args[3], order), address, align=8)

    return types.void(array, types.intp, types.intp, _LANES), generate


def _reordering(order: list[int]) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def apply(_: Any, vector: Any) -> Any:
        return _LANES(_LANES), lambda context, builder, _, args: _shuffled(builder, args[0], args[0], order)

    return apply


swap_neighbours, swap_halves = _reordering([1, 0, 3, 2]), _reordering([2, 3, 0, 1])


@intrinsic  # type: ignore[untyped-decorator]
def entry(_: Any, array: Any, place: Any) -> Any:
    """The one number at that `place`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args))

    return types.float64(array, types.intp), generate


@intrinsic  # type: ignore[untyped-decorator]
def vector_of(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _LANES(*[types.float64] * LANES), lambda context, builder, _, args: _joined(builder, args)


@intrinsic  # type: ignore[untyped-decorator]
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A vector of the four vectors' sums."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def folded(first: Any, second: Any, *orders: list[int]) -> Any:
            return builder.fadd(*(_shuffled(builder, first, second, order) for order in orders))

        halves = (folded(*pair, [0, 4, 2, 6], [1, 5, 3, 7]) for pair in (args[:2], args[2:]))
        return folded(*halves, [0, 1, 4, 5], [2, 3, 6, 7])

    return _LANES(*[_LANES] * LANES), generate


@intrinsic  # type: ignore[untyped-decorator]
def total(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return reduce(
            builder.fadd, (builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(LANES))
        )

    return types.float64(_LANES), generate


@intrinsic  # type: ignore[untyped-decorator]
def is_zero(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        differs = builder.fcmp_unordered("!=", args[0], ir.Constant(_VECTOR, None))
        return cgutils.is_null(builder, builder.bitcast(differs, ir.IntType(LANES)))

    return types.boolean(_LANES), generate


@intrinsic  # type: ignore[untyped-decorator]
def where(_: Any, test: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", args[0], ir.Constant(_VECTOR, None)), *args[1:])

    return _LANES(_LANES, _LANES, _LANES), generate


def _pairwise(build: Callable[[Any, Any, Any], Any]) -> Any:
    """Lane by lane. On the right, a number stands for itself in every lane."""

    @intrinsic  # type: ignore[untyped-decorator]
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return build(
                builder, args[0], args[1] if right == _LANES else _joined(builder, [args[1]] * LANES)
            )

        return _LANES(left, right), generate

    return apply


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    apply = _pairwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == _LANES else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

lower = _pairwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
higher = _pairwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# 1 or 0.
exceeds = _pairwise(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR))


@lean_inlined
def broadcast(x: float) -> Vector:
    return vector_of(x, x, x, x)


@lean_inlined
def absolute(x: Vector) -> Vector:
    return higher(x, x * -1.0)


@kernel
def padded_empty(size: int) -> Array:
    """An empty array, followed in memory by four zeros, so that a `load` may run past its end."""
    array = np.empty(size + LANES)
    array[size:] = 0.0
    return array[:size]


@lean_inlined
def load_unpadded(array: Array, place: int) -> Vector:
    """Like `load`, but it reads nothing beyond the array's end."""
    if place + LANES <= array.size:
        return load(array, place)
    last = array.size - 1
    return vector_of(
        entry(array, place), entry(array, min(place + 1, last)), entry(array, min(place + 2, last)), 0.0
    )
