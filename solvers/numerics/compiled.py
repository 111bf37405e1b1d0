"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-adds only: reassociation would undo the compensated sums, and NaN must stay visible.
_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: _Function) -> _Function:
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """For helpers inside hot loops, where a call would stop the loop from being vectorised."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))
