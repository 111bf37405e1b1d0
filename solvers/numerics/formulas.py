"""Formulas typed by users: parsed against a whitelist, evaluated on arrays, never passed to `eval`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NoReturn

import numpy as np

from solvers.errors import suggest
from solvers.numerics.arrays import Array

MAX_LENGTH = 1000
MAX_DEPTH = 40

_Scope = Mapping[str, Array | float]
_Node = Callable[[_Scope], Any]

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\*\*|[<>=!]=|\S", re.ASCII)
_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_SUMS = {"+": np.add, "-": np.subtract}
_PRODUCTS = {"*": np.multiply, "/": np.divide}
# name: (function, its number of arguments, or None for two or more)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "min": (lambda *terms: reduce(np.minimum, terms), None),
    "max": (lambda *terms: reduce(np.maximum, terms), None),
    "where": (lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)), 3),
}


class FormulaError(ValueError):
    """A formula that cannot be read, or that has no finite value somewhere."""


@dataclass(frozen=True)
class Formula:
    names: frozenset[str]
    _root: _Node

    def require_names(self, known: list[str]) -> None:
        for name in sorted(self.names - set(known)):
            raise FormulaError(f"unknown name '{name}'. {suggest(name, known)}")

    def raw(self, scope: _Scope) -> Array:
        """The value, which may be infinite or NaN, broadcast over every array in `scope`."""
        with np.errstate(all="ignore"):
            value = self._root(scope)
        return np.full(np.broadcast_shapes(*(np.shape(x) for x in scope.values())), value, dtype=float)

    def __call__(self, scope: _Scope) -> Array:
        """The value, or a FormulaError that says where it is not finite."""
        value = self.raw(scope)
        if np.isfinite(value).all():
            return value
        first = np.argmin(np.isfinite(value))
        arrays = {name: np.broadcast_to(x, value.shape) for name, x in scope.items() if np.ndim(x)}
        place = ", ".join(f"{name} = {x.flat[first]:.6g}" for name, x in arrays.items())
        raise FormulaError(f"the formula gives {value.flat[first]}" + (f" at {place}." if place else "."))


@lru_cache(maxsize=256)
def parse_formula(source: str | float) -> Formula:
    if not isinstance(source, str):
        return Formula(frozenset(), lambda _: source)
    if len(source) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(source)} characters; the limit is {MAX_LENGTH}.")
    return _Parser(source).formula()


class _Parser:
    """Recursive descent: comparison < sum < product < sign < power < atom."""

    def __init__(self, source: str) -> None:
        self._tokens = [(match[0], match.start()) for match in _TOKEN.finditer(source)] + [("", len(source))]
        self._next = 0
        self._depth = 0
        self._names: set[str] = set()

    def formula(self) -> Formula:
        root = self._comparison()
        if self._peek():
            self._expected("an operator or the end")
        return Formula(frozenset(self._names), root)

    def _peek(self) -> str:
        return self._tokens[self._next][0]

    def _take(self) -> str:
        self._next += 1
        return self._tokens[self._next - 1][0]

    def _expected(self, what: str) -> NoReturn:
        token, position = self._tokens[self._next]
        found = ascii(token) if token else "the end"
        raise FormulaError(f"expected {what} at character {position + 1}, but found {found}.")

    def _close(self) -> None:
        if self._peek() != ")":
            self._expected("')'")
        self._take()

    def _comparison(self) -> _Node:
        left = self._sum()
        if self._peek() not in _COMPARISONS:
            return left
        compare, right = _COMPARISONS[self._take()], self._sum()
        if self._peek() in _COMPARISONS:
            raise FormulaError("comparisons do not chain: write (a < x)*(x < b).")

        def node(scope: _Scope) -> Any:
            a, b = left(scope), right(scope)
            return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))

        return node

    def _sum(self) -> _Node:
        return self._chain(_SUMS, lambda: self._chain(_PRODUCTS, self._signed))

    def _chain(self, operators: Mapping[str, Any], operand: Callable[[], _Node]) -> _Node:
        first, rest = operand(), []
        while self._peek() in operators:
            rest.append((operators[self._take()], operand()))

        def node(scope: _Scope) -> Any:
            value = first(scope)
            for combine, term in rest:
                value = combine(value, term(scope))
            return value

        return node if rest else first

    def _signed(self) -> _Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise FormulaError(f"the formula is nested more than {MAX_DEPTH} deep.")
        if self._peek() in _SUMS:
            node = _applied(_SUMS[self._take()], [lambda _: 0.0, self._signed()])
        else:
            node = self._atom()
            if self._peek() in ("^", "**"):
                self._take()
                node = _applied(np.power, [node, self._signed()])
        self._depth -= 1
        return node

    def _atom(self) -> _Node:
        token = self._peek()
        if token == "(":
            self._take()
            inner = self._comparison()
            self._close()
            return inner
        if re.match(r"\.?[0-9]", token):
            number = float(self._take())
            return lambda _: number
        if not _NAME.fullmatch(token):
            self._expected("a number, a name or '('")
        self._take()
        if self._peek() == "(":
            return self._call(token)
        self._names.add(token)
        return lambda scope: scope[token]

    def _call(self, name: str) -> _Node:
        if name not in FUNCTIONS:
            raise FormulaError(f"unknown function '{name}'. {suggest(name, FUNCTIONS)}")
        function, count = FUNCTIONS[name]
        arguments: list[_Node] = []
        while not arguments or self._peek() == ",":
            self._take()
            arguments.append(self._comparison())
        self._close()
        if len(arguments) != (count or max(len(arguments), 2)):
            raise FormulaError(f"{name} takes {count or '2 or more'} argument(s), not {len(arguments)}.")
        return _applied(function, arguments)


def _applied(function: Callable[..., Any], arguments: list[_Node]) -> _Node:
    return lambda scope: function(*(argument(scope) for argument in arguments))
