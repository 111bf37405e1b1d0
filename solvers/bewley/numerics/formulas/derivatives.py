"""Exact first derivatives of formulas, carried forward beside their values."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from bewley.numerics.formulas.parser import ON_SCALARS, Formula

# A number or an array, and its derivative in each name that moves it.
Dual = tuple[Any, Mapping[str, Any]]

FIXED: Mapping[str, Any] = MappingProxyType({})
# For each argument, the slope in it, from the result and all the arguments.
_SLOPES: dict[str, tuple[Callable[..., Any], ...]] = {
    "+": (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "-": (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    "*": (lambda y, a, b: b, lambda y, a, b: a),
    "/": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "^": (lambda y, a, b: b * a ** (b - 1 + (b == 0)), lambda y, a, b: y * np.log(a + (a == 0))),
    "exp": (lambda y, a: y,),
    "log": (lambda y, a: 1 / a,),
    "sqrt": (lambda y, a: 0.5 / y,),
    "abs": (lambda y, a: np.sign(a),),
}


def dual(formula: Formula, scope: Mapping[str, Dual]) -> Dual:
    """The values in `scope` are NumPy's, so a result may be infinite or NaN. At a kink one side's slope is taken."""
    found: Dual = formula.fold(scope, chained, _constant)
    return found


def _constant(number: float) -> Dual:
    return np.float64(number), FIXED


def chained(operation: str, arguments: list[Dual]) -> Dual:
    """One operation, by the chain rule."""
    values = [value for value, _ in arguments]
    result = ON_SCALARS[operation](*values)
    if operation in _SLOPES:
        total: dict[str, Any] = {}
        for rule, (_, slopes) in zip(_SLOPES[operation], arguments, strict=True):
            if slopes:
                factor = rule(result, *values)
                for name, slope in slopes.items():
                    total[name] = total[name] + factor * slope if name in total else factor * slope
        return result, total
    if operation not in ("min", "max", "where"):
        return result, FIXED
    # Chosen, not weighted: the branch that is not taken may have no finite slope.
    is_first = values[0] != 0 if operation == "where" else result == values[0]
    first, second = arguments[-2][1], arguments[-1][1]
    return result, {
        name: np.where(is_first, first.get(name, 0.0), second.get(name, 0.0)) for name in {**first, **second}
    }
