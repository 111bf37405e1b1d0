"""Compilation of kernels by numba, with a cache on disk. Every kernel uses one of the decorators here."""

import logging
import time
import zlib
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core import codegen, compiler, event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from bewley.numerics.caching import KernelCache, claimed
from bewley.runtime.progress import check_limits, check_signals

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-adds only: reassociation would undo the compensated sums, and NaN must stay visible.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_FOLDER = Path(__file__).parent
_SOURCES = [path.read_bytes() for path in sorted(_FOLDER.rglob("*.py"))]
_FINGERPRINT = zlib.crc32(b"".join(each for each in _SOURCES if b"bewley.numerics.jit" in each))
_MARKS = b"\n@kernel", b"\n@inlined", b"\n@lean", b"\n@shared"
_KERNELS = sum(each.count(mark) for each in _SOURCES for mark in _MARKS)
_QUIET_SECONDS, _NOTICE_SECONDS = 1.0, 4.0


class _Notices(event.Listener):  # type: ignore[misc]
    """Says how far the compiler is."""

    def __init__(self) -> None:
        self._depth = 0
        self._done, self._spent, self._due, self._since = set[str](), 0.0, _QUIET_SECONDS, 0.0

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._since = time.monotonic()
        self._depth += 1

    def on_end(self, compiled: Any) -> None:
        self._depth -= 1
        # The user's own functions pass here too, and those that were generated have no module.
        if not str(compiled.data["dispatcher"].py_func.__module__).startswith(__package__):
            return
        self._done.add(compiled.data["dispatcher"].py_func.__qualname__)
        self._spent = self._spent + time.monotonic() - self._since
        self._since = time.monotonic()
        if self._spent > self._due:
            self._due = self._spent + _NOTICE_SECONDS
            message = "Compiling the solvers, which happens only once: %d of at most %d parts are done."
            logging.getLogger("bewley.compiler").warning(message, len(self._done), _KERNELS)


class _Passes(event.Listener):  # type: ignore[misc]
    """Between two of its passes the compiler can be interrupted."""

    def on_start(self, _: Any) -> None:
        check_signals()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Notices())
event.register("numba:run_pass", _Passes())


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that calls its own copies of other kernels.

    Numba would bind it to whichever copy the process loaded first. Copies fuse different products, so a result's last
    digits would depend on what had been solved before.
    """

    def _finalize_final_module(self) -> None:
        copies = [each for each in self._final_module.functions if each.linkage == Linkage.linkonce_odr]
        for each in copies:
            each.linkage = Linkage.internal
        super()._finalize_final_module()
        for each in copies:  # so that a caller of several kernels compiles what they share only once
            each.linkage = Linkage.linkonce_odr


class _Pipeline(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _compile_in_turn(dispatcher: Any, cache: KernelCache | None, signature: Any) -> Any:
    compile_or_load = partial(type(dispatcher).compile, dispatcher, signature)
    # Numba's lock comes first, or a thread that has it could wait for the claim of one that wants it.
    with global_compiler_lock:
        if dispatcher.is_compiling or (cache and cache.lists(signature, dispatcher.targetctx)):
            return compile_or_load()
        check_limits()
        with claimed(cache.claim) if cache else nullcontext():
            return compile_or_load()


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile `function` on its first call. It releases the GIL, and divides by zero as NumPy does."""
    # Numba's cache misses a change to a callee in another file, so its key, the name, covers all kernels' source.
    function.__qualname__ += f"_{_FINGERPRINT:08x}"
    compiled = numba.njit(**_OPTIONS, **options, pipeline_class=_Pipeline)(function)
    cache = None
    with suppress(RuntimeError):  # with no folder to write in, each process compiles for itself
        compiled._cache = cache = KernelCache(function)
    compiled.compile = partial(_compile_in_turn, compiled, cache)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """A kernel for use inside hot loops, where a call would stop the loop from being vectorised."""
    return kernel(function, forceinline=True)


def lean(function: _Function, **options: bool) -> _Function:
    """A kernel that makes no arrays, and so need not count references to those that it is given."""
    return kernel(function, _nrt=False, no_cpython_wrapper=True, **options)


def lean_inlined(function: _Function) -> _Function:
    return lean(function, forceinline=True)


def instruction(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that emits LLVM code, which makes it an operation that only kernels can call.

    The function takes LLVM's builder, and then the value of each argument. For an array of doubles, that is the
    address of its first entry.

    Args:
        result: the numba type that it returns.
        kinds: the numba type to which each argument is converted, or None to take it as it is.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        @wraps(emit)
        def typed(_: Any, *given: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                return emit(builder, *map(partial(_operand, context, builder), signature.args, values))

            return result(*(kind or own for kind, own in zip(kinds, given, strict=True))), generate

        return intrinsic(typed)

    return decorate


def _operand(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, numba.types.Array):
        return value
    assert kind.layout == "C" and kind.dtype == numba.float64, f"{kind} cannot be read by place"
    return context.make_array(kind)(context, builder, value).data
