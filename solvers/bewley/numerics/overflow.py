"""Overflow, reported as the failure of a solve."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bewley.errors import SolveError


def out_of_range() -> SolveError:
    return SolveError(
        "not_converged",
        "utility, or another of the economy's quantities, leaves the range of floating-point numbers. "
        "Use units in which consumption and rates are nearer 1, or less risk aversion.",
    )


@contextmanager
def within_range() -> Iterator[None]:
    """Report an overflow as the failure of the solve inside, which a sweep or a search can then pass over."""
    try:
        # Trial points may overflow. Every answer is checked by its residuals, which NaN fails.
        with np.errstate(all="ignore"):
            yield
    except ArithmeticError as error:
        raise out_of_range() from error
