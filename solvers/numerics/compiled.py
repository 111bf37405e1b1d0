"""The one way in which kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-adds only: reassociation would undo the compensated sums, and NaN must stay visible.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
_FINGERPRINT = zlib.crc32(
    b"".join(source for source in _SOURCES if b"\nfrom solvers.numerics.compiled" in source)
)


def kernel(function: _Function, **options: bool) -> _Function:
    # Numba's cache misses a change to a callee in another file, so its key, the name, covers all kernels' source.
    function.__qualname__ += f"_{_FINGERPRINT:08x}"
    return cast(_Function, numba.njit(**_OPTIONS, **options)(function))


def inlined(function: _Function) -> _Function:
    """For helpers inside hot loops, where a call would stop the loop from being vectorised."""
    return kernel(function, forceinline=True)


def lean(function: _Function, **options: bool) -> _Function:
    """For a kernel that makes no arrays. Counting references to those that it is given can double its time."""
    return kernel(function, _nrt=False, **options)


def lean_inlined(function: _Function) -> _Function:
    return lean(function, forceinline=True)
