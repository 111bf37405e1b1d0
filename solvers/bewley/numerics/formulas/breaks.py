"""The values of one variable, such as age, at which formulas jump."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import COMPARISONS, OPERATIONS, Formula

# A comparison is read at so many points. It goes unnoticed if it switches and switches back between two of them.
_SAMPLES = 2049
# Steps of the method of false position, of which one is exact where the two sides are linear.
_STEPS = 8
# Breaks within this share of the range are one.
_SAME = 1e-11


def tests_equality(formula: Formula, name: str) -> bool:
    """Whether it has that variable itself on one side of == or !=."""
    found = []

    def noted(operation: str, arguments: list[Any]) -> None:
        found.append(operation in ("==", "!=") and name in arguments)

    formula.fold({each: each for each in formula.names}, noted)
    return any(found)


def breaks_in(formula: Formula, name: str, end: float, known: Mapping[str, Numeric]) -> tuple[float, ...]:
    """Where, between 0 and the `end`, a comparison switches that reads only the variable `name` and what is `known`.

    The `known` arrays have one axis. Each of their entries has breaks of its own.
    """
    samples, found = np.linspace(0, end, _SAMPLES), list[float]()
    for index, gap in enumerate(_gaps(formula, {**known, name: samples[:, None]})):
        rows, columns = np.nonzero(np.diff(gap > 0, axis=0) & np.isfinite(np.diff(gap, axis=0)))
        low, high, below, above = samples[rows], samples[rows + 1], gap[rows, columns], gap[rows + 1, columns]
        roots = low
        for _ in range(_STEPS if len(rows) else 0):
            roots = low - below * (high - low) / (above - below)
            there = _gaps(formula, {**known, name: roots[:, None]}, len(roots))[index]
            there = there[np.arange(len(roots)), columns]
            if (np.abs(there) <= _SAME * np.abs(above - below)).all():
                break
            is_low = (there > 0) == (below > 0)
            low, below = np.where(is_low, roots, low), np.where(is_low, there, below)
            high, above = np.where(is_low, high, roots), np.where(is_low, above, there)
        found += roots.tolist()
    return distinct(found, end)


def distinct(breaks: Iterable[float], end: float) -> tuple[float, ...]:
    """Those between 0 and the `end`, in order, without any that differ only by rounding."""
    inside = sorted(x for x in breaks if _SAME * end < x < (1 - _SAME) * end)
    return tuple(x for before, x in pairwise([0.0, *inside]) if x - before > _SAME * end)


def _gaps(formula: Formula, known: Mapping[str, Numeric], rows: int = _SAMPLES) -> list[Array]:
    """For each comparison whose sides are `known`, their difference: (value of the variable, entry)."""
    gaps = []

    def computed(operation: str, arguments: list[Any]) -> Any:
        if any(x is None for x in arguments):
            return None
        if operation in COMPARISONS:
            gaps.append(np.subtract(*arguments) + np.zeros((rows, 1)))
        return OPERATIONS[operation][0](*arguments)

    with np.errstate(all="ignore"):
        formula.fold({name: known.get(name) for name in formula.names}, computed)
    return gaps
