"""Formulas as sums of powers of the unknowns, whose maximum has a closed form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bewley.numerics.formulas.parser import OPERATIONS, Formula

# An unknown's place and its power, where 0 stands for the logarithm.
Term = tuple[int, float]
CONSTANT: Term = (-1, 0.0)


class Powers(dict[Term, Any]):
    """Each term's coefficient: a number or an array."""


class _EntangledError(Exception):
    """The formula is no such sum."""


def as_powers(formulas: list[Formula], unknowns: list[str], known: Mapping[str, Any]) -> list[Powers] | None:
    """A power other than 1 and 2 holds where its unknown is not negative."""
    scope = {**known, **{name: Powers({(k, 1.0): 1.0}) for k, name in enumerate(unknowns)}}
    try:
        return [_whole(formula.fold(scope, _apply)) for formula in formulas]
    except _EntangledError:
        return None


def _whole(x: Any) -> Powers:
    return x if isinstance(x, Powers) else Powers({CONSTANT: x})


def _sum(terms: list[tuple[Term, Any]]) -> Powers:
    total = Powers()
    for term, x in terms:
        total[term] = total[term] + x if term in total else x
    return total


def _times(first: Term, second: Term) -> Term:
    if CONSTANT in (first, second):
        return second if first == CONSTANT else first
    if first[0] != second[0] or not (first[1] and second[1] and first[1] + second[1]):
        raise _EntangledError
    return first[0], first[1] + second[1]


def _single(powers: Powers) -> tuple[int, float, Any]:
    """The unknown, the power and the coefficient of a lone term.

    A whole power but the first may hide the unknown's sign, as in sqrt(x^2), and so is not taken apart.
    """
    terms = [(term, x) for term, x in powers.items() if term != CONSTANT or np.any(x)]
    if len(terms) != 1 or not (terms[0][0][1] == 1 or terms[0][0][1] % 1):
        raise _EntangledError
    return *terms[0][0], terms[0][1]


def _apply(operation: str, arguments: list[Any]) -> Any:
    if not any(isinstance(each, Powers) for each in arguments):
        return OPERATIONS[operation][0](*arguments)
    first, last = _whole(arguments[0]), arguments[-1]
    if operation in ("+", "-"):
        return _sum(
            [*first.items(), *((term, x if operation == "+" else -x) for term, x in _whole(last).items())]
        )
    if operation == "*":
        return _sum([(_times(a, b), x * y) for a, x in first.items() for b, y in _whole(last).items()])
    if operation == "/":
        return _apply("*", [first, _apply("^", [last, -1.0])])
    if operation == "sqrt":
        return _apply("^", [first, 0.5])
    if operation == "log":
        unknown, power, x = _single(first)
        return Powers({CONSTANT: np.log(x), (unknown, 0.0): power})
    if operation != "^" or isinstance(last, Powers) or np.ndim(last) or last == 0:
        raise _EntangledError
    if last in (1, 2):
        return first if last == 1 else _apply("*", [first, first])
    unknown, power, x = _single(first)
    return Powers({(unknown, power * float(last)): np.power(x, last)})
