"""Exact second derivatives of formulas, carried forward beside their values and slopes."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bewley.numerics.formulas.derivatives import FIXED, chained
from bewley.numerics.formulas.parser import Formula


class Jet(NamedTuple):
    """A number or an array, with its derivatives in the names that move it."""

    value: Any
    slopes: Mapping[str, Any] = FIXED
    curvatures: Mapping[tuple[str, str], Any] = {}
    """By pair of names, in both orders."""


def _power_cross(y: Any, a: Any, b: Any) -> Any:
    return a ** (b - 1) * (1 + b * np.log(a + (a == 0)))


# For each pair of arguments, the second derivative in them, from the result and all the arguments.
_SECOND: dict[str, dict[tuple[int, int], Callable[..., Any]]] = {
    "*": {(0, 1): lambda y, a, b: 1.0, (1, 0): lambda y, a, b: 1.0},
    "/": {
        (0, 1): lambda y, a, b: -1 / b**2,
        (1, 0): lambda y, a, b: -1 / b**2,
        (1, 1): lambda y, a, b: 2 * y / b**2,
    },
    "^": {
        (0, 0): lambda y, a, b: b * (b - 1) * a ** ((b - 2) * (b * (b - 1) != 0)),
        (0, 1): _power_cross,
        (1, 0): _power_cross,
        (1, 1): lambda y, a, b: y * np.log(a + (a == 0)) ** 2,
    },
    "exp": {(0, 0): lambda y, a: y},
    "log": {(0, 0): lambda y, a: -1 / a**2},
    "sqrt": {(0, 0): lambda y, a: -0.25 / y**3},
}


def jet(formula: Formula, scope: Mapping[str, Jet]) -> Jet:
    """As `dual` does, it takes one side's derivatives at a kink."""
    found: Jet = formula.fold(scope, _apply, lambda number: Jet(np.float64(number)))
    return found


def _apply(operation: str, arguments: list[Jet]) -> Jet:
    value, slopes = chained(operation, [each[:2] for each in arguments])
    if not slopes:
        return Jet(value)
    # The arguments' own curvatures pass through the operation just as their slopes do.
    inner: list[Any] = [(each.value, each.curvatures) for each in arguments]
    curvatures: dict[Any, Any] = dict(chained(operation, inner)[1])
    for (first, second), rule in _SECOND.get(operation, {}).items():
        if arguments[first].slopes and arguments[second].slopes:
            factor = rule(value, *(each.value for each in arguments))
            for (a, x), (b, y) in product(arguments[first].slopes.items(), arguments[second].slopes.items()):
                curvatures[a, b] = curvatures.get((a, b), 0.0) + factor * x * y
    return Jet(value, slopes, curvatures)
