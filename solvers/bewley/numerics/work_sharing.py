"""Work sharing between threads inside a kernel: the thread board.

Python takes longer to wake a thread than a part of a kernel takes to run, and numba's own parallel loops abort the
process when it forks or when two threads solve at once. So a kernel posts its parts on a board of atomic counters,
which idle threads poll. It runs every part that nobody else has begun, and the parts are the same whoever runs them, so
results do not depend on the number of threads. `python -m benchmarks kernels` measures the gain.
"""

import ctypes
import sys
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, cast

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bewley.numerics.jit import instruction, kernel, lean, lean_inlined

_Given = ParamSpec("_Given")
_WORD = ir.IntType(64)
# A job takes the index of a part, their count and the address of the other arguments. It returns whether it failed.
_JOB = ir.FunctionType(_WORD, [_WORD] * 3)
# The board's counters: the threads that want to post; the job's address, parts and arguments; the last part not yet
# taken; and the parts that are left, done and failed.
_POSTERS, _CODE, _COUNT, _ARGUMENTS, _LAST, _LEFT, _DONE, _FAILED = range(8)
# So many looks at an empty board take a few milliseconds.
_PATIENCE = 20_000
_board = np.zeros(8, np.int64)
if sys.platform == "win32":
    _system_yield = ctypes.windll.kernel32.SwitchToThread
else:
    _system_yield = ctypes.CDLL(None).sched_yield
# By name, since numba cannot cache a kernel that holds an address.
binding.add_symbol("bewley_board", _board.ctypes.data)
binding.add_symbol("bewley_yield", ctypes.cast(_system_yield, ctypes.c_void_p).value)


def _counter(builder: Any, index: Any) -> Any:
    module = builder.module
    board = module.globals.get("bewley_board") or ir.GlobalVariable(module, _WORD, "bewley_board")
    return builder.gep(board, [index])


@instruction(types.int64, types.int64, types.int64)
def _add(builder: Any, index: Any, number: Any) -> Any:
    """Returns what was there before, as `_write` does."""
    return builder.atomic_rmw("add", _counter(builder, index), number, "seq_cst")


@instruction(types.int64, types.int64, types.int64)
def _write(builder: Any, index: Any, number: Any) -> Any:
    return builder.atomic_rmw("xchg", _counter(builder, index), number, "seq_cst")


@instruction(types.int64, types.int64)
def _read(builder: Any, index: Any) -> Any:
    return builder.load_atomic(_counter(builder, index), "seq_cst", 8)


@instruction(types.void)
def _give_way(builder: Any) -> None:
    """Let any other thread that wants this core have it."""
    kind = ir.FunctionType(ir.IntType(32), [])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, "bewley_yield"), [])


@instruction(types.int64, *[types.int64] * 4)
def _run(builder: Any, code: Any, part: Any, count: Any, arguments: Any) -> Any:
    return builder.call(builder.inttoptr(code, _JOB.as_pointer()), [part, count, arguments])


@lean
def _lead(code: int, count: int, arguments: int) -> None:
    """Post a job, and run its parts from the first on. Helpers run them from the last back, so caches stay apart."""
    own = failed = 0
    if count > 1 and _add(_POSTERS, 1) == 0:
        for place, number in ((_CODE, code), (_COUNT, count), (_ARGUMENTS, arguments), (_LAST, count - 1)):
            _write(place, number)
        _write(_LEFT, count)
        while _add(_LEFT, -1) > 0:
            own, failed = own + 1, failed + _run(code, own, count, arguments)
        while _read(_DONE) < count - own:
            _give_way()
        own, failed = own + _write(_DONE, 0), failed + _write(_FAILED, 0)
    if count > 1:
        _add(_POSTERS, -1)
    for part in range(own, count):
        failed += _run(code, part, count, arguments)
    if failed:
        raise MemoryError("a kernel could not allocate its arrays")


@kernel
def poll_board(calls: np.ndarray, heard: int, most: int) -> bool:
    """Poll the board and run up to `most` parts, until `calls[0]` differs from `heard`. True if no work came."""
    idle = 0
    while idle < _PATIENCE and most > 0 and calls[0] == heard:
        if _read(_LEFT) > 0 and _add(_LEFT, -1) > 0:
            _add(_FAILED, _run(_read(_CODE), _add(_LAST, -1), _read(_COUNT), _read(_ARGUMENTS)))
            _add(_DONE, 1)
            idle, most = 0, most - 1
        else:
            _give_way()
            idle += 1
    return idle == _PATIENCE


def _job(context: Any, module: Any, compiled: Any, kinds: Any) -> Any:
    """The `compiled` function as a job, whose arguments are a tuple of those `kinds`."""
    job = cgutils.get_or_insert_function(module, _JOB, f"{compiled.fndesc.mangled_name}.job")
    if job.is_declaration:
        job.linkage, builder = "internal", ir.IRBuilder(job.append_basic_block())
        packed = builder.load(builder.inttoptr(job.args[2], context.get_value_type(kinds).as_pointer()))
        # The poster keeps the arrays alive. With no owner, threads need not contend for their counts of references.
        for index, kind in enumerate(kinds):
            if isinstance(kind, types.Array):
                packed = builder.insert_value(packed, cgutils.get_null_value(cgutils.voidptr_t), [index, 0])
        given = [*job.args[:2], *cgutils.unpack_tuple(builder, packed, len(kinds))]
        status, _ = context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, given)
        builder.ret(builder.zext(status.is_error, _WORD))
    return job


def shared(
    function: Callable[Concatenate[int, int, _Given], None],
) -> Callable[Concatenate[int, _Given], None]:
    """From a kernel of a part's index and the count of parts, one that takes the count and runs them all.

    Only kernels can call it.
    """
    part: Any = kernel(function, no_cpython_wrapper=True)

    @intrinsic  # type: ignore[untyped-decorator]
    def apply(typing: Any, count: Any, *given: Any) -> Any:
        kinds = types.StarArgTuple.from_types([types.unliteral(each) for each in given])
        compiled = part.get_compile_result(types.void(types.int64, types.int64, *kinds))
        lead = cast(Any, _lead).get_compile_result(types.void(*[types.int64] * 3))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            context.add_linking_libs([compiled.library, lead.library])
            code = builder.ptrtoint(_job(context, builder.module, compiled, kinds), _WORD)
            arguments = builder.ptrtoint(cgutils.alloca_once_value(builder, args[1]), _WORD)
            context.call_internal(builder, lead.fndesc, lead.signature, [code, args[0], arguments])

        return types.void(types.int64, kinds), generate

    return cast(Any, apply)  # type: ignore[no-any-return]


@lean_inlined
def part_range(part: int, count: int, size: int) -> tuple[int, int]:
    """Where a part of so many items starts and ends."""
    return part * size // count, (part + 1) * size // count
