"""Conditions, such as `(a > 2)*owner`, as level sets: a number whose sign says whether the condition holds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import OPERATIONS, Formula

# It keeps the sign of a level at which both sides of a comparison are equal.
_TINY = 1e-300
_SIGNS = {"<": -1, "<=": -1, ">": 1, ">=": 1}
# "And" is a product or a least value, and "or" is a sum or a largest one.
_JOINED = {"*": np.minimum, "min": np.minimum, "+": np.maximum, "max": np.maximum}


class _Condition(NamedTuple):
    value: Numeric
    level: Numeric


def level_of(formula: Formula, scope: Mapping[str, Numeric]) -> Array:
    """Positive where the formula is not zero, and negative where it is zero or NaN.

    Near the border of a comparison it is the gap between the two sides, so linear interpolation finds that border
    between two nodes. It is infinite where only the sign is known. Arrays have the exogenous state as their last axis.
    """
    value, level = _as_condition(formula.fold(scope, _apply))
    holds = np.abs(value) > 0
    is_known = np.where(holds, level >= 0, level <= 0)
    return np.where(holds, 1, -1) * np.where(is_known, np.maximum(np.abs(level), _TINY), np.inf)


def _as_condition(x: _Condition | Numeric) -> _Condition:
    return x if isinstance(x, _Condition) else _Condition(x, np.where(x != 0, np.inf, -np.inf))


def _apply(operation: str, arguments: list[_Condition | Numeric]) -> _Condition | Numeric:
    values = [x.value if isinstance(x, _Condition) else x for x in arguments]
    value: Numeric = OPERATIONS[operation][0](*values)
    if operation in _SIGNS and any(size > 1 for size in np.shape(value)[:-1]):
        return _Condition(value, _SIGNS[operation] * (values[0] - values[1]))
    if not any(isinstance(x, _Condition) for x in arguments):
        return value
    levels = [_as_condition(x).level for x in arguments]
    if operation in _JOINED:
        return _Condition(value, _JOINED[operation](levels[0], levels[1]))
    # As in 1 - (a > 2).
    return _Condition(value, -levels[1]) if operation == "-" else value
