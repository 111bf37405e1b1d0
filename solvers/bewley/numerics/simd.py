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
from numba.extending import models, overload, register_model

from bewley.numerics.arrays import Array
from bewley.numerics.jit import instruction, kernel, lean_inlined

LANES = 4
# For annotations: the type exists only inside numba.
Vector = Any
_VECTOR, _HALF = (ir.VectorType(ir.DoubleType(), count) for count in (LANES, LANES // 2))


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("lanes")
_ARRAY, _PLACE = None, types.intp
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pointer(builder: Any, array: Any, place: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array, [place]), kind.as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _joined(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


@instruction(_LANES, _ARRAY, _PLACE)
def load(builder: Any, array: Any, place: Any) -> Any:
    """The four numbers from that `place` on."""
    return builder.load(_pointer(builder, array, place, _VECTOR), align=8)


@instruction(types.void, _ARRAY, _PLACE, _LANES)
def store(builder: Any, array: Any, place: Any, vector: Any) -> None:
    builder.store(vector, _pointer(builder, array, place, _VECTOR), align=8)


@instruction(_LANES, _ARRAY, _PLACE, _ARRAY, _PLACE)
def load_halves(builder: Any, first: Any, first_place: Any, second: Any, second_place: Any) -> Any:
    """Two numbers from each array."""
    low = builder.load(_pointer(builder, first, first_place, _HALF), align=8)
    high = builder.load(_pointer(builder, second, second_place, _HALF), align=8)
    return _shuffled(builder, low, high, [0, 1, 2, 3])


@instruction(types.void, _ARRAY, _PLACE, _PLACE, _LANES)
def store_halves(builder: Any, array: Any, first_place: Any, second_place: Any, vector: Any) -> None:
    """Two numbers to each place. Where the places overlap, the first half wins."""
    for place, order in ((second_place, [2, 3]), (first_place, [0, 1])):
        half = _shuffled(builder, vector, vector, order)
        builder.store(half, _pointer(builder, array, place, _HALF), align=8)


@instruction(_LANES, _LANES)
def swap_neighbours(builder: Any, vector: Any) -> Any:
    return _shuffled(builder, vector, vector, [1, 0, 3, 2])


@instruction(_LANES, _LANES)
def swap_halves(builder: Any, vector: Any) -> Any:
    return _shuffled(builder, vector, vector, [2, 3, 0, 1])


@instruction(types.float64, _ARRAY, _PLACE)
def entry(builder: Any, array: Any, place: Any) -> Any:
    """The one number at that `place`."""
    return builder.load(builder.gep(array, [place]))


@instruction(_LANES, *[types.float64] * LANES)
def vector_of(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _joined(builder, [a, b, c, d])


@instruction(_LANES, *[_LANES] * LANES)
def totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A vector of the four vectors' sums."""

    def folded(first: Any, second: Any, *orders: list[int]) -> Any:
        return builder.fadd(*(_shuffled(builder, first, second, order) for order in orders))

    halves = (folded(*pair, [0, 4, 2, 6], [1, 5, 3, 7]) for pair in ((a, b), (c, d)))
    return folded(*halves, [0, 1, 4, 5], [2, 3, 6, 7])


@instruction(types.float64, _LANES)
def total(builder: Any, vector: Any) -> Any:
    return reduce(builder.fadd, (builder.extract_element(vector, ir.IntType(32)(k)) for k in range(LANES)))


@instruction(types.boolean, _LANES)
def is_zero(builder: Any, vector: Any) -> Any:
    differs = builder.fcmp_unordered("!=", vector, ir.Constant(_VECTOR, None))
    return cgutils.is_null(builder, builder.bitcast(differs, ir.IntType(LANES)))


@instruction(_LANES, _LANES, _LANES, _LANES)
def where(builder: Any, test: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered("!=", test, ir.Constant(_VECTOR, None)), yes, no)


def _pairwise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """Lane by lane. On the right, a number stands for itself in every lane."""

    @instruction(_LANES, _LANES, None)
    def apply(builder: Any, left: Any, right: Any) -> Any:
        return emit(builder, left, right if right.type == _VECTOR else _joined(builder, [right] * LANES))

    return apply


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    apply = _pairwise(lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"]))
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
