"""Formulas typed by users: parsed against a whitelist, evaluated on arrays, never passed to `eval`."""

import operator
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from graphlib import TopologicalSorter
from typing import Any, NoReturn

import numpy as np

from bewley.numerics.arrays import Array
from bewley_client.text import suggest

MAX_LENGTH = 1000
MAX_DEPTH = 40
# What stands under d() or rest() is read again at each level.
MAX_TERM_DEPTH = 5

_Scope = Mapping[str, Array | float]
# In postfix order: a number, a name, or an operation on the last values so far. A shared subexpression is worked out
# once: "keep" puts the last value aside under a key, and "kept" reads it.
Step = tuple[str, Any]

_NAME = re.compile(r"[^\W\d]\w*(?:\.[^\W\d]\w*)*")
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_NAME.pattern}|\*\*|[<>=!]=|\S")
# In an economy, d(x) and rest(x) are not functions of x's value. So each counts as one name, spelt as it was typed.
TERMS = ("d", "rest")


def after(name: str) -> str:
    """The one name under which a move's formula reads `name` at the landing."""
    return f"after({name})"


def _comparison(compare: np.ufunc) -> Callable[..., Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS = ("exp", "log", "sqrt", "abs", "min", "max", "where")
# name: (function, its number of arguments)
OPERATIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "+": (np.add, 2),
    "-": (np.subtract, 2),
    "*": (np.multiply, 2),
    "/": (np.divide, 2),
    "^": (np.power, 2),
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)), 3),
    **{name: (_comparison(compare), 2) for name, compare in COMPARISONS.items()},
    # Not for users: a function of three states, read at a point between nodes.
    "read": (lambda surface, *places: surface(*places), 4),
}
# On NumPy's scalars, operators are ten times as fast as the functions of the same meaning.
ON_SCALARS = {name: function for name, (function, _) in OPERATIONS.items()} | {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
# The slots that hold a formula's numbers; the names that fill the next; and each operation, with its arguments' slots.
_Tape = tuple[list[np.float64], list[str], list[tuple[Callable[..., Any], Callable[[list[Any]], Any]]]]


def _computed(operation: str, arguments: list[Any]) -> Any:
    return OPERATIONS[operation][0](*arguments)


class FormulaError(ValueError):
    """A formula that cannot be read, or that has no finite value somewhere."""


@dataclass(frozen=True)
class Formula:
    steps: tuple[Step, ...]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.steps)

    @classmethod
    def of(cls, name: str) -> "Formula":
        return cls((("name", name),))

    @classmethod
    def number(cls, x: float) -> "Formula":
        return cls((("number", float(x)),))

    @classmethod
    def applying(cls, operation: str, *arguments: "Formula") -> "Formula":
        return cls((*(step for each in arguments for step in each.steps), ("operation", operation)))

    def __add__(self, other: "Formula") -> "Formula":
        return self.applying("+", self, other)

    def __sub__(self, other: "Formula") -> "Formula":
        return self.applying("-", self, other)

    def __mul__(self, other: "Formula") -> "Formula":
        return self.applying("*", self, other)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(name for kind, name in self.steps if kind == "name")

    def substituted(self, replacement: Callable[[str], "Formula"]) -> "Formula":
        parts = (replacement(step[1]).steps if step[0] == "name" else (step,) for step in self.steps)
        return Formula(tuple(step for part in parts for step in part))

    def sharing(self, parts: Mapping[str, "Formula"]) -> "Formula":
        """With those names standing for their `parts`, each of which is worked out once and may read earlier ones."""
        steps = [step for key, part in parts.items() for step in (*part.steps, ("keep", key))] + [*self.steps]
        return Formula(tuple(("kept" if kind == "name" and x in parts else kind, x) for kind, x in steps))

    def without_repeats(self) -> "Formula":
        """The same, with what is written twice worked out once."""
        parts, uses = dict[tuple[Step, ...], Step](), Counter[Step]()

        def part(operation: str, arguments: list[Step]) -> Step:
            if (steps := (*arguments, ("operation", operation))) not in parts:
                parts[steps] = "kept", len(parts)
                uses.update(arguments)
            return parts[steps]

        last = self.fold({name: ("name", name) for name in self.names}, part, lambda x: ("number", x))
        shared, used_once = list[Step](), dict[Step, list[Step]]()
        for steps, kept in parts.items():
            whole = [each for step in steps for each in used_once.pop(step, [step])]
            if uses[kept] > 1:
                shared += [*whole, ("keep", kept[1])]
            else:
                used_once[kept] = whole
        return Formula((*shared, *used_once.get(last, [last])))

    @cached_property
    def compared(self) -> frozenset[str]:
        """The names on which a comparison depends, so that the formula jumps as they move."""
        found: set[str] = set()

        def used(operation: str, arguments: list[Any]) -> set[str]:
            names = set[str]().union(*(each for each in arguments if isinstance(each, set)))
            found.update(names if operation in COMPARISONS else ())
            return names

        self.fold({name: {name} for name in self.names}, used)
        return frozenset(found)

    def fold(
        self,
        scope: Mapping[str, Any],
        apply: Callable[[str, list[Any]], Any] = _computed,
        number: Callable[[float], Any] = float,
    ) -> Any:
        """Run the steps, with `apply` to carry out each operation, on what `number` makes of each number."""
        stack: list[Any] = []
        kept = {}
        for kind, item in self.steps:
            if kind == "name":
                stack.append(scope[item])
            elif kind == "operation":
                count = OPERATIONS[item][1]
                stack[-count:] = [apply(item, stack[-count:])]
            elif kind == "keep":
                kept[item] = stack.pop()
            else:
                stack.append(number(item) if kind == "number" else kept[item])
        return stack[0]

    def value(self, scope: Mapping[str, Any]) -> Any:
        """As `fold` gives it, but faster, for a search's inner loop. The values in `scope` must be NumPy's."""
        numbers, names, operations = self._tape
        if not operations:
            return scope[names[0]] if names else numbers[0]
        slots = [*numbers, *map(scope.__getitem__, names)]
        for function, arguments in operations:
            slots.append(function(*arguments(slots)))
        return slots[-1]

    @cached_property
    def _tape(self) -> _Tape:
        numbers = list(dict.fromkeys(x for kind, x in self.steps if kind == "number"))
        slots: dict[Any, int] = {x: index for index, x in enumerate([*numbers, *self.names])}
        tape: _Tape = list(map(np.float64, numbers)), list(self.names), []

        def recorded(operation: str, read: list[int]) -> int:
            getter = operator.itemgetter(*read) if len(read) > 1 else lambda values: [values[read[0]]]
            tape[2].append((ON_SCALARS[operation], getter))
            return len(slots) + len(tape[2]) - 1

        result = self.fold(slots, recorded, slots.__getitem__)
        if result != len(slots) + len(tape[2]) - 1:
            tape[2].append((lambda x: x, lambda values: [values[result]]))
        return tape

    def require_names(self, known: list[str]) -> None:
        for name in sorted(self.names.difference(known)):
            raise FormulaError(f"unknown name '{name}'. {suggest(name, known)}")

    def raw(self, scope: _Scope) -> Array:
        """The value, which may be infinite or NaN, broadcast over every array in `scope`."""
        with np.errstate(all="ignore"):
            value = self.fold(scope)
        arrays = [x for x in scope.values() if not isinstance(x, float)]
        return np.full(np.broadcast(0.0, *arrays).shape, value, dtype=float)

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
        return Formula.number(source)
    if len(source) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(source)} characters; the limit is {MAX_LENGTH}.")
    return _Parser(source).formula()


@lru_cache(maxsize=1024)
def with_definitions(source: str | float, definitions: tuple[tuple[str, str | float], ...]) -> Formula:
    """The formula, sharing those of the named `definitions` that it reads. A cycle among them is a CycleError."""
    read = {name: parse_formula(dict(definitions)[name]) for name in definitions_read(source, definitions)}
    return parse_formula(source).sharing(read).without_repeats()


@lru_cache(maxsize=1024)
def definitions_read(
    source: str | float, definitions: tuple[tuple[str, str | float], ...]
) -> tuple[str, ...]:
    """Each comes after those that it reads."""
    sources, graph = dict(definitions), dict[str, list[str]]()
    waiting = sorted(parse_formula(source).names & sources.keys())
    while waiting:
        if (name := waiting.pop()) not in graph:
            graph[name] = sorted(parse_formula(sources[name]).names & sources.keys())
            waiting += graph[name]
    return tuple(TopologicalSorter(graph).static_order())


class _Parser:
    """Recursive descent: comparison < sum < product < sign < power < atom."""

    def __init__(self, source: str) -> None:
        self._tokens = [(match[0], match.start()) for match in _TOKEN.finditer(source)] + [("", len(source))]
        self._source, self._next = source, 0
        self._depth = self._term_depth = 0
        self._steps: list[Step] = []

    def formula(self) -> Formula:
        self._comparison()
        if self._peek():
            self._expected("an operator or the end")
        return Formula(tuple(self._steps))

    def _peek(self) -> str:
        return self._tokens[self._next][0]

    def _take(self) -> str:
        self._next += 1
        return self._tokens[self._next - 1][0]

    def _expected(self, what: str) -> NoReturn:
        token, position = self._tokens[self._next]
        found = repr(token) if token else "the end"
        raise FormulaError(f"expected {what} at character {position + 1}, but found {found}.")

    def _close(self) -> None:
        if self._peek() != ")":
            self._expected("')'")
        self._take()

    def _comparison(self) -> None:
        self._sum()
        if self._peek() in COMPARISONS:
            comparison = self._take()
            self._sum()
            self._steps.append(("operation", comparison))
        if self._peek() in COMPARISONS:
            raise FormulaError("comparisons do not chain: write (a < x)*(x < b).")

    def _sum(self) -> None:
        self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._signed))

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], None]) -> None:
        operand()
        while self._peek() in operators:
            symbol = self._take()
            operand()
            self._steps.append(("operation", symbol))

    def _signed(self) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise FormulaError(f"the formula is nested more than {MAX_DEPTH} deep.")
        if self._peek() in ("+", "-"):
            sign = self._take()
            self._steps.append(("number", 0.0))
            self._signed()
            self._steps.append(("operation", sign))
        else:
            self._atom()
            if self._peek() in ("^", "**"):
                self._take()
                self._signed()
                self._steps.append(("operation", "^"))
        self._depth -= 1

    def _atom(self) -> None:
        token = self._peek()
        if token == "(":
            self._take()
            self._comparison()
            self._close()
        elif re.match(r"\.?[0-9]", token):
            self._steps.append(("number", float(self._take())))
        elif _NAME.fullmatch(token):
            self._take()
            if self._peek() == "(" and token in TERMS:
                self._term()
            elif self._peek() == "(" and token == "after":
                self._after()
            elif self._peek() == "(":
                self._call(token)
            else:
                self._steps.append(("name", token))
        else:
            self._expected("a number, a name or '('")

    def _term(self) -> None:
        start, steps = self._tokens[self._next - 1][1], len(self._steps)
        self._term_depth += 1
        if self._term_depth > MAX_TERM_DEPTH:
            raise FormulaError(f"d() and rest() are nested more than {MAX_TERM_DEPTH} deep.")
        self._take()
        self._comparison()
        self._close()
        self._term_depth -= 1
        self._steps[steps:] = [("name", self._source[start : self._tokens[self._next - 1][1] + 1])]

    def _after(self) -> None:
        self._take()
        if not _NAME.fullmatch(self._peek()) or self._tokens[self._next + 1][0] != ")":
            raise FormulaError("after() takes one name: that of a state, a regime or a claim.")
        self._steps.append(("name", after(self._take())))
        self._close()

    def _call(self, name: str) -> None:
        if name not in FUNCTIONS:
            is_dated = re.match(r"\(\s*([-+]\s*[0-9]|t\b)", self._source[self._tokens[self._next][1] :])
            hint = (
                f"Time is continuous: write {name} for its level, and in an economy d({name}) for its change."
            )
            raise FormulaError(f"unknown function '{name}'. {hint if is_dated else suggest(name, FUNCTIONS)}")
        given, needed, takes_more = 0, OPERATIONS[name][1], name in ("min", "max")
        while not given or self._peek() == ",":
            self._take()
            self._comparison()
            given += 1
        self._close()
        if given < needed or (given > needed and not takes_more):
            raise FormulaError(f"{name} takes {needed}{' or more' * takes_more} argument(s), not {given}.")
        self._steps += [("operation", name)] * (given - needed + 1)
